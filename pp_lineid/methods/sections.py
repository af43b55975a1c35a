"""The grid as the published methods see it: no dead ends, and lines in series taken as one section."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array, sum_by
from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import listed
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Grid
from pp_lineid.methods.nodal import Nodal, build_estimate

Terminal = tuple[int, int]  # branch and end


@dataclass(frozen=True)
class Sections:
    """Per-unit arrays by section, and by its two ends where they have a second axis."""

    ends: Array  # nodes
    terminals: Array  # the branch and its end, at each end of the section
    z: Array  # as recorded
    y: Array  # shunt admittance, behind `gain`
    gain: Array  # node voltage -> voltage at the series impedance: 1, but for transformers
    share: Array  # of the series current that passes the end: 1, but for one-way impedances
    is_free: Array  # has a line that is not held
    of_branch: Array  # by branch of the grid; -1 on a dead end
    node_shunt: Array  # by node: unmetered shunts and the dead ends there

    def __len__(self) -> int:
        return len(self.ends)


def find_sections(task: Task, nodal: Nodal) -> Sections:
    branches = task.grid.branches
    gain = np.column_stack([branches.turns[:, 0, 0], np.ones(len(branches))])
    share = np.column_stack([np.ones(len(branches)), branches.to_share])
    z, y = branches.z[:, 0, 0], branches.y[..., 0, 0]
    occupied = ~nodal.has_injection | np.nan_to_num(nodal.injection).any(axis=0) | (nodal.shunt != 0)
    occupied[task.grid.supply_node] = True
    terminals_at, dead_shunt = _without_dead_ends(task.grid, occupied)
    is_joint = ~occupied & ~nodal.has_voltage
    is_joint &= [len(here) == 2 and all(branches.line[b] >= 0 for b, _ in here) for here in terminals_at]

    of_branch = np.full(len(branches), -1)
    terminals: list[list[Terminal]] = []
    z_total, y_lumped = [], []
    for node in np.flatnonzero(~is_joint):
        for first in sorted(terminals_at[node]):
            if of_branch[first[0]] >= 0:
                continue
            run = [first]
            while is_joint[far := branches.ends[run[-1][0], 1 - run[-1][1]]]:
                run.append(next(other for other in terminals_at[far] if other[0] != run[-1][0]))
            rows, entry = np.transpose(run)
            of_branch[rows] = len(terminals)
            terminals.append([first, (rows[-1], 1 - entry[-1])])
            z_total.append(z[rows].sum())
            along = np.append(y[rows, entry], 0) + np.append(0, y[rows, 1 - entry])
            along[1:-1] += dead_shunt[branches.ends[rows[1:], entry[1:]]]
            position = np.append(0, np.cumsum(z[rows])) / z[rows].sum()
            y_lumped.append([along @ (1 - position), along @ position])

    outer = np.array(terminals, int).reshape(-1, 2, 2)
    at_ends = outer[..., 0], outer[..., 1]
    return Sections(
        ends=branches.ends[at_ends],
        terminals=outer,
        z=np.array(z_total, complex),
        y=np.array(y_lumped, complex).reshape(-1, 2),
        gain=gain[at_ends],
        share=share[at_ends],
        is_free=np.isin(np.arange(len(outer)), of_branch[_free_branches(task)]),
        of_branch=of_branch,
        node_shunt=nodal.shunt + dead_shunt,
    )


def _free_branches(task: Task) -> Array:
    line = task.grid.branches.line
    return np.flatnonzero((line >= 0) & (task.prior_std[line] != 0))


def _without_dead_ends(grid: Grid, occupied: Array) -> tuple[list[set[Terminal]], Array]:
    """What is left at each node, and the shunt admittance of what was cut off there."""
    ends = grid.branches.ends.tolist()
    terminals_at: list[set[Terminal]] = [set() for _ in range(grid.n_nodes)]
    for branch, nodes in enumerate(ends):
        for end, node in enumerate(nodes):
            terminals_at[node].add((branch, end))
    shunt = np.zeros(grid.n_nodes, complex)
    for node in range(grid.n_nodes):
        while len(terminals_at[node]) == 1 and not occupied[node]:
            branch, end = terminals_at[node].pop()
            near = ends[branch][1 - end]
            y, ratio = grid.branches.y[branch, :, 0, 0], abs(grid.branches.turns[branch, 0, 0]) ** 2
            beyond = y[end] + shunt[node] / (1 if end else ratio)
            seen = y[1 - end] + beyond / (1 + grid.branches.z[branch, 0, 0] * beyond)
            shunt[near] += seen * (ratio if end else 1)
            terminals_at[near].remove((branch, 1 - end))
            shunt[node], node = 0, near
    return terminals_at, shunt


def line_names(task: Task, sections: Sections, chosen: Array | list[int]) -> str:
    """For messages: the lines of the chosen sections, as `line 3, 7`."""
    rows = _free_branches(task)
    rows = rows[np.isin(sections.of_branch[rows], chosen)]
    return "line " + listed(task.grid.lines.index[task.grid.branches.line[rows]])


def unused_readings(task: Task, columns: Iterable[int], method: str) -> list[Finding]:
    channels = [task.readings.channels[column] for column in columns]
    if not channels:
        return []
    names = listed((f"{channel.kind} at {channel.meter}" for channel in channels), 4)
    return [Finding("unused_readings", f"method={method!r} has no use for {names}. method='wls' has.")]


def section_estimate(
    task: Task,
    sections: Sections,
    chosen: Array,
    z: Array,
    r_root: sparse.csr_array,
    x_root: sparse.csr_array,
    **outcome: Any,
) -> Estimate:
    """Share out the chosen sections' impedances over their free lines, in the proportions of the record."""
    branches, n_lines = task.grid.branches, len(task.grid.lines)
    position = np.full(len(sections) + 1, -1)  # the last entry serves dead ends
    position[chosen] = np.arange(len(chosen))
    rows = _free_branches(task)
    rows = rows[position[sections.of_branch[rows]] >= 0]
    line, column, recorded = branches.line[rows], position[sections.of_branch[rows]], branches.z[rows, 0, 0]

    def shares(part: Array) -> sparse.csr_array:
        part = np.where(sum_by(column, part, len(chosen))[column] > 0, part, np.abs(recorded))
        share = part / sum_by(column, part, len(chosen))[column]
        return sparse.csr_array((share, (line, column)), shape=(n_lines, len(chosen)))

    r_share, x_share = shares(recorded.real), shares(recorded.imag)
    change = z - sections.z[chosen]
    z_line = np.full(n_lines, np.nan, complex)
    z_line[line] = recorded + (r_share @ change.real + 1j * (x_share @ change.imag))[line]

    label = len(sections) + np.arange(n_lines)
    in_section = (branches.line >= 0) & (sections.of_branch >= 0)
    label[branches.line[in_section]] = sections.of_branch[in_section]
    section = np.unique(label, return_inverse=True)[1]
    return build_estimate(task, z_line, r_share @ r_root, x_share @ x_root, section=section, **outcome)
