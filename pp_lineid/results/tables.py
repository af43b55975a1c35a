"""The result's tables: lines, paths, validation and findings."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pp_lineid.arrays import PHASES, Array, positive_sequence
from pp_lineid.contracts import Estimate
from pp_lineid.estimator.assessment.validation import Validation
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Grid, components
from pp_lineid.readings.model import Readings

# Findings that change what the engineer should do come before those that only inform.
FIRST_KINDS = (
    *("suspect_line", "not_written", "poor_fit", "common_factor", "sharper_before"),
    *("reversed_power", "wrong_phase", "clock_shift", "foreign_meter"),
)
LAST_KINDS = ("meter_offset", "stuck_values", "outliers", "zeros", "gaps", "reader")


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
    return pd.DataFrame(columns, index=grid.lines.index.copy())


def _row_norms(matrix: sparse.csr_array) -> Array:
    squares = sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), shape=matrix.shape)
    return np.sqrt(squares @ np.ones(matrix.shape[1]))


def path_table(grid: Grid, readings: Readings, estimate: Estimate, lines: pd.DataFrame) -> pd.DataFrame:
    """Sums over the lines from the feeding transformer or ext_grid, by the way of least impedance."""
    buses = sorted({c.element for c in readings.channels if c.kind == "v"})
    on_path = _path_incidence(grid, np.array([grid.node_of_bus[bus] for bus in buses]))
    columns = {}
    for part, root in (("r", estimate.r_root), ("x", estimate.x_root)):
        own = _row_norms(root) == 0  # lines outside the fit have no covariance with any other
        outside = on_path @ np.where(own, lines[f"{part}_std_ohm"].to_numpy() ** 2, 0.0)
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


def rms(errors: Array, axis: int | None = None) -> Array:
    """Without the gaps; NaN if there is nothing else."""
    count = np.sum(~np.isnan(errors), axis=axis)
    return np.sqrt(np.nansum(np.square(errors, dtype=float), axis=axis) / np.where(count > 0, count, np.nan))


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
        order = (*FIRST_KINDS, "", *LAST_KINDS)
        return order.index(finding.kind if finding.kind in order else "")

    table = pd.DataFrame(
        sorted(dict.fromkeys(findings), key=rank), columns=list(Finding._fields), dtype=object
    )
    return table[["kind", "element_type", "element", "message"]]
