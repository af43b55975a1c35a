"""Splits a large grid where it decouples: at each transformer that is the only way into what it feeds.

With its own free supply voltage, such a zone needs nothing from the rest. Once fitted, it hands its supply's
voltage and power to the zone above, as the readings of one more meter.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.model.problem import Role
from pp_lineid.grid.model import Grid, components
from pp_lineid.readings.model import Channel, Readings

MOST_CHANNELS_UNSPLIT = 450  # the work of one fit grows with the square of its channels


class Feed(NamedTuple):
    """The meter that stands for a fitted zone: its voltage, P and Q by step."""

    node: int  # of the whole grid
    trafo: int
    value: Array
    std: Array


@dataclass(frozen=True)
class Zone:
    nodes: Array  # of the whole grid, without the feeding node
    branches: Array
    lines: Array
    columns: Array
    feeding_node: int = -1  # -1 if it holds a real supply
    trafo: int = -1


def find_zones(grid: Grid, readings: Readings, may_split: bool) -> list[Zone]:
    """Each zone comes before the one that feeds it."""
    branches = grid.branches
    nodes, own, lines, columns = map(
        np.arange, (grid.n_nodes, len(branches), len(grid.lines), len(readings.channels))
    )
    whole = Zone(nodes, own, lines, columns)
    if not may_split or len(columns) <= MOST_CHANNELS_UNSPLIT:
        return [whole]
    island = components(grid.n_nodes, branches.ends)
    node_of_column = np.array([_node_of(grid, channel) for channel in readings.channels])
    kind = np.array([channel.kind for channel in readings.channels])
    is_cut = branches.element_type == "trafo"
    level = components(grid.n_nodes, branches.ends[~is_cut])
    zone_of_node, zones = island + level.max() + 1, []
    uncut, has_voltage = np.flatnonzero(is_cut), np.zeros(grid.n_nodes, bool)
    has_voltage[node_of_column[kind == "v"]] = True
    has_power = np.isin(np.arange(grid.n_nodes), node_of_column[kind == "p"])
    while len(uncut):
        high, low = branches.ends[uncut].T
        leaves = np.setdiff1d(level[low], np.concatenate([level[high], level[grid.supply_node]]))
        done = np.zeros(len(uncut), bool)
        for leaf in leaves:
            feeding, inside = level[low] == leaf, level == leaf
            if len(set(high[feeding])) == 1 and has_voltage[inside].any() and has_power[inside].any():
                zone_of_node[inside], done[feeding] = leaf, True
                has_voltage[high[feeding]] = has_power[high[feeding]] = True
                zones.append((leaf, int(high[feeding][0]), int(branches.element[uncut[feeding][0]])))
        if not done.any():
            break
        uncut = uncut[~done]
    zones += [(number, -1, -1) for number in np.unique(zone_of_node[has_voltage]) if number > level.max()]
    if (zone_of_node == zone_of_node[0]).all():
        return [whole]
    found, zone_of_branch, zone_of_column = (
        [],
        zone_of_node[branches.ends[:, 1]],
        zone_of_node[node_of_column],
    )
    for number, feeding_node, trafo in zones:
        nodes, own, columns = (
            np.flatnonzero(of == number) for of in (zone_of_node, zone_of_branch, zone_of_column)
        )
        buses = [bus for node in nodes.tolist() for bus in grid.buses_of_node.get(node, ())]
        is_idle = np.isin(grid.lines.buses, buses).all(axis=1)  # open at both ends, it may yet be closed
        lines = np.union1d(branches.line[own][branches.line[own] >= 0], np.flatnonzero(is_idle))
        if feeding_node >= 0 or len(zones) == 1 or len(lines):
            found.append(Zone(nodes, own, lines, columns, feeding_node, trafo))
    return found


def _node_of(grid: Grid, channel: Channel) -> int:
    """A transformer's meters belong to its low side."""
    if channel.side:
        return int(grid.branches.ends[grid.terminals[channel.meter][0], 1])
    is_bus = channel.element_type == "bus"
    return grid.node_of_bus[channel.element if is_bus else grid.bus_of_customer[channel.meter[:2]]]


def stand_in_bus(trafo: int) -> int:
    """Negative, so that it is no bus of the user's. It is its own inverse."""
    return -2 - trafo


def zone_data(grid: Grid, readings: Readings, zone: Zone, feeds: list[Feed]) -> tuple[Grid, Readings]:
    if len(zone.nodes) == grid.n_nodes:
        return grid, readings
    nodes, own_readings = set(zone.nodes.tolist()), readings.with_columns(zone.columns)
    feeds = [feed for feed in feeds if feed.node in nodes]
    node_of_bus = {bus: node for node in sorted(nodes) for bus in grid.buses_of_node.get(node, ())}
    line = np.full(len(grid.branches), -1)
    own = zone.branches[grid.branches.line[zone.branches] >= 0]
    line[own] = np.searchsorted(zone.lines, grid.branches.line[own])
    grid = replace(
        grid,
        node_of_bus=node_of_bus | {stand_in_bus(feed.trafo): feed.node for feed in feeds},
        branches=replace(grid.branches, line=line),
        terminals={meter: grid.terminals[meter] for meter in own_readings.columns_of_meter if meter.side},
        lines=grid.lines[zone.lines],
        switches=tuple(s for s in grid.switches if s.bus in node_of_bus and s.other_bus in node_of_bus),
    )
    if zone.feeding_node >= 0:
        no_impedance = np.zeros((1, grid.conductors, grid.conductors), complex)
        grid = replace(grid, shunt=np.where(np.arange(grid.n_nodes) == zone.feeding_node, 0, grid.shunt))
        grid = grid.part(zone.branches, np.array([zone.feeding_node]), np.ones(1, complex), no_impedance)
    else:
        own = np.isin(grid.supply_node, zone.nodes)
        grid = grid.part(zone.branches, grid.supply_node[own], grid.supply_v[own], grid.supply_z[own])
    added = tuple(Channel(kind, "bus", stand_in_bus(feed.trafo)) for feed in feeds for kind in "vpq")
    if not feeds:
        return grid, own_readings
    value, std = np.hstack([feed.value for feed in feeds]), np.hstack([feed.std for feed in feeds])
    class_std = np.full(len(added), np.median(readings.class_std))
    stand_ins = Readings(readings.time, added, value, std, np.ones(len(added), bool), class_std, added)
    return grid, own_readings.beside(stand_ins)


def feed_of(zone: Zone, fit: Fit, time: pd.Index) -> Feed:
    """At the whole grid's steps, of which the fit may have only the later ones."""
    problem, sums = fit.problem, fit.sums
    role = problem.role[problem.n_outputs :]
    voltage = fit.states.inputs[:, role == Role.SUPPLY][:, 0]  # a wrong tap is in it, like a meter's error
    variance = np.nan_to_num(sums.input_variance, nan=1.0).astype(float)
    power = sums.supply_power[:, 0] * problem.circuit.grid.base_mva
    p_std, q_std = (
        np.sqrt(variance[:, problem.is_power][:, part::2].sum(axis=1)) * problem.circuit.grid.base_mva
        for part in (0, 1)
    )
    value = np.column_stack([voltage, power.real, power.imag])
    std = np.column_stack([np.sqrt(variance[:, role == Role.SUPPLY][:, 0]), p_std, q_std]) + 1e-12
    value[np.isnan(power)], value[std[:, 0] > 0.05, 0] = np.nan, np.nan
    rows = problem.readings.time.get_indexer(time)
    return Feed(zone.feeding_node, zone.trafo, np.where(rows[:, None] >= 0, value[rows], np.nan), std[rows])
