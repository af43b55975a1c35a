"""Connects readings to the grid, which gives the estimation problem."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from pp_lineid.arrays import ROTATION, Array
from pp_lineid.estimator.model import meters
from pp_lineid.estimator.model.circuit import Circuit, dead_ends, reduce_grid
from pp_lineid.estimator.model.injections import Injection, Injections, find_injections
from pp_lineid.estimator.model.probes import Probes, Vector, as_matrix
from pp_lineid.estimator.model.problem import Outputs, Ports, Problem, Role, Source
from pp_lineid.estimator.model.series import fill_series
from pp_lineid.grid.model import Grid, components
from pp_lineid.readings.model import Channel, Readings

Port = tuple[Vector, Vector]  # what it drives, and what it senses


def wire(grid: Grid, readings: Readings, power_factor: float = 0.95, *, every_node: bool = False) -> Problem:
    found = find_injections(grid, readings)
    buses = [injection.bus for injection in found.injections]
    buses += [channel.element for channel in readings.channels if channel.element_type == "bus"]
    nodes = np.unique(grid.branches.ends).tolist() if every_node else [grid.node_of_bus[bus] for bus in buses]
    metered_ends = sorted({grid.terminals[channel.meter] for channel in readings.channels if channel.side})
    smallest_std_pu = float(readings.std[0, readings.columns_of_kind("v")].min())
    circuit = reduce_grid(grid, found.shunt, nodes, metered_ends, 1e-3 * smallest_std_pu)
    return _Wiring(circuit, readings, found).problem(power_factor)


def lines_before_no_meter(problem: Problem) -> Array:
    """By line. Only their losses show, and a free impedance there would serve to reshape a guessed power."""
    return _lines_before_none_of(problem, problem.readings.channels)


def lines_before_totals(problem: Problem) -> Array:
    """By line: all that it feeds is read as totals, so that nothing tells its neutral's current."""
    split = {source.owner for source in problem.sources if source.is_split}
    powers = [c for c in problem.readings.channels if c.kind == "p" and c[1:3] not in split]
    return _lines_before_none_of(problem, powers) & bool(split)


def _lines_before_none_of(problem: Problem, channels: Iterable[Channel]) -> Array:
    """Or of the branches' meters."""
    circuit, grid = problem.circuit, problem.circuit.grid
    buses = [
        c.element if c.element_type == "bus" else grid.bus_of_customer[c[1:3]] for c in channels if not c.side
    ]
    is_read = np.zeros(circuit.n_nodes, bool)
    is_read[circuit.node[[*grid.supply_node, *(grid.node_of_bus[bus] for bus in buses)]]] = True
    is_read[circuit.branches.ends[list(circuit.ammeter.values())]] = True
    for branch, end in circuit.ammeter:  # a flow at either end of a branch may show its losses
        is_read[circuit.node[grid.branches.ends[branch, 1 - end]]] = True
    return np.isin(
        circuit.branch_of_line, [branch for branch, _ in dead_ends(circuit.branches.ends, is_read)]
    )


