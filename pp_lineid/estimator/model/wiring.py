"""Connects readings to the grid, which gives the estimation problem."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_lineid.arrays import PHASES, ROTATION, Array
from pp_lineid.estimator.model.circuit import Circuit, reduce_grid
from pp_lineid.estimator.model.injections import Injection, Injections, find_injections
from pp_lineid.estimator.model.problem import Outputs, Ports, Problem, Role
from pp_lineid.estimator.model.series import Source, fill_series
from pp_lineid.grid.model import Grid, components
from pp_lineid.readings.model import Channel, Readings

Vector = tuple[tuple[int, complex], ...]  # sparse: (position among the circuit's unknowns, coefficient)
Port = tuple[Vector, Vector]  # what it drives, and what it senses


class _Output(NamedTuple):
    source: Source
    a: int
    b: int
    scale: complex = 0
    feed: tuple[tuple[int, float], ...] = ()


def wire(grid: Grid, readings: Readings, power_factor: float = 0.95) -> Problem:
    found = find_injections(grid, readings)
    buses = [injection.bus for injection in found.injections]
    buses += [channel.element for channel in readings.channels if channel.element_type == "bus"]
    metered_ends = sorted({grid.terminals[channel.meter] for channel in readings.channels if channel.side})
    smallest_std_pu = float(readings.std[0, readings.columns_of_kind("v")].min())
    circuit = reduce_grid(
        grid, found.shunt, [grid.node_of_bus[bus] for bus in buses], metered_ends, 1e-3 * smallest_std_pu
    )
    return _Wiring(circuit, readings, found).problem(power_factor)


class _Wiring:
    def __init__(self, circuit: Circuit, readings: Readings, found: Injections) -> None:
        self.circuit, self.grid, self.k = circuit, circuit.grid, circuit.k
        self.readings, self.found = readings, found
        self.probes: dict[Vector, int] = {}
        self.ports: dict[Port, int] = {}
        self.inputs: list[Source] = []
        self.setpoints: list[tuple[int, int, complex]] = []  # port, input, coefficient
        self.positive = ROTATION[: self.k]

    def problem(self, power_factor: float) -> Problem:
        for position, injection in enumerate(self.found.injections):
            self._add_injection(position, injection)
        n_loads = len(self.ports)
        for branch in self._transformers_with_a_visible_ratio():
            self._add_tap(branch)
        n_taps = len(self.ports) - n_loads
        supplies = range(len(self.grid.supply_node))
        for supply in supplies:
            self._add_supply(supply)
        outputs = [*self._voltages_and_flows(), *self._balances()]
        sense = np.array([self._probe(vector) for _, vector in self.ports])
        supply_probes = np.array([self._supply_probes(supply, "") for supply in supplies])

        n_unknowns, n_inputs = self.circuit.n_blocks * self.k, len(self.inputs)
        port, column, coefficient = zip(*self.setpoints, strict=True)
        setpoint = sparse.csr_array(
            (np.array(coefficient, complex), (port, column)), (len(self.ports), n_inputs)
        )
        drive = _matrix([vector for vector, _ in self.ports], n_unknowns).T
        sources = [output.source for output in outputs] + self.inputs
        value, variance, unread, findings = fill_series(
            sources, self.readings, self.found.injections, power_factor
        )
        return Problem(
            self.readings,
            self.circuit,
            _matrix(list(self.probes), n_unknowns),
            Ports(n_loads, n_taps, drive, sense, setpoint),
            Outputs(
                np.array([output.a for output in outputs]),
                np.array([output.b for output in outputs]),
                np.array([output.scale for output in outputs], complex),
                _matrix([output.feed for output in outputs], n_inputs).real,
            ),
            supply_probes,
            np.array([source.role for source in sources]),
            np.array([source.column for source in sources]),
            np.array([source.is_free for source in sources]),
            [source.owner for source in sources],
            value,
            variance,
            unread,
            self.found.findings + findings,
        )

    def _vector(self, block: Array | int, weights: Array) -> Vector:
        return tuple((int(block) * self.k + n, w) for n, w in enumerate(weights.tolist()) if w)

    def _probe(self, vector: Vector) -> int:
        return self.probes.setdefault(vector, len(self.probes))

    def _conductor(self, phase: str) -> Array:
        """Weights that pick one phase, or the positive sequence."""
        return np.eye(self.k)[PHASES.index(phase)] if phase else self.positive.conj() / self.k

    def _node(self, bus: int) -> int:
        return self.circuit.node[self.grid.node_of_bus[bus]]

    def _add_input(self, source: Source, ports: list[Port], coefficients: Array) -> None:
        for port, coefficient in zip(ports, coefficients, strict=True):
            if coefficient:
                number = self.ports.setdefault(port, len(self.ports))
                self.setpoints.append((number, len(self.inputs), coefficient))
        self.inputs.append(source)

    def _add_injection(self, position: int, injection: Injection) -> None:
        """Its P and Q become inputs 2 * position and 2 * position + 1."""
        node, legs = self._node(injection.bus), np.eye(self.k)
        if injection.is_delta:
            legs = legs - np.roll(legs, 1, axis=1)
        ports = [(self._vector(node, -leg), self._vector(node, leg)) for leg in legs]
        owner = injection.meter[:2] if injection.meter else ("bus", injection.bus)
        for column, unit in ((injection.p_column, 1), (injection.q_column, 1j)):
            role = Role.POWER if column >= 0 else Role.GUESSED_POWER
            source = Source(role, owner, column, injection.sign / self.grid.base_mva, position, unit == 1j)
            self._add_input(source, ports, unit * injection.share)

    def _transformers_with_a_visible_ratio(self) -> list[int]:
        """A voltage level without a voltage meter hides the ratio of one of its transformers."""
        branches = self.circuit.branches
        level = components(self.circuit.n_nodes, branches.ends[~branches.is_transformer])
        read = [self._node(channel.element) for channel in self.readings.channels if channel.kind == "v"]
        level[np.isin(level, level[read])] = -1
        visible = []
        for branch in np.flatnonzero(branches.is_transformer).tolist():
            low, high = sorted(level[branches.ends[branch]])
            level[level == high] = low
            if low == high:
                visible.append(branch)
        return visible

    def _add_tap(self, branch: int) -> None:
        """A ratio larger by t adds t times the voltage behind the windings, and draws t times the current."""
        branches, block = self.circuit.branches, self.circuit.branch_block(branch)
        node, turns, unit = branches.ends[branch, 0], branches.turns[branch], np.eye(self.k)
        ports = [(self._vector(block, unit[n]), self._vector(node, turns[n])) for n in range(self.k)]
        ports += [
            (self._vector(node, -unit[n]), self._vector(block, turns[:, n].conj())) for n in range(self.k)
        ]
        owner = (branches.element_type[branch], int(branches.element[branch]))
        self._add_input(Source(Role.TAP, owner), ports, np.ones(len(ports)))

    def _add_supply(self, supply: int) -> None:
        grid_node, phasor = self.grid.supply_node[supply], self.grid.supply_v[supply]
        owner, turn = ("bus", self.grid.bus_of_node.get(grid_node, -1)), phasor / abs(phasor)
        ports: list[Port] = [
            (self._vector(self.circuit.supply_block(supply), unit), ()) for unit in np.eye(self.k)
        ]
        self._add_input(
            Source(Role.SUPPLY, owner, recorded=abs(phasor), is_free=True), ports, turn * self.positive
        )
        self._add_input(Source(Role.SUPPLY_ANGLE, owner), ports, 1j * turn * self.positive)
        if self.k == 1:
            return
        at_supply = (self.grid.branches.ends == grid_node).any(axis=1)
        if (self.grid.branches.line[at_supply] < 0).all():  # a transformer passes no zero sequence
            for unit in (1, 1j):
                self._add_input(Source(Role.UNBALANCE, owner), ports, unit * turn * ROTATION.conj())
            return
        # An ext_grid that feeds lines directly stands for a busbar, whose unbalance is never negligible.
        for role, unit in ((Role.UNBALANCE, 1), (Role.UNBALANCE_ANGLE, 1j)):
            for pattern in (ROTATION.real, ROTATION.imag):
                self._add_input(Source(role, owner, is_free=True), ports, unit * turn * ROTATION * pattern)

    def _supply_probes(self, supply: int, phase: str) -> tuple[int, int]:
        weights, node = self._conductor(phase), self.circuit.node[self.grid.supply_node[supply]]
        current = self._vector(self.circuit.supply_block(supply), weights)
        return self._probe(self._vector(node, weights)), self._probe(current)

    def _voltages_and_flows(self) -> list[_Output]:
        outputs = []
        for column, channel in enumerate(self.readings.channels):
            if channel.side:
                outputs.append(self._flow(column, channel))
            elif channel.kind in ("v", "va"):
                weights = self._conductor(channel.phase or self._only_phase_at(channel.element))
                probe = self._probe(self._vector(self._node(channel.element), weights))
                role, to_pu = (Role.VOLTAGE, 1.0) if channel.kind == "v" else (Role.ANGLE, np.pi / 180)
                outputs.append(_Output(Source(role, channel.meter[:2], column, to_pu), probe, probe))
        return outputs

    def _only_phase_at(self, bus: int) -> str:
        """A voltage without a phase, read at a single-phase customer, is that customer's."""
        if self.k == 1:
            return ""
        used = {int(n) for i in self.found.injections if i.bus == bus for n in np.flatnonzero(i.share)}
        return PHASES[used.pop()] if len(used) == 1 else ""

    def _flow(self, column: int, channel: Channel) -> _Output:
        branch, end = self.grid.terminals[channel.meter]
        grid_node, weights = self.grid.branches.ends[branch, end], self._conductor(channel.phase)
        current = self._probe(
            self._vector(self.circuit.branch_block(self.circuit.ammeter[branch, end]), weights)
        )
        if channel.kind == "i":
            source = Source(Role.CURRENT, channel.meter[:2], column, 1 / self.grid.base_ka(grid_node))
            return _Output(source, current, current)
        voltage = self._probe(self._vector(self.circuit.node[grid_node], weights))
        return _Output(self._power_source(column), voltage, current, self._power_scale(channel))

    def _balances(self) -> list[_Output]:
        outputs = []
        for column, injections, supply, supply_sign in self.found.balances:
            channel = self.readings.channels[column]
            a, b = self._supply_probes(max(supply, 0), channel.phase)
            scale = supply_sign * self._power_scale(channel) * (supply >= 0)
            feed = tuple((2 * position + (channel.kind == "q"), c) for position, c in injections.items())
            outputs.append(_Output(self._power_source(column), a, b, scale, feed))
        return outputs

    def _power_source(self, column: int) -> Source:
        return Source(Role.FLOW, self.readings.channels[column].meter[:2], column, 1 / self.grid.base_mva)

    def _power_scale(self, channel: Channel) -> complex:
        return (1 if channel.phase else self.k) * (1 if channel.kind == "p" else -1j)


def _matrix(rows: list[Vector], width: int) -> sparse.csr_array:
    entries = [entry for row in rows for entry in row]
    starts = np.cumsum([0, *map(len, rows)])
    values, columns = np.array([v for _, v in entries], complex), np.array([c for c, _ in entries], int)
    return sparse.csr_array((values, columns, starts), shape=(len(rows), width))
