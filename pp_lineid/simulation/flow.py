"""The load flow of many steps: all at once where every power is given, and else by `runpp`."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_lineid.arrays import PHASES, ROTATION, Array
from pp_lineid.errors import NetError
from pp_lineid.grid.from_net import CONTROLLED_TABLES, UNSUPPORTED_TABLES
from pp_lineid.grid.model import Grid
from pp_lineid.grid.three_phase import numbers
from pp_lineid.simulation.profiles import Legs, State

ANSWERING_TABLES = ("gen", "ward", "motor", *CONTROLLED_TABLES, *UNSUPPORTED_TABLES)
TOLERANCE_PU = 1e-10
MOST_DENSE_PORTS = 600
STEPS_AT_ONCE = 512
RECYCLE = {"bus_pq": True, "gen": True, "trafo": False}


class Places(NamedTuple):
    """Where the solution is wanted."""

    buses: list[int]
    heads: list[tuple[str, int]]  # the low side of a trafo, or an ext_grid


class Flow(NamedTuple):
    """By step, place and conductor, with pandapower's signs. A step without a solution is NaN."""

    vm_pu: Array
    bus_mva: Array
    head_mva: Array


Solver = Callable[[State], Flow]


def has_only_given_powers(net: Any) -> bool:
    shares = net.load.filter(regex="^const_[zi]_")
    return not any(name in net and net[name].in_service.any() for name in ANSWERING_TABLES) and not any(
        numbers(shares, column, 0.0).any() for column in shares
    )


def energised_buses(net: Any) -> list[int]:
    solved = copy.deepcopy(net)
    try:
        pp.runpp(solved, numba=False)
    except pp.LoadflowNotConverged:
        raise NetError("runpp does not solve this net. Mend it; pandapower's diagnostic can help.") from None
    return solved.res_bus.vm_pu.dropna().index.tolist()


def solve_or_retreat(solver: Solver, state: State, legs: Legs) -> Flow:
    """A step without a solution is moved towards the net's own powers, which have one."""
    if np.isnan(solver(State(legs.own_mva[None], np.zeros(1))).vm_pu).any():
        raise NetError(
            "The load flow has no solution with the net's own powers. Mend the net until runpp solves it. "
            "If it does, simulate it balanced, with by_phase=False."
        )
    flow = solver(state)
    for share in (0.5, 0.25, 0.1, 0.0):
        if not (failed := np.isnan(flow.vm_pu).any(axis=(1, 2))).any():
            break
        power_mva = legs.own_mva + share * (state.power_mva[failed] - legs.own_mva)
        for whole, part in zip(flow, solver(State(power_mva, share * state.supply_pu[failed])), strict=True):
            whole[failed] = part
    return flow


