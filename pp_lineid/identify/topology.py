"""Sets an identified admittance matrix against the net's own, and names the records that disagree."""

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import splu

from pp_lineid.arrays import Array
from pp_lineid.errors import listed
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Grid, components

LEAST_LINK = 0.1  # of the smaller self admittance of its two buses
BEYOND_WRONG_IMPEDANCE = 4  # a record that is off by less than this factor still has the right topology
DEVIATIONS = 4  # many pairs are tested


def kron_admittance(grid: Grid, nodes: Array) -> Array:
    """The series branches' admittance matrix, reduced to these nodes. Transformers have their rated ratio."""
    island = components(grid.n_nodes, grid.branches.ends)
    incidence = _incidence(grid)
    y = sparse.csc_array(incidence.T @ sparse.diags_array(1 / grid.branches.z[:, 0, 0]) @ incidence)
    others = np.setdiff1d(np.flatnonzero(island == island[nodes[0]]), nodes)
    kept, coupling = y[nodes][:, nodes].toarray(), y[others][:, nodes].toarray()
    return kept - coupling.T @ splu(y[others][:, others]).solve(coupling) if len(others) else kept


def _incidence(grid: Grid) -> sparse.csr_array:
    n = len(grid.branches)
    entries = np.tile([1.0, -1.0], n), (np.repeat(np.arange(n), 2), grid.branches.ends.ravel())
    return sparse.csr_array(entries, shape=(n, grid.n_nodes))


def compare_links(
    net: pandapowerNet, grid: Grid, nodes: Array, y_s: Array, y_std_s: Array, recorded_s: Array
) -> tuple[pd.DataFrame, list[Finding]]:
    """A row for each pair of buses that the data or the net join, with a verdict."""
    first, second = np.triu_indices(len(nodes), 1)
    found, std, recorded = (np.abs(matrix[first, second]) for matrix in (y_s, y_std_s, recorded_s))
    least_found, least_recorded = (
        LEAST_LINK * np.abs([matrix[first, first], matrix[second, second]]).min(axis=0)
        for matrix in (y_s, recorded_s)
    )
    low, high = found - DEVIATIONS * std, found + DEVIATIONS * std
    in_data, in_net = low > least_found, recorded > least_recorded
    verdict = np.select(
        [
            in_data & (low > BEYOND_WRONG_IMPEDANCE * recorded),
            in_net & (recorded > BEYOND_WRONG_IMPEDANCE * high),
            low > 0,
        ],
        ["not_in_net", "not_in_data", "agrees"],
        "uncertain",
    )
    buses = np.array([grid.bus_of_node[node] for node in nodes])
    columns = {"from_bus": buses[first], "to_bus": buses[second], "y_s": found, "y_std_s": std}
    links = pd.DataFrame(columns | {"y_recorded_s": recorded, "verdict": verdict})[in_data | in_net]

    findings = []
    for link in links[links.verdict.str.startswith("not")].itertuples():
        ends = grid.node_of_bus[link.from_bus], grid.node_of_bus[link.to_bus]
        sizes = f"bus {link.from_bus} and bus {link.to_bus}"
        sizes += f" ({link.y_s:.3g} S; {link.y_recorded_s:.3g} S in the net)"
        if link.verdict == "not_in_data":
            lines = _lines_between(grid, *ends)
            message = f"The readings show no link between {sizes}. Check the ends and switches of "
        else:
            lines = _direct_lines(net, grid, link.from_bus, link.to_bus)
            message = f"The readings show a link that the net lacks between {sizes}. Check "
        message += (
            f"line {listed(lines)}." if lines else "the records there, and which meter is at which bus."
        )
        place = ("line", lines[0]) if len(lines) == 1 else ("bus", link.to_bus)
        findings.append(Finding("topology", message, *place))
    if uncertain := (links.verdict == "uncertain").sum():
        message = (
            f"{uncertain} of {len(links)} links are lost in the noise, neither confirmed nor refuted. "
            "A longer period, better meters or fewer `buses` would help."
        )
        findings.append(Finding("unobservable", message))
    return links.reset_index(drop=True), findings


def _lines_between(grid: Grid, start: int, stop: int) -> list[int]:
    incidence, branches = _incidence(grid), grid.branches
    graph = abs(incidence.T @ incidence)
    previous = shortest_path(graph, unweighted=True, indices=start, return_predecessors=True)[1]
    path = [stop]
    while path[-1] != start:
        path.append(previous[path[-1]])
    on_path = np.isin(branches.ends, path).all(axis=1) & (branches.line >= 0)
    return branches.element[on_path].tolist()


def _direct_lines(net: pandapowerNet, grid: Grid, bus: int, other: int) -> list[int]:
    """Whether in service or not."""
    ends = net.line[["from_bus", "to_bus"]].map(lambda end: grid.node_of_bus.get(end, -1))
    joins = (np.sort(ends, axis=1) == sorted([grid.node_of_bus[bus], grid.node_of_bus[other]])).all(axis=1)
    return net.line.index[joins].tolist()
