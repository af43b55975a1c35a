"""The result's tables: lines, paths, validation and findings."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pp_lineid.arrays import PHASES, Array, positive_sequence, rms, zero_sequence
from pp_lineid.contracts import SURE, Estimate, Proposal, Validation
from pp_lineid.findings import KINDS, Finding
from pp_lineid.grid.model import Grid, components
from pp_lineid.readings.model import Readings


def line_table(grid: Grid, estimate: Estimate, recorded_ohm: Array, prior_std: Array) -> pd.DataFrame:
    """A line that the data cannot see is as uncertain as its record; a held one is taken as exact."""
    z = positive_sequence(estimate.z_ohm)
    with np.errstate(invalid="ignore"):
        unseen = np.where(estimate.status == "unobservable", prior_std, 0.0)
        r_std, x_std = (
            np.where(estimate.is_changed, _row_norms(root), unseen * part)
            for root, part in ((estimate.r_root, z.real), (estimate.x_root, z.imag))
        )
    columns = {
        "r_ohm": z.real,
        "x_ohm": z.imag,
        "r_std_ohm": r_std,
        "x_std_ohm": x_std,
        "r_recorded_ohm": recorded_ohm.real,
        "x_recorded_ohm": recorded_ohm.imag,
        "section": pd.factorize(estimate.section)[0],
        "status": estimate.status.astype(object),
    }
    if estimate.z0_std_ohm is not None:
        z0 = zero_sequence(estimate.z_ohm)
        for name, part in (("r0", np.real), ("x0", np.imag)):
            with np.errstate(invalid="ignore"):
                std = np.where(estimate.is_changed, part(estimate.z0_std_ohm), unseen * part(z0))
            columns |= {f"{name}_ohm": part(z0), f"{name}_std_ohm": std}
    return pd.DataFrame(columns, index=grid.lines.index.copy())


def _row_norms(matrix: sparse.csr_array) -> Array:
    squares = sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), shape=matrix.shape)
    return np.sqrt(squares @ np.ones(matrix.shape[1]))


def path_table(
    grid: Grid, readings: Readings, estimate: Estimate, lines: pd.DataFrame, free_bus: int
) -> pd.DataFrame:
    """Sums over the lines from the feeding transformer or ext_grid, by the way of least impedance.

    Buses from `free_bus` on are only proposed, and their meters count at the recorded ones.
    """
    places = zip(readings.labels, readings.channels, strict=True)
    buses = sorted(
        {c.element if c.element < free_bus else label.element for label, c in places if c.kind == "v"}
    )
    on_path = _path_incidence(grid, np.array([grid.node_of_bus[bus] for bus in buses]))
    columns = {}
    for part, root in (("r", estimate.r_root), ("x", estimate.x_root)):
        # Lines outside the fit may all be pieces of one misrecorded cable.
        outside = (on_path @ np.where(_row_norms(root) == 0, lines[f"{part}_std_ohm"].to_numpy(), 0.0)) ** 2
        columns[f"{part}_std_ohm"] = np.sqrt(_row_norms(on_path @ root) ** 2 + outside)
    names = [f"{part}_{name}" for name in ("ohm", "std_ohm", "recorded_ohm") for part in "rx"]
    columns = {name: columns[name] if name in columns else on_path @ lines[name].to_numpy() for name in names}
    for n, phase in enumerate(PHASES if grid.conductors == 3 else ""):
        own_ohm = on_path @ estimate.z_ohm[:, n, n]
        columns |= {f"r_{phase}{phase}_ohm": own_ohm.real, f"x_{phase}{phase}_ohm": own_ohm.imag}
    return pd.DataFrame(columns, index=pd.Index(buses, name="bus"))


def _path_incidence(grid: Grid, nodes: Array) -> sparse.csr_array:
    branches = grid.branches
    within = branches[np.flatnonzero(~branches.is_transformer)]
    length = np.abs(positive_sequence(within.z)) + 1e-30
    order = np.argsort(-length)  # of parallel branches, the shortest comes last
    between = dict(zip(map(tuple, np.sort(within.ends[order], axis=1).tolist()), order.tolist(), strict=True))
    chosen = list(between.values())
    ends = np.sort(within.ends[chosen], axis=1).astype(np.int32)
    graph = sparse.csr_array((length[chosen], (ends[:, 0], ends[:, 1])), shape=(grid.n_nodes, grid.n_nodes))
    level = components(grid.n_nodes, within.ends)
    feeding = branches.ends[branches.is_transformer]
    # A step-up transformer feeds from its high side only if nothing else feeds there.
    roots = np.union1d(grid.supply_node, feeding[~np.isin(level[feeding[:, 1]], level[grid.supply_node]), 1])
    roots = np.union1d(roots, feeding[~np.isin(level[feeding[:, 0]], level[roots]), 0])
    parent = dijkstra(graph, directed=False, indices=roots, min_only=True, return_predecessors=True)[1]
    line_above = np.full(grid.n_nodes, -1)
    for near, far in (ends.T, ends.T[::-1]):
        is_used = parent[far] == near
        line_above[far[is_used]] = within.line[chosen][is_used]
    paths, steps = np.arange(len(nodes)), []
    shape = len(nodes), len(grid.lines)
    while len(nodes):  # all paths climb together
        steps.append([paths, line_above[nodes]])
        climbs = parent[nodes] >= 0
        paths, nodes = paths[climbs], parent[nodes[climbs]]
    rows, columns = np.hstack(steps)
    return sparse.csr_array(
        (np.ones(np.sum(columns >= 0)), (rows[columns >= 0], columns[columns >= 0])), shape
    )


def validation_table(validation: Validation) -> pd.DataFrame:
    before, after = rms(validation.before, axis=0), rms(validation.after, axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        reduction = 100 * (1 - after / before)
    return pd.DataFrame(
        {
            "bus": [channel.element for channel in validation.channels],
            "phase": [channel.phase or None for channel in validation.channels],
            "before_pu": before,
            "after_pu": after,
            "reduction_percent": np.where(before > 0, reduction, 0.0),
        }
    )


def residual_table(validation: Validation) -> pd.DataFrame:
    columns = {"before_pu": rms(validation.before, axis=1), "after_pu": rms(validation.after, axis=1)}
    return pd.DataFrame(columns, index=validation.time.rename("time")).dropna(how="all")


def finding_table(findings: list[Finding]) -> pd.DataFrame:
    def rank(finding: Finding) -> int:
        return list(KINDS).index(finding.kind)

    table = pd.DataFrame(
        sorted(dict.fromkeys(findings), key=rank), columns=list(Finding._fields), dtype=object
    )
    return table[["kind", "element_type", "element", "message"]]


def proposal_table(proposals: list[Proposal]) -> pd.DataFrame:
    """The sure ones first, and among them those that remove most of the voltage error."""
    columns = [
        "kind",
        "element_type",
        "element",
        "recorded",
        "proposed",
        "status",
        "effect_pu",
        "bus",
        "message",
    ]
    ranked = sorted(proposals, key=lambda each: (each.status != SURE, -np.nan_to_num(each.effect_pu)))
    table = pd.DataFrame(
        [[getattr(each, name) for name in columns] for each in ranked], columns=columns, dtype=object
    )
    return table.astype({"element": int, "effect_pu": float, "bus": int})
