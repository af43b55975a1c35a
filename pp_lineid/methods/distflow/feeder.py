"""A radial grid as the DistFlow equations see it: stations, and the section that feeds each of them."""

from dataclasses import dataclass

import numpy as np

from pp_lineid.arrays import Array, sum_by
from pp_lineid.contracts import Task
from pp_lineid.errors import OptionError
from pp_lineid.findings import Finding
from pp_lineid.grid.model import SIDES, Grid
from pp_lineid.methods.nodal import Tree, bus_names, radial_tree, read_nodal
from pp_lineid.methods.sections import Sections, find_sections, unused_readings


@dataclass(frozen=True)
class Referred:
    """The grid by node, referred to the supply's side of every transformer, so that no ratio remains."""

    tree: Tree
    level: Array  # a node's squared voltage over its referred one
    z_level: Array  # the same for the impedance to its parent
    z: Array  # zero at a supply
    branch_shunt: Array


def refer_to_supply(grid: Grid, tree: Tree) -> Referred:
    branches = grid.branches
    level, z_level = np.ones((2, grid.n_nodes))
    z, shunt = np.zeros((2, grid.n_nodes), complex)
    for node in tree.order[tree.parent[tree.order] >= 0]:
        branch, above = tree.branch[node], level[tree.parent[node]]
        ratio = abs(branches.turns[branch, 0, 0]) ** 2
        level[node], z_level[node] = (above * ratio,) * 2 if tree.end[node] else (above / ratio, above)
        z[node] = branches.z[branch, 0, 0] / z_level[node]
        shunt[branches.ends[branch]] += branches.y[branch, :, 0, 0] * z_level[node]
    return Referred(tree, level, z_level, z, shunt)


@dataclass(frozen=True)
class Feeder:
    """A station is a supply, a customer, a meter or a fork. Each comes after its parent.

    Values are per unit and referred to the supply. A last axis of two is (R, X).
    """

    tree: Tree
    node: Array
    drawn: Array  # (steps, stations), P + jQ
    nu: Array  # (steps, stations): the squared voltage, NaN without a meter
    z_held: Array  # (stations, 2): the part of the feeding section that is not estimated
    z_free: Array  # (stations, 2): the record of the rest
    is_free: Array  # (stations, 2): not held, between voltage meters, and with such a flow
    sections: Sections
    section: Array  # the feeding one; -1 at a supply
    z_level: Array  # its impedance over its referred one

    def __len__(self) -> int:
        return len(self.node)

    @property
    def is_metered(self) -> Array:
        return np.isfinite(self.nu[0])

    @property
    def has_both_voltages(self) -> Array:
        return self.is_metered & self.is_metered[self.tree.parent] & (self.tree.parent >= 0)


def sum_above(tree: Tree, values: Array) -> Array:
    """For each node, the sum over its path from the supply, itself included. Nodes are the last axis."""
    total = values.T.copy()
    for node in tree.order[tree.parent[tree.order] >= 0]:
        total[node] += total[tree.parent[node]]
    return total.T


def supply_of(tree: Tree) -> Array:
    return sum_above(tree, np.where(tree.parent < 0, np.arange(len(tree.parent)), 0))


def as_pairs(values: Array) -> Array:
    """Real and imaginary parts along a new last axis."""
    return np.stack([values.real, values.imag], axis=-1)


def distflow_step(tree: Tree, z: Array, drawn: Array, current_squared: Array) -> tuple[Array, Array]:
    """The power sent into each section and its drop of squared voltage, for the given losses."""
    sent = tree.sum_below(drawn + z * current_squared)
    return sent, 2 * (z.conj() * sent).real - np.abs(z) ** 2 * current_squared


def read_feeder(task: Task, method: str) -> tuple[Feeder, list[Finding]]:
    grid = task.grid
    referred, nodal = refer_to_supply(grid, radial_tree(grid, method)), read_nodal(grid, task.readings)
    sections = find_sections(task, nodal)
    tree, node, section = _stations(grid, referred.tree, sections)

    has_voltage = nodal.has_voltage[node]
    meters_below = tree.sum_below(has_voltage.astype(int))
    is_between_meters = (meters_below > 0) & (meters_below < meters_below[supply_of(tree)])
    power_matters = sum_above(tree, is_between_meters.astype(int)) > 0
    if (unmetered := power_matters & ~nodal.has_injection[node]).any():
        raise OptionError(
            f"method={method!r} needs P and Q of every customer, but {bus_names(grid, node[unmetered])} has "
            "no such readings. Use method='wls', which allows for unmetered customers."
        )
    nodal, findings = nodal.without_gaps(
        nodal.v[:, node[has_voltage]], nodal.injection[:, node[power_matters]]
    )
    drawn = np.where(power_matters, -nodal.injection[:, node], 0)
    carries = tree.sum_below(as_pairs(drawn).any(axis=0).T.astype(int)).T > 0  # any P, any Q
    is_free = carries & (is_between_meters & sections.is_free[section])[:, None]
    if not is_free.any():
        raise OptionError(
            f"method={method!r} finds no line to estimate that carries power and has a voltage meter on "
            "either side. Add readings, or use method='wls', which can lean on the record."
        )

    # Shunts are no part of the model, so their power counts as drawn at the measured voltage.
    nu, z_level, is_fed = nodal.v[:, node] ** 2 / referred.level[node], referred.z_level[node], section >= 0
    shunt = sections.node_shunt * referred.level
    np.add.at(shunt, sections.ends[section[is_fed]], sections.y[section[is_fed]] * z_level[is_fed, None])
    drawn += shunt[node].conj() * np.nan_to_num(nu, nan=1.0)

    line = grid.branches.line
    loose = np.flatnonzero((line >= 0) & (task.prior_std[line] != 0) & (sections.of_branch >= 0))
    z_loose = (
        sum_by(sections.of_branch[loose], grid.branches.z[loose, 0, 0], len(sections))[section] / z_level
    )
    z_free = as_pairs(z_loose) * is_free
    z_held = as_pairs(sections.z[section] / z_level * is_fed) - z_free
    feeder = Feeder(tree, node, drawn, nu, z_held, z_free, is_free, sections, section, z_level)
    return feeder, findings + unused_readings(task, _unused_columns(task, node), method)


def _stations(grid: Grid, tree: Tree, sections: Sections) -> tuple[Tree, Array, Array]:
    """The tree of the sections' ends, their nodes, and the section that feeds each."""
    node = tree.order[np.isin(tree.order, np.append(sections.ends, grid.supply_node))]
    section = np.where(tree.parent[node] < 0, -1, sections.of_branch[tree.branch[node]])
    station, parent = np.zeros(grid.n_nodes, int), np.full(len(node), -1)
    station[node], is_fed = np.arange(len(node)), section >= 0
    parent[is_fed] = station[sections.ends[section[is_fed]].sum(axis=1) - node[is_fed]]
    return Tree(np.arange(len(node)), parent, tree.branch[node], tree.end[node]), node, section


def _unused_columns(task: Task, node: Array) -> list[int]:
    stations = set(node.tolist())
    return [
        column
        for column, channel in enumerate(task.readings.channels)
        if channel.kind == "va"
        or channel.element_type in SIDES
        or (channel.kind == "v" and task.grid.node_of_bus.get(channel.element) not in stations)
    ]
