"""Removes the nodes that no reading can see, and finds the sections: lines with nothing between them."""

from dataclasses import dataclass, replace

import numpy as np

from pp_lineid.arrays import Array, sum_by
from pp_lineid.grid.model import Branches, Grid, components


@dataclass(frozen=True)
class Circuit:
    """The reduced grid. Its unknowns come in blocks of k: node voltages, branch currents, supply currents."""

    grid: Grid
    node: Array  # of each grid node, or -1
    shunt: Array  # (nodes, k, k), with the charging of the dead ends
    branches: Branches  # `z` and `y` leave out the lines, which are added at their estimated values
    branch_of_line: Array  # -1 for dead ends and lines out of service
    line_y: Array  # (lines, k, k): half of each line's charging
    section_of_line: Array  # -1 if no load current can flow in it
    ammeter: dict[tuple[int, int], int]  # (grid branch, end) -> the branch that carries that end's current

    @property
    def k(self) -> int:
        return self.grid.conductors

    @property
    def n_nodes(self) -> int:
        return len(self.shunt)

    @property
    def n_blocks(self) -> int:
        return self.n_nodes + len(self.branches) + len(self.grid.supply_node)

    @property
    def is_radial(self) -> bool:
        return len(self.branches) + len(self.grid.supply_node) <= self.n_nodes

    def branch_block(self, branch: Array | int) -> Array:
        return self.n_nodes + np.asarray(branch)

    def supply_block(self, supply: Array | int) -> Array:
        return self.n_nodes + len(self.branches) + np.asarray(supply)


def reduce_grid(
    grid: Grid, shunt: Array, used_nodes: list[int], metered_ends: list[tuple[int, int]], tolerance_pu: float
) -> Circuit:
    """Dead ends fold into their feeding node exactly. A run of lines becomes one branch if moving its
    charging to the ends shifts no voltage by more than `tolerance_pu`."""
    branches, k = grid.branches, grid.conductors
    anchored = shunt != 0
    anchored[[*used_nodes, *grid.supply_node, *branches.ends[branches.line < 0].ravel()]] = True
    pinned = anchored.copy()
    pinned[branches.ends[[branch for branch, _ in metered_ends]]] = True

    section = _sections(branches.ends, anchored)
    if tentative := [grid.node_of_bus[bus] for bus in grid.tentative_buses if bus in grid.node_of_bus]:
        anchored[np.setdiff1d(tentative, grid.supply_node)] = False
        whole = _sections(branches.ends, anchored)
        section = np.where(whole >= 0, whole + len(branches), section)

    node_y = shunt[:, None, None] * np.eye(k)
    kept = np.ones(len(branches), bool)
    for branch, end in dead_ends(branches.ends, pinned):
        kept[branch] = False
        beyond = node_y[branches.ends[branch, end]] + branches.y[branch, end]
        if beyond.any():
            seen = np.linalg.solve(np.eye(k) + beyond @ branches.z[branch], beyond)
            node_y[branches.ends[branch, 1 - end]] += branches.y[branch, 1 - end] + seen
    rows = np.flatnonzero(kept)
    run, is_inner = _mergeable_runs(branches[rows], node_y, pinned, tolerance_pu)
    node, shunt_y, merged = _merge(branches[rows], run, is_inner, node_y, grid.supply_node)

    branch_of = np.full(len(branches), -1)
    branch_of[rows] = run
    merged, shunt_y = _with_ammeters(merged, shunt_y, [(branch_of[b], end) for b, end in metered_ends])

    def by_line(values: Array, fill: float) -> Array:
        spread = np.full((len(grid.lines), *values.shape[1:]), fill, values.dtype)
        spread[branches.line[branches.line >= 0]] = values[branches.line >= 0]
        return spread

    first_ammeter = len(merged) - len(metered_ends)
    ammeter = {end: first_ammeter + n for n, end in enumerate(metered_ends)}
    return Circuit(
        grid,
        node,
        shunt_y,
        merged,
        by_line(branch_of, -1),
        by_line(branches.y[:, 0], 0),
        by_line(section, -1),
        ammeter,
    )