class Sweep:
    """A fixed point on the loads' currents, with one factorisation for all steps."""

    def __init__(self, grid: Grid, legs: Legs, places: Places) -> None:
        self.grid, self.legs, self.places, k = grid, legs, places, grid.conductors
        self.lu = splu(_system_matrix(grid))
        size, first = self.lu.shape[0], k * np.array([grid.node_of_bus[bus] for bus in legs.bus], int)
        self.drawn = _picker(first + legs.conductor, size)
        self.drawn -= sparse.diags_array(1.0 * legs.is_delta) @ _picker(
            first + (legs.conductor + 1) % k, size
        )
        turn = (grid.supply_v / np.abs(grid.supply_v))[:, None] * ROTATION[:k]
        sources = np.zeros((size, 2), complex)
        sources[size - turn.size :] = np.column_stack(
            [(np.abs(grid.supply_v)[:, None] * turn).ravel(), turn.ravel()]
        )
        self.idle = self.lu.solve(sources)
        is_small = len(first) <= MOST_DENSE_PORTS
        self.per_current = self.lu.solve(self.drawn.T.toarray().astype(complex)) if is_small else None
        self.sensed_per_current = None if self.per_current is None else self.drawn @ self.per_current

    def __call__(self, state: State) -> Flow:
        starts = range(0, len(state.supply_pu), STEPS_AT_ONCE)
        parts = [self._solve(State(*(part[n : n + STEPS_AT_ONCE] for part in state))) for n in starts]
        return Flow(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _unknowns(self, current: Array) -> Array:
        return (
            self.lu.solve(self.drawn.T @ current) if self.per_current is None else self.per_current @ current
        )

    def _solve(self, state: State) -> Flow:
        power, idle = (
            state.power_mva.T / self.grid.base_mva,
            self.idle[:, :1] + self.idle[:, 1:] * state.supply_pu,
        )
        sensed = no_load = self.drawn @ idle
        with np.errstate(all="ignore"):
            for _ in range(100):
                current, previous, dense = np.conj(power / sensed), sensed, self.sensed_per_current
                sensed = no_load - (
                    self.drawn @ self._unknowns(current) if dense is None else dense @ current
                )
                if (solved := np.abs(sensed - previous).max(axis=0, initial=0.0) < TOLERANCE_PU).all():
                    break
        current = np.where(solved, current, 0)
        unknowns = np.where(solved, idle - self._unknowns(current), np.nan)
        return self._read(unknowns.T.reshape(len(solved), -1, self.grid.conductors), current)

    def _read(self, x: Array, current: Array) -> Flow:
        grid, legs, (buses, heads), k = self.grid, self.legs, self.places, self.grid.conductors
        v = x[:, [grid.node_of_bus[bus] for bus in buses]]
        position = {bus: n for n, bus in enumerate(buses)}
        first, size = k * np.array([position[bus] for bus in legs.bus], int), k * len(buses)
        at_bus = _picker(first + legs.conductor, size).T @ current
        at_bus -= _picker(first + (legs.conductor + 1) % k, size).T @ (legs.is_delta[:, None] * current)
        bus_pu = v * at_bus.T.reshape(v.shape).conj()
        for customer in grid.customers if k == 1 else ():  # as in res_bus
            if customer.shunt and customer.bus in position:
                bus_pu[:, position[customer.bus]] += np.abs(v[:, position[customer.bus]]) ** 2 * np.conj(
                    customer.shunt
                )
        head_pu = np.empty((len(x), len(heads), k), complex)
        for n, (table, element) in enumerate(heads):
            if table == "trafo":
                branch, _ = grid.terminals[table, element, "lv"]
                at_end = x[:, grid.branches.ends[branch, 1]]
                flowing = at_end @ grid.branches.y[branch, 1].T - x[:, grid.n_nodes + branch]
            else:
                node = grid.node_of_bus[grid.bus_of_customer[table, element]]
                at_end = x[:, node]
                flowing = x[:, grid.n_nodes + len(grid.branches) + grid.supply_node.tolist().index(node)]
            head_pu[:, n] = at_end * flowing.conj()
        return Flow(np.abs(v), bus_pu * grid.base_mva, head_pu * grid.base_mva)


def _picker(columns: Array, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), size))


def _system_matrix(grid: Grid) -> sparse.csc_array:
    """The unknowns are the nodes' voltages, the branches' currents and the supplies' currents."""
    branches, k, nodes = grid.branches, grid.conductors, np.arange(grid.n_nodes)
    (start, end), current, one = branches.ends.T, grid.n_nodes + np.arange(len(branches)), np.eye(k)
    supply = grid.n_nodes + len(branches) + np.arange(len(grid.supply_node))
    z, is_line = branches.z.copy(), branches.line >= 0
    z[is_line] = (grid.lines.z_ohm / grid.lines.ohm_per_pu[:, None, None])[branches.line[is_line]]
    back = branches.turns.conj().swapaxes(1, 2)
    blocks = [
        (nodes, nodes, (grid.shunt[:, None, None] + 1e-14) * one),  # a trace of earth for a delta's side
        (start, start, back @ branches.y[:, 0] @ branches.turns),
        (start, current, back),
        (end, end, branches.y[:, 1]),
        (end, current, -branches.to_share[:, None, None] * one),
        (grid.supply_node, supply, -one),
        (current, start, -branches.turns),
        (current, end, one),
        (current, current, z),
        (supply, grid.supply_node, one),
        (supply, supply, grid.supply_z),
    ]
    values = np.concatenate([np.broadcast_to(value, (len(row), k, k)) for row, _, value in blocks])
    block, i, j = np.nonzero(values)
    rows, columns = (k * np.concatenate([entry[axis] for entry in blocks])[block] for axis in (0, 1))
    size = k * (supply[-1] + 1)
    return sparse.csc_array((values[block, i, j].astype(complex), (rows + i, columns + j)), (size, size))


