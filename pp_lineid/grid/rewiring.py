"""A grid with another structure: customers moved, switches thrown, lines added. The net is not needed."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.errors import NetError
from pp_lineid.grid.model import Branches, Grid, Switch, components

Element = tuple[str, int]


def with_customers_at(grid: Grid, elements: Collection[Element], bus: int) -> Grid:
    return replace(
        grid, customers=tuple(c._replace(bus=bus) if c[:2] in elements else c for c in grid.customers)
    )


def with_customers_on(grid: Grid, elements: Collection[Element], phase_of: Sequence[int]) -> Grid:
    """What each of them draws from conductor n goes to `phase_of[n]`."""

    def moved(rating: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(np.bincount(phase_of, rating, 3).tolist())

    customers = (c._replace(rating=moved(c.rating)) if c[:2] in elements else c for c in grid.customers)
    return replace(grid, customers=tuple(customers))


def with_line_end_at(grid: Grid, line: int, old_bus: int, bus: int) -> Grid:
    position = grid.lines.index.get_loc(line)
    branches, line_buses = grid.branches[np.arange(len(grid.branches))], grid.lines.buses.copy()
    end = int(line_buses[position, 1] == old_bus)
    line_buses[position, end] = branches.buses[branches.line == position, end] = bus
    branches.ends[branches.line == position, end] = grid.node_of_bus[bus]
    return replace(grid, branches=branches, lines=replace(grid.lines, buses=line_buses))


def with_new_line(grid: Grid, bus: int, like_line: int, length_km: float) -> Grid:
    """From `bus` to a new one. They take the indices `grid.free_line` and `grid.free_bus`."""
    like, kv = (
        grid.lines[np.array([grid.lines.index.get_loc(like_line)])],
        grid.node_kv[grid.node_of_bus[bus]],
    )
    share = length_km / like.length_km[0]
    line = replace(
        like,
        index=pd.Index([grid.free_line]),
        z_ohm=share * like.z_ohm,
        y=share * like.y,
        buses=np.array([[bus, grid.free_bus]]),
        length_km=np.array([length_km]),
    )
    grid = _with_node(grid, kv)
    grid = replace(
        grid,
        node_of_bus=grid.node_of_bus | {grid.free_bus: grid.n_nodes - 1},
        lines=grid.lines + line,
        free_bus=grid.free_bus + 1,
        free_line=grid.free_line + 1,
    )
    return replace(grid, branches=grid.branches + _line_branch(grid, len(grid.lines) - 1))


def with_switch_thrown(grid: Grid, switch: Switch) -> Grid:
    """Into the other state than `switch` has."""
    others = tuple(other for other in grid.switches if other[:2] != switch[:2])
    grid = replace(grid, switches=(*others, switch._replace(is_closed=not switch.is_closed)))
    if switch.line >= 0:
        return _with_line_as_switched(grid, switch.line)
    if switch.is_closed:
        return _with_buses_parted(grid, switch)
    link = _plain_branch(grid, np.array([switch.bus, switch.other_bus]), "switch", switch.element)
    return replace(grid, branches=grid.branches + link)


def _with_line_as_switched(grid: Grid, line: int) -> Grid:
    """An open end hangs on a node of its own, as in pandapower."""
    position = grid.lines.index.get_loc(line)
    opened = [switch for switch in grid.switches if switch.line == line and not switch.is_closed]
    is_open = np.isin(grid.lines.buses[position], [switch.bus for switch in opened])
    is_dead = is_open.all() or any(switch.element_type == "line" for switch in opened)
    branch = _line_branch(grid, position)
    if is_open.any() and not is_dead:
        grid = _with_node(grid, grid.node_kv[branch.ends[0, 0]])
        branch.ends[0, is_open] = grid.n_nodes - 1
    rows = np.flatnonzero(grid.branches.line != position)
    moved = {("line", line, side): (len(grid.branches), end) for end, side in enumerate(("from", "to"))}
    grid = replace(grid, branches=grid.branches + branch, terminals=grid.terminals | moved)
    rows = rows if is_dead else np.append(rows, len(grid.branches) - 1)
    switched = grid.part(rows, grid.supply_node, grid.supply_v, grid.supply_z)
    island = components(switched.n_nodes, switched.branches.ends)
    if (
        len(switched.node_of_bus) < len(grid.node_of_bus)
        or not np.isin(island, island[switched.supply_node]).all()
    ):
        raise NetError(f"Opening line {line} would cut buses off. Close another way to them first.")
    return switched


def _with_buses_parted(grid: Grid, switch: Switch) -> Grid:
    node = grid.node_of_bus[switch.bus]
    buses = pd.Index(grid.buses_of_node[node])
    joints = [s[2:4] for s in grid.switches if s.line < 0 and s.is_closed and s.bus in buses]
    joints = [ends for ends in joints if ends[1] in buses]
    group = components(len(buses), buses.get_indexer(np.ravel(joints)).reshape(-1, 2))
    sides = [buses[group == group[buses.get_loc(bus)]].tolist() for bus in (switch.other_bus, switch.bus)]
    if sides[0] == sides[1]:
        return grid
    supplied = {customer.bus for customer in grid.customers if customer.is_supply}
    leaving = sides[bool(supplied.intersection(sides[0]))]
    grid = _with_node(grid, grid.node_kv[node])
    ends, shunt = grid.branches.ends.copy(), grid.shunt.copy()
    ends[(ends == node) & np.isin(grid.branches.buses, leaving)] = grid.n_nodes - 1
    shunt[-1] = sum(customer.shunt for customer in grid.customers if customer.bus in leaving)
    shunt[node] -= shunt[-1]
    node_of_bus = grid.node_of_bus | dict.fromkeys(leaving, grid.n_nodes - 1)
    return replace(grid, node_of_bus=node_of_bus, shunt=shunt, branches=replace(grid.branches, ends=ends))


def _with_node(grid: Grid, kv: float) -> Grid:
    return replace(grid, node_kv=np.append(grid.node_kv, kv), shunt=np.append(grid.shunt, 0))


def _line_branch(grid: Grid, position: int) -> Branches:
    lines = grid.lines
    return replace(
        _plain_branch(grid, lines.buses[position], "line", lines.index[position]),
        z=lines.z_ohm[[position]] / lines.ohm_per_pu[position],
        y=np.repeat(lines.y[[position], None], 2, axis=1),
        line=np.array([position]),
    )


def _plain_branch(grid: Grid, buses: Array, element_type: str, element: int) -> Branches:
    """Of no impedance."""
    k = grid.conductors
    return Branches(
        ends=np.array([[grid.node_of_bus[bus] for bus in buses]]),
        buses=np.array([buses]),
        z=np.zeros((1, k, k), complex),
        y=np.zeros((1, 2, k, k), complex),
        turns=np.eye(k, dtype=complex)[None],
        to_share=np.ones(1, complex),
        z_doubt=np.zeros((1, k, k), complex),
        element_type=np.array([element_type], object),
        element=np.array([element]),
        line=np.array([-1]),
    )