class _Wiring:
    def __init__(self, circuit: Circuit, readings: Readings, found: Injections) -> None:
        self.circuit, self.grid, self.k = circuit, circuit.grid, circuit.k
        self.readings, self.found, self.probes = readings, found, Probes(circuit)
        self.ports: dict[Port, int] = {}
        self.inputs: list[Source] = []
        self.setpoints: list[tuple[int, int, complex]] = []  # port, input, coefficient

    def problem(self, power_factor: float) -> Problem:
        for position, injection in enumerate(self.found.injections):
            self._add_injection(position, injection)
        n_loads = len(self.ports)
        for branch in self._transformers_with_a_visible_ratio():
            self._add_tap(branch, Role.TAP, 1)
        for branch in self._transformers_in_a_loop():
            self._add_tap(branch, Role.SHIFT, 1j)
        n_taps = len(self.ports) - n_loads
        supplies = range(len(self.grid.supply_node))
        for supply in supplies:
            self._add_supply(supply)
        columns, outputs = zip(*self._outputs(), *self._balances(), strict=True)
        sense = np.array([self.probes.number(vector) for _, vector in self.ports])
        supply_probes = np.array([self.probes.supply(supply, "") for supply in supplies])

        n_unknowns, n_inputs = self.circuit.n_blocks * self.k, len(self.inputs)
        port, column, coefficient = zip(*self.setpoints, strict=True)
        setpoint = sparse.csr_array(
            (np.array(coefficient, complex), (port, column)), (len(self.ports), n_inputs)
        )
        drive = as_matrix([vector for vector, _ in self.ports], n_unknowns).T
        sources = [
            Source(output.role, self.readings.labels[c][1:3], c, output.to_pu)
            for c, output in zip(columns, outputs, strict=True)
        ] + self.inputs
        value, variance, unread, findings = fill_series(
            sources, self.grid, self.readings, self.found.injections, power_factor
        )
        return Problem(
            self.readings,
            self.circuit,
            as_matrix(list(self.probes.numbers), n_unknowns),
            Ports(n_loads, n_taps, drive, sense, setpoint),
            Outputs(
                np.array([output.a for output in outputs]),
                np.array([output.b for output in outputs]),
                np.array([output.scale for output in outputs], complex),
                as_matrix([output.feed for output in outputs], n_inputs).real,
            ),
            supply_probes,
            tuple(sources),
            value,
            variance,
            unread,
            self.found.findings + findings,
        )

    def _add_input(self, source: Source, ports: list[Port], coefficients: Array) -> None:
        for port, coefficient in zip(ports, coefficients.tolist(), strict=True):
            if coefficient:
                number = self.ports.setdefault(port, len(self.ports))
                self.setpoints.append((number, len(self.inputs), coefficient))
        self.inputs.append(source)

    def _add_injection(self, position: int, injection: Injection) -> None:
        """Its P and Q become inputs 2 * position and 2 * position + 1."""
        ports = self._load_ports(self.probes.node(injection.bus), injection.is_delta)
        owner = injection.meter[:2] if injection.meter else ("bus", injection.bus)
        for column, unit in ((injection.p_column, 1), (injection.q_column, 1j)):
            source = Source(
                Role.POWER if column >= 0 else Role.GUESSED_POWER,
                owner,
                column,
                injection.sign / self.grid.base_mva,
                position,
                is_reactive=unit == 1j,
                is_split=injection.split_of >= 0,
                is_shape=injection.follows_generation,
                is_free=column < 0 and unit == 1j and injection.controls_voltage and injection.split_of < 0,
            )
            self._add_input(source, ports, unit * injection.share)

    def _load_ports(self, node: int, is_delta: bool) -> list[Port]:
        """By conductor, or by the leg from it to the next."""
        first, legs = (
            int(node) * self.k,
            [{n: 1.0, (n + 1) % 3: -1.0} if is_delta else {n: 1.0} for n in range(self.k)],
        )
        senses = [tuple((first + n, weight) for n, weight in sorted(leg.items())) for leg in legs]
        return [(tuple((row, -weight) for row, weight in sense), sense) for sense in senses]

    def _transformers_with_a_visible_ratio(self) -> list[int]:
        """A voltage level without a voltage meter hides the ratio of one of its transformers."""
        branches = self.circuit.branches
        level = components(self.circuit.n_nodes, branches.ends[~branches.is_transformer])
        read = [
            self.probes.node(channel.element) for channel in self.readings.channels if channel.kind == "v"
        ]
        level[np.isin(level, level[read])] = -1
        visible = []
        for branch in np.flatnonzero(branches.is_transformer).tolist():
            low, high = sorted(level[branches.ends[branch]])
            level[level == high] = low
            if low == high:
                visible.append(branch)
        return visible

    def _transformers_in_a_loop(self) -> list[int]:
        """There the angle that they add steers the flow, as a line's reactance does."""
        branches, found = self.circuit.branches, []
        for branch in () if self.circuit.is_radial else np.flatnonzero(branches.is_transformer).tolist():
            part = components(self.circuit.n_nodes, np.delete(branches.ends, branch, axis=0))
            if np.ptp(part[branches.ends[branch]]) == 0:
                found.append(branch)
        return found

    def _add_tap(self, branch: int, role: Role, unit: complex) -> None:
        """A ratio larger by t adds t times the voltage behind the windings, and draws conj(t) times the
        current.
        """
        branches, block, vector = self.circuit.branches, self.circuit.branch_block(branch), self.probes.vector
        node, turns, one = branches.ends[branch, 0], branches.turns[branch], np.eye(self.k)
        ports = [(vector(block, one[n]), vector(node, turns[n])) for n in range(self.k)]
        ports += [(vector(node, -one[n]), vector(block, turns[:, n].conj())) for n in range(self.k)]
        owner = (branches.element_type[branch], int(branches.element[branch]))
        shunt = turns.conj().T @ branches.y[branch, 0] @ turns  # it lies behind the windings too
        ports += [(vector(node, -one[n]), vector(node, shunt[n])) for n in range(self.k)]
        coefficients = [unit, np.conj(unit), 2 * np.real(unit) * shunt.any()]
        self._add_input(Source(role, owner), ports, np.repeat(coefficients, self.k))

    def _add_supply(self, supply: int) -> None:
        grid_node, phasor = self.grid.supply_node[supply], self.grid.supply_v[supply]
        owner, turn = ("bus", self.grid.bus_of_node.get(grid_node, -1)), phasor / abs(phasor)
        block, positive = self.circuit.supply_block(supply), turn * ROTATION[: self.k]
        ports: list[Port] = [(self.probes.vector(block, unit), ()) for unit in np.eye(self.k)]
        self._add_input(Source(Role.SUPPLY, owner, recorded=abs(phasor), is_free=True), ports, positive)
        if len(self.grid.supply_node) > 1 or len(self.readings.columns_of_kind("va")):  # else nothing sees it
            self._add_input(Source(Role.SUPPLY_ANGLE, owner), ports, 1j * positive)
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
                self._add_input(Source(role, owner, is_free=True), ports, unit * positive * pattern)

    def _outputs(self) -> list[tuple[int, meters.Output]]:
        return [
            (column, kind.output(channel, self.probes))
            for column, channel in enumerate(self.readings.channels)
            if (kind := next((kind for kind in meters.KINDS if kind.takes(channel)), None))
        ]

    def _balances(self) -> list[tuple[int, meters.Output]]:
        outputs = []
        for column, injections, supply, supply_sign in self.found.balances:
            channel = self.readings.channels[column]
            a, b = self.probes.supply(max(supply, 0), channel.phase)
            scale = supply_sign * meters.power_scale(channel, self.k) * (supply >= 0)
            feed = tuple((2 * position + (channel.kind == "q"), c) for position, c in injections.items())
            outputs.append((column, meters.Output(Role.FLOW, 1 / self.grid.base_mva, a, b, scale, feed)))
        return outputs
