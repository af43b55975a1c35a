"""Where one more meter is worth a trial. A fit for every bus would take too long."""

from itertools import chain, zip_longest

import networkx as nx
import numpy as np
import pandas as pd

from pp_lineid.estimation import DEFAULT_PRIOR_STD
from pp_lineid.grid.model import Grid
from pp_lineid.result import LineIdResult


def promising_buses(grid: Grid, result: LineIdResult, metered: list[int], count: int) -> list[int]:
    """In turn: the customers behind most unseen ohms, the largest unmetered ones, where most doubtful ohms
    end, and the estimator's advice."""
    read = {grid.node_of_bus[bus] for bus in metered}
    rating = pd.Series(0.0, sorted(grid.node_of_bus))
    customers = [c for c in grid.customers if not c.is_supply and c.bus not in metered]
    for customer in customers:
        rating[customer.bus] += sum(customer.rating) + 1e-12

    branches = grid.branches[np.flatnonzero(grid.branches.line >= 0)]
    lines = result.lines.iloc[branches.line]
    doubt_ohm = np.fmin(lines.r_std_ohm, lines.r_recorded_ohm).groupby(lines.section).sum()
    ends = pd.DataFrame({"node": branches.ends.ravel(), "section": np.repeat(lines.section.to_numpy(), 2)})
    ends = ends[np.repeat(lines.status.isin(("estimated", "weak")).to_numpy(), 2)]
    ends = ends.drop_duplicates(keep=False)  # a node that is twice in a section lies inside it
    at_node = ends.section.map(doubt_ohm).groupby(ends.node).sum()
    unseen_ohm = pd.Series(_unseen_ohm_before(grid, result, [c.bus for c in customers]), dtype=float)
    by_unseen = unseen_ohm[unseen_ohm > 0].sort_values(ascending=False, kind="stable").index.tolist()
    bus_at = grid.bus_of_node | {grid.node_of_bus[customer.bus]: customer.bus for customer in customers}
    by_doubt = [
        bus_at[node]
        for node in at_node.sort_values(ascending=False, kind="stable").index
        if node in bus_at and node not in read
    ]
    by_size = rating[rating > 0].sort_values(ascending=False, kind="stable").index.tolist()
    advised = result.findings.element[result.findings.kind == "add_meter"].tolist()
    in_turn = chain.from_iterable(zip_longest(by_unseen, by_size, by_doubt, advised))
    return [int(bus) for bus in dict.fromkeys(in_turn) if bus in grid.node_of_bus and bus not in metered][
        :count
    ]


def _unseen_ohm_before(grid: Grid, result: LineIdResult, buses: list[int]) -> dict[int, float]:
    """By bus: the doubt about the unseen lines between it and the nearest that is seen."""
    graph, lines = nx.Graph(), result.lines
    is_unseen = ~lines.status.isin(("estimated", "weak")).to_numpy()
    graph.add_nodes_from(range(grid.n_nodes))
    for (start, end), line in zip(grid.branches.ends.tolist(), grid.branches.line.tolist(), strict=True):
        ohm = (
            DEFAULT_PRIOR_STD * abs(lines.r_recorded_ohm.iloc[line]) if line >= 0 and is_unseen[line] else 0.0
        )
        graph.add_edge(start, end, weight=ohm)
    distance = nx.multi_source_dijkstra_path_length(graph, set(grid.supply_node.tolist()))
    return {bus: distance[grid.node_of_bus[bus]] for bus in buses}