def _sections(ends: Array, anchored: Array) -> Array:
    carries_load, section = np.ones(len(ends), bool), np.full(len(ends), -1)
    carries_load[[branch for branch, _ in dead_ends(ends, anchored)]] = False
    section[carries_load] = _runs(ends[carries_load], anchored)[0]
    return section


def dead_ends(ends: Array, anchored: Array) -> list[tuple[int, int]]:
    """Branches that lead to nothing, each with its far end, from the tips inwards."""
    degree = np.bincount(ends.ravel(), minlength=len(anchored))
    # At a node with one branch left, the sum of its branches' numbers is that branch.
    remaining = sum_by(ends.ravel(), np.repeat(np.arange(len(ends)), 2), len(anchored)).tolist()
    tips, found = np.flatnonzero((degree == 1) & ~anchored).tolist(), []
    pairs, left = ends.tolist(), degree.tolist()
    while tips:
        tip = tips.pop()
        branch = remaining[tip]
        end = pairs[branch].index(tip)
        found.append((branch, end))
        other = pairs[branch][1 - end]
        remaining[other] -= branch
        left[other] -= 1
        if left[other] == 1 and not anchored[other]:
            tips.append(other)
    return found


def _runs(ends: Array, anchored: Array) -> tuple[Array, Array]:
    """Number the branches by the run they belong to, and mark the nodes inside runs."""
    is_inner = (np.bincount(ends.ravel(), minlength=len(anchored)) == 2) & ~anchored
    branch, end = np.nonzero(is_inner[ends])
    neighbours = branch[np.argsort(ends[branch, end], kind="stable")].reshape(-1, 2)
    return components(len(ends), neighbours), is_inner


def _mergeable_runs(
    branches: Branches, node_y: Array, pinned: Array, tolerance_pu: float
) -> tuple[Array, Array]:
    run, is_inner = _runs(branches.ends, pinned)
    inner_y = is_inner * np.abs(node_y).max(axis=(1, 2))
    y = np.bincount(run, np.abs(branches.y).max(axis=(2, 3)).sum(axis=1) + inner_y[branches.ends].sum(axis=1))
    z = np.bincount(run, np.abs(branches.z).max(axis=(1, 2)))
    too_long = (y * z > tolerance_pu)[run]
    if not too_long.any():
        return run, is_inner
    pinned = pinned.copy()
    pinned[branches.ends[too_long]] = True
    return _runs(branches.ends, pinned)


def _merge(
    branches: Branches, run: Array, is_inner: Array, node_y: Array, supply_node: Array
) -> tuple[Array, Array, Branches]:
    order = np.argsort(run, kind="stable")
    ordered = branches.ends[order].ravel()
    ends = ordered[~is_inner[ordered]].reshape(-1, 2)
    nodes = np.union1d(ends, supply_node)
    node = np.full(len(is_inner), -1)
    node[nodes] = np.arange(len(nodes))

    first = branches[np.unique(run, return_index=True)[1]]
    is_other = (first.line < 0)[:, None, None]
    # Each inner node touches two branches of its run, and gives half of its admittance to each end.
    inner_y = sum_by(run, (is_inner[:, None, None] * node_y)[branches.ends].sum(axis=1) / 4, len(ends))
    y = first.y * is_other[:, None] + inner_y[:, None]
    return node, node_y[nodes], replace(first, ends=node[ends], z=first.z * is_other, y=y)


def _with_ammeters(branches: Branches, shunt: Array, ends: list[tuple[int, int]]) -> tuple[Branches, Array]:
    """Put a branch of no impedance before each metered end, so that its current is one of the unknowns."""
    if not ends:
        return branches, shunt
    grown = branches[np.concatenate([np.arange(len(branches)), np.zeros(len(ends), int)])]
    new = slice(len(branches), None)
    for n, (branch, end) in enumerate(ends):
        grown.ends[len(branches) + n] = grown.ends[branch, end], len(shunt) + n
        grown.ends[branch, end] = len(shunt) + n
    grown.z[new] = grown.y[new] = grown.z_doubt[new] = 0
    grown.turns[new], grown.to_share[new] = np.eye(shunt.shape[1]), 1
    grown.element_type[new], grown.line[new] = "ammeter", -1
    return grown, np.concatenate([shunt, np.zeros((len(ends), *shunt.shape[1:]))])
