"""The circuit at given impedances: its load flow over many steps at once, and its sensitivities.

Series currents are unknowns beside the voltages (modified nodal analysis). The matrix is then linear in the
impedances, and lines of a few centimetres do no harm. One sparse factorisation serves every step.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_lineid.arrays import Array, sum_by
from pp_lineid.errors import NetError
from pp_lineid.estimator.model.circuit import Circuit
from pp_lineid.estimator.model.problem import Problem, Role

FAR_FROM_IDLE_PU = 0.2
COLLAPSED_PU = 0.4  # below it lies the other branch of the solution
SINGLE_PRECISION_PU = 3e-8  # to which single precision gives the drop of a voltage


class Impedances(NamedTuple):
    z_ohm: Array  # (lines, k, k)
    charging_factor: Array | float = 1.0  # by line
    added_z: Array | float = 0.0  # (branches, k, k), in pu: what a transformer has beyond its record


class Flow(NamedTuple):
    """The solution at some steps. Arrays are by step first."""

    setpoint: Array
    source: Array
    probe: Array

    def at(self, steps: Array) -> "Flow":
        return Flow(*(array[steps] for array in self))

    def mean(self) -> "Flow":
        return Flow(*(array.mean(axis=0, keepdims=True) for array in self))


class Sensitivity(NamedTuple):
    """Of the outputs, by operating point and output."""

    to_inputs: Array
    to_sites: Array  # complex: a term e on the right of a site's equation moves the output by Re(this e)


def is_far_from_idle(no_load: Array) -> bool:
    """Whether charging or shunts take the net without load so far from its working voltages that a load flow
    from there may end at another solution, as in transmission grids."""
    size = np.abs(no_load[:1])
    size = np.where(size > 1.5, size / np.sqrt(3), size)  # a delta's legs
    return bool(np.abs(size - 1).max(initial=0.0) > FAR_FROM_IDLE_PU)


class Network:
    def __init__(
        self, problem: Problem, impedances: Impedances, sites: Array | None = None, basis: Array | None = None
    ) -> None:
        """`sites` are the unknowns whose equations hold parameters. Each k of them are taken in `basis`."""
        self.problem, self.ports, k = problem, problem.ports, problem.circuit.k
        self.basis = np.eye(k) if basis is None else basis
        try:
            self.lu = splu(_system_matrix(problem.circuit, impedances), relax=1, panel_size=1)
        except RuntimeError:
            raise NetError(
                "The net's equations are singular. Look for a loop of elements without impedance, "
                "or for supplies that are joined by one."
            ) from None
        self.unknown_per_source = self.lu.solve(self.ports.drive.toarray())
        self.probe_per_source = problem.probes @ self.unknown_per_source
        self.sensed_per_source = self.probe_per_source[self.ports.sense]
        self._unsensed = np.setdiff1d(np.arange(len(self.probe_per_source)), self.ports.sense)
        self._unsensed_per_source = self.probe_per_source[self._unsensed]
        sites = np.zeros(0, int) if sites is None else sites
        by_site = self.unknown_per_source[sites].reshape(-1, k, len(self.ports.sense))
        self.site_per_source = (np.linalg.inv(self.basis) @ by_site).reshape(
            len(sites), len(self.ports.sense)
        )
        self.probe_per_site = self.response(problem.probes, sites)

    def response(self, probes: sparse.csr_array, sites: Array) -> Array:
        if not len(sites):
            return np.zeros((probes.shape[0], 0), complex)
        by_site = self.lu.solve(probes.T.toarray(), trans="T")[sites].T.reshape(-1, len(self.basis))
        return (by_site @ self.basis).reshape(-1, len(sites))

    def sources(self, setpoint: Array, sensed: Array) -> Array:
        loads, taps = self._port_ranges()
        source = setpoint.copy()
        # Division takes five times as long as these products.
        voltage, drawn = sensed[:, loads], source[:, loads]
        np.conjugate(drawn, out=drawn)
        drawn *= voltage
        drawn *= 1 / (voltage.real**2 + voltage.imag**2)
        source[:, taps] *= sensed[:, taps]
        return source

    def setpoints(self, inputs: Array) -> Array:
        return np.ascontiguousarray((self.ports.setpoint @ inputs.T).T)

    def solve(self, inputs: Array, tolerance_pu: float, start: Array | None = None) -> tuple[Flow, Array]:
        """The load flow of each row of inputs, and whether it converged. `start` holds earlier sources."""
        setpoint = self.setpoints(inputs)
        n_driven = self.ports.n_loads + self.ports.n_taps
        no_load = setpoint[:, n_driven:] @ self.sensed_per_source[:, n_driven:].T
        if is_far_from_idle(no_load[:, : self.ports.n_loads]):
            first = self._as_admittances(setpoint, no_load) if start is None else start.copy()
            source, converged = self._newton(setpoint, first, tolerance_pu)
            return Flow(setpoint, source, source @ self.probe_per_source.T), converged
        with np.errstate(all="ignore"):
            source, drop, converged = self._fixed_point(setpoint, no_load, start, tolerance_pu)
            sensed = no_load + drop
            if not converged.all():
                hard = np.flatnonzero(~converged)
                source[hard], converged[hard] = self._newton(
                    setpoint[hard], self.sources(setpoint[hard], no_load[hard]), tolerance_pu
                )
                sensed[hard] = source[hard] @ self.sensed_per_source.T
        probe = np.empty((len(source), len(self.probe_per_source)), complex)
        probe[:, self.ports.sense], probe[:, self._unsensed] = sensed, source @ self._unsensed_per_source.T
        return Flow(setpoint, source, probe), converged

    def _fixed_point(
        self, setpoint: Array, no_load: Array, start: Array | None, tolerance_pu: float
    ) -> tuple[Array, Array, Array]:
        """The sources, what loads and taps add to the sensed voltages, and whether each step converged.

        That drop is small, so single precision mostly serves for it, at twice the speed.
        """
        driven = slice(self.ports.n_loads + self.ports.n_taps)
        kind = np.complex64 if tolerance_pu > SINGLE_PRECISION_PU else complex
        wanted, idle = setpoint[:, driven].astype(kind), no_load.astype(kind)
        per_source = self.sensed_per_source[:, driven].T.astype(kind)
        drop = np.zeros_like(idle) if start is None else start[:, driven].astype(kind) @ per_source
        change = last = np.inf
        for _ in range(40):
            drawn = self.sources(wanted, idle + drop)
            moved, drop = drop, drawn @ per_source
            moved -= drop
            moved = np.abs(moved.view(moved.real.dtype))
            last, change = change, moved.max()
            # The error left is about the next change, which shrinks by the same ratio each time.
            rest = min(1.0, 2 * change / last) if np.isfinite(last) else 1.0
            if change * rest <= tolerance_pu:
                return np.hstack([drawn, setpoint[:, driven.stop :]]), drop, np.ones(len(drop), bool)
            if not np.isfinite(change):
                break
        if kind is not complex:
            return self._fixed_point(setpoint, no_load, start, SINGLE_PRECISION_PU)
        return np.hstack([drawn, setpoint[:, driven.stop :]]), drop, moved.max(axis=1) * rest <= tolerance_pu

    def _as_admittances(self, setpoint: Array, no_load: Array) -> Array:
        """The sources if each load were the admittance that it has at 1 pu. That is near the solution."""
        loads, source = self._port_ranges()[0], self.sources(setpoint, no_load)
        loop = np.eye(loads.stop) - self.sensed_per_source[loads, loads] * setpoint[:, None, loads].conj()
        source[:, loads] = setpoint[:, loads].conj() * np.linalg.solve(loop, no_load[:, loads, None])[..., 0]
        return source

    def _newton(self, setpoint: Array, source: Array, tolerance_pu: float) -> tuple[Array, Array]:
        """For heavily loaded steps, where the fixed point is slow or repels. `source` is changed in place."""
        converged = np.zeros(len(source), bool)
        failures = 0
        for step in range(len(source)):
            converged[step] = self._newton_of_one(
                setpoint[step : step + 1], source[step : step + 1], tolerance_pu
            )
            failures += not converged[step]
            if failures > 8 and 2 * failures > step:
                break
        return np.where(converged[:, None], source, 0), converged

    def _newton_of_one(self, setpoint: Array, source: Array, tolerance_pu: float) -> bool:
        last_pu = np.inf
        for iteration in range(20):
            sensed = source @ self.sensed_per_source.T
            mismatch = self.sources(setpoint, sensed) - source
            if not np.isfinite(mismatch).all():
                break
            change = np.linalg.solve(self._feedback(setpoint, sensed)[0][0], mismatch[0].view(float))
            source += change.view(complex)
            moved_pu = np.abs(self.sensed_per_source @ change.view(complex)).max()
            if moved_pu < max(tolerance_pu, 1e-9):
                return bool(np.abs(sensed[0, : self.ports.n_loads]).min(initial=1.0) > COLLAPSED_PU)
            if iteration > 3 and moved_pu > last_pu:  # without a solution it only wanders
                break
            last_pu = moved_pu
        return False

    def _port_ranges(self) -> tuple[slice, slice]:
        return slice(self.ports.n_loads), slice(self.ports.n_loads, self.ports.n_loads + self.ports.n_taps)

    def _feedback(self, setpoint: Array, sensed: Array) -> tuple[Array, Array, Array]:
        """A change dv of the sensed values moves the sources by plain dv + conjugate conj(dv).

        Returns the real matrix of 1 - (that loop) on interleaved real and imaginary parts, and both factors.
        """
        loads, taps = self._port_ranges()
        plain, conjugate = np.zeros((2, *setpoint.shape), complex)
        plain[:, taps] = setpoint[:, taps]
        conjugate[:, loads] = -np.conj(setpoint[:, loads] / sensed[:, loads] ** 2)
        direct = plain[..., None] * self.sensed_per_source
        mirrored = conjugate[..., None] * self.sensed_per_source.conj()
        n_points, n = setpoint.shape
        matrix = np.empty((n_points, n, 2, n), complex)
        matrix[:, :, 0], matrix[:, :, 1] = -(direct.conj() + mirrored), -1j * (direct.conj() - mirrored)
        return matrix.view(float).reshape(n_points, 2 * n, 2 * n) + np.eye(2 * n), plain, conjugate

    def predict(self, flow: Flow, inputs: Array) -> Array:
        outputs, role = self.problem.outputs, self.problem.role[: self.problem.n_outputs]
        a = flow.probe[:, outputs.a]
        predicted = np.abs(a)
        if (is_angle := role == Role.ANGLE).any():
            predicted[:, is_angle] = np.angle(a[:, is_angle])
        if (is_flow := role == Role.FLOW).any():
            power = outputs.scale[is_flow] * a[:, is_flow] * flow.probe[:, outputs.b[is_flow]].conj()
            predicted[:, is_flow] = power.real + (outputs.feed[is_flow] @ inputs.T).T
        return predicted

    def linearise(self, flow: Flow) -> Sensitivity:
        outputs, role = self.problem.outputs, self.problem.role[: self.problem.n_outputs]
        a, b = flow.probe[:, outputs.a], flow.probe[:, outputs.b]
        size = np.maximum(np.abs(a), 1e-150)
        by_a = np.where(role == Role.ANGLE, -1j / size, 1) * a.conj() / size
        by_a = np.where(role == Role.FLOW, outputs.scale * b.conj(), by_a)[..., None]
        by_b = (outputs.scale * a).conj()[..., None]

        def through_probes(matrix: Array) -> Array:
            direct = by_a * matrix[outputs.a]
            return direct + by_b * matrix[outputs.b] if outputs.scale.any() else direct

        sensed = flow.probe[:, self.ports.sense]
        matrix, plain, conjugate = self._feedback(flow.setpoint, sensed)
        direct = np.ascontiguousarray(through_probes(self.probe_per_source).conj()).view(float)
        adjoint = np.linalg.solve(matrix.swapaxes(1, 2), direct.swapaxes(1, 2)).swapaxes(1, 2)
        to_source = np.ascontiguousarray(adjoint).view(complex).conj()
        to_sensed = to_source * plain[:, None] + (to_source * conjugate[:, None]).conj()
        to_sites = through_probes(self.probe_per_site) + to_sensed @ self.probe_per_site[self.ports.sense]

        loads, taps = self._port_ranges()
        to_source[..., loads] = to_source[..., loads].conj() / sensed[:, None, loads]
        to_source[..., taps] *= sensed[:, None, taps]
        to_inputs = (self.ports.setpoint.T @ to_source.reshape(-1, sensed.shape[1]).T).T.real
        return Sensitivity(to_inputs.reshape(len(a), len(role), -1) + outputs.feed.toarray(), to_sites)


def _system_matrix(circuit: Circuit, impedances: Impedances) -> sparse.csc_array:
    """Rows: the current balance of each node, the voltage drop of each branch, the voltage of each supply."""
    grid, branches, k = circuit.grid, circuit.branches, circuit.k
    live = np.flatnonzero(circuit.branch_of_line >= 0)
    branch = circuit.branch_of_line[live]
    line_z = impedances.z_ohm[live] / grid.lines.ohm_per_pu[live, None, None]
    line_y = (np.reshape(impedances.charging_factor, (-1, 1, 1)) * circuit.line_y)[live]
    z = branches.z + impedances.added_z + sum_by(branch, line_z, len(branches))
    y = branches.y + sum_by(branch, line_y, len(branches))[:, None]

    nodes, (start, end) = np.arange(circuit.n_nodes), branches.ends.T
    current, turns = circuit.branch_block(np.arange(len(branches))), branches.turns
    supply, fed = circuit.supply_block(np.arange(len(grid.supply_node))), circuit.node[grid.supply_node]
    back, one = turns.conj().swapaxes(1, 2), np.eye(k, dtype=complex)
    blocks = [
        (nodes, nodes, circuit.shunt),
        (start, start, back @ y[:, 0] @ turns),
        (end, end, y[:, 1]),
        (start, current, back),
        (end, current, -branches.to_share[:, None, None] * one),
        (fed, supply, -one),
        (current, start, -turns),
        (current, end, one),
        (current, current, z),
        (supply, fed, one),
        (supply, supply, grid.supply_z),
    ]
    values = np.concatenate([np.broadcast_to(value, (len(row), k, k)) for row, _, value in blocks])
    block, i, j = np.nonzero(values)
    rows, columns = (np.concatenate([entry[axis] for entry in blocks])[block] * k for axis in (0, 1))
    size = circuit.n_blocks * k
    return sparse.csc_array((values[block, i, j], (rows + i, columns + j)), shape=(size, size))