class Runpp:
    """Step by step, for nets with elements that answer the grid. Generators follow the total load."""

    def __init__(self, net: Any, legs: Legs, places: Places) -> None:
        self.net, self.legs, self.places = copy.deepcopy(net), legs, places
        for name in set(legs.table.tolist()):
            self.net[name]["scaling"] = 1.0
        self.supply_pu, self.gen_mw = numbers(net.ext_grid, "vm_pu"), numbers(net.gen, "p_mw")
        self.may_recycle = not any(
            name in net and len(net[name]) for name in (*CONTROLLED_TABLES, *UNSUPPORTED_TABLES)
        )

    def __call__(self, state: State) -> Flow:
        net, (buses, heads), n_steps = self.net, self.places, len(state.supply_pu)
        vm_pu, bus_mva, head_mva = (
            np.full((n_steps, len(own), 1), nan)
            for own, nan in ((buses, np.nan), (buses, np.nan + 0j), (heads, np.nan + 0j))
        )
        is_warm = False
        for step in range(n_steps):
            self._write(state.power_mva[step], state.supply_pu[step])
            try:
                pp.runpp(net, numba=False, **({"recycle": RECYCLE} if is_warm else {}))
            except pp.LoadflowNotConverged:
                is_warm = False
                continue
            is_warm, at_bus = self.may_recycle, net.res_bus.loc[buses]
            vm_pu[step, :, 0], bus_mva[step, :, 0] = at_bus.vm_pu, at_bus.p_mw + 1j * at_bus.q_mvar
            for n, (table, element) in enumerate(heads):
                side, result = "_lv" * (table == "trafo"), net[f"res_{table}"]
                head_mva[step, n] = (
                    result.at[element, f"p{side}_mw"] + 1j * result.at[element, f"q{side}_mvar"]
                )
        return Flow(vm_pu, bus_mva, head_mva)

    def _write(self, power_mva: Array, supply_pu: float) -> None:
        net, legs = self.net, self.legs
        for name in set(legs.table.tolist()):
            own, phases = legs.table == name, [f"_{p}" for p in PHASES] if "asymmetric" in name else [""]
            values = np.zeros(len(net[name]), complex)
            rows = net[name].index.get_indexer(legs.element[own])
            np.add.at(values, rows, (legs.sign * power_mva)[own] / len(phases))
            for phase in phases:
                net[name][f"p{phase}_mw"], net[name][f"q{phase}_mvar"] = values.real, values.imag
        is_load = legs.sign > 0
        if own_mw := legs.own_mva[is_load].real.sum():
            net.gen["p_mw"] = self.gen_mw * np.clip(power_mva[is_load].real.sum() / own_mw, 0, 1)
        # Beside generators that hold their voltage, a wandering supply would only drive reactive power round.
        net.ext_grid["vm_pu"] = self.supply_pu + supply_pu * (not net.gen.in_service.any())


class SweepAfterRunpp:
    """By phase. Elements that answer the grid take the powers that they have in the balanced load flow."""

    def __init__(self, net: Any, grid: Grid, legs: Legs, places: Places) -> None:
        self.runpp, self.grid = Runpp(net, legs, places), grid
        self.is_fed = np.isin([grid.node_of_bus[bus] for bus in places.buses], grid.supply_node)
        count = 3 * len(places.buses)
        rest = Legs(
            *(np.full(count, ""), np.zeros(count, int), np.repeat(places.buses, 3), np.arange(count) % 3),
            *(np.zeros(count, bool), np.ones(count, int), np.zeros(count, complex)),
        )
        self.sweep = Sweep(grid, Legs(*map(np.concatenate, zip(legs, rest, strict=True))), places)
        self.is_at_bus = legs.bus[:, None] == np.array(places.buses)
        shunts = [sum(c.shunt for c in grid.customers if c.bus == bus) for bus in places.buses]
        self.shunt_mva = np.conj(shunts) * net.sn_mva

    def __call__(self, state: State) -> Flow:
        balanced = self.runpp(state)
        rest_mva = balanced.bus_mva[..., 0] - state.power_mva @ self.is_at_bus
        rest_mva = np.where(self.is_fed, 0, rest_mva - balanced.vm_pu[..., 0] ** 2 * self.shunt_mva)
        return self.sweep(State(np.hstack([state.power_mva, np.repeat(rest_mva / 3, 3, 1)]), state.supply_pu))
