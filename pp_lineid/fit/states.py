"""What the fit carries from pass to pass: each step's inputs, and what it has learnt about the noise."""

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.fit.network import Impedances, Network
from pp_lineid.fit.problem import SPREAD_WHEN_FREE, Problem, Role

TURNING_RAD = 0.3  # a common angle beyond this is not the supply's recorded one


class States:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        n_steps, n_channels = problem.value.shape
        self.noise_scale = np.ones(n_channels)
        self.extra_variance = np.zeros(n_channels)  # of the supply and tap inputs that are free
        self.step_scale: Array | None = None  # by step and channel, for losses other than the square
        self.errors: Array | None = None  # likewise: the fitted noise, from which such a loss sets that scale
        self.outlier = np.zeros((n_steps, n_channels), bool)
        self.sources = np.zeros((n_steps, len(problem.ports.sense)), complex)  # to start the next load flow
        self.has_sources = np.zeros(n_steps, bool)
        self.is_additive = problem.has_role(Role.ANGLE) | (problem.role >= Role.SUPPLY)
        self.is_power = problem.has_role(Role.POWER, Role.GUESSED_POWER)[problem.n_outputs :]
        sample = np.sort(np.abs(problem.value[:: n_steps // 500 + 1]), axis=0)
        self.high_value = sample[int(0.95 * len(sample))]
        self.least_noise_pu = np.sqrt(problem.variance[:, problem.role <= Role.ANGLE].min())
        self.always_free = problem.starts_free.copy()
        self._start_supplies()
        self.inputs = problem.value[:, problem.n_outputs :].copy()
        self.free(self.always_free)

    def _start_supplies(self) -> None:
        """Move each supply to what the meters see, so that the first linearisation is near the truth."""
        problem, m = self.problem, self.problem.n_outputs
        network = Network(problem, Impedances(problem.circuit.grid.lines.z_ohm))
        per_source = network.probe_per_source[problem.outputs.a]
        idle = network.setpoints(np.where(self.is_power, 0.0, problem.value[:1, m:]))
        no_load = per_source @ idle[0]
        self.start_factor = self._start_factor(network, idle, no_load)
        reach = np.abs(per_source[:, problem.ports.n_loads + problem.ports.n_taps :])
        reach = reach.reshape(m, -1, problem.circuit.k).sum(axis=2) * (problem.role[:m, None] == Role.VOLTAGE)
        total = ~problem.unread[:, :m] @ reach
        seen = problem.value[:, :m] @ (reach / np.maximum(np.abs(no_load), 1e-3)[:, None])
        ratio = np.divide(seen, total, out=np.ones_like(total), where=total > 1e-6)
        problem.value[:, problem.role == Role.SUPPLY] *= ratio

        # Real PMUs see the whole grid turn against their clock. Only their differences count then.
        if len(angles := np.flatnonzero(problem.role == Role.ANGLE)):
            turned = np.exp(1j * problem.value[:, angles]) * no_load[angles].conj()
            reference = np.angle(np.sum(turned * ~problem.unread[:, angles], axis=1))
            if np.abs(reference).max() > TURNING_RAD:
                problem.value[:, angles] -= reference[:, None]
                self.always_free |= problem.role == Role.SUPPLY_ANGLE

    def _start_factor(self, network: Network, idle: Array, no_load: Array) -> float:
        """Below 1 if the record predicts far larger differences between the voltages than are read."""
        problem, m = self.problem, self.problem.n_outputs
        steps, voltages = slice(None, None, len(problem.value) // 60 + 1), np.flatnonzero(problem.role == Role.VOLTAGE)
        setpoint = network.setpoints(problem.value[steps, m:] * self.is_power)
        sources = network.sources(setpoint, idle @ network.sensed_per_source.T)
        drop = (sources @ network.probe_per_source[problem.outputs.a[voltages]].T / no_load[voltages]).real
        read = problem.value[steps, voltages] / np.abs(no_load[voltages])
        predicted, seen = (
            np.ma.masked_array(values, problem.unread[steps, voltages]).var(axis=1).mean() for values in (drop, read)
        )
        return float(np.sqrt(seen / predicted)) if 0 < 9 * seen < predicted else 1.0

    def free(self, channels: Array, widest: float = np.inf) -> None:
        widest = min(widest, max(0.1, 1e4 * self.least_noise_pu))  # beyond, rounding would swamp the state
        spread = [min(SPREAD_WHEN_FREE[role], widest) for role in self.problem.role[channels]]
        self.extra_variance[channels] = np.square(spread)

    def hold(self, channels: Array) -> None:
        """What is left of their movement is its mean, which the channel's gain takes over."""
        self.extra_variance[channels] = 0.0
        held = channels[self.problem.n_outputs :]
        self.inputs[:, held] = self.inputs[:, held].mean(axis=0)

    def forget(self, steps: Array | slice) -> None:
        self.inputs[steps] = self.problem.value[steps, self.problem.n_outputs :]
        self.has_sources[steps] = False

    @property
    def is_unknown(self) -> Array:
        """The free inputs of which nothing is expected: their prior is centred wherever they are."""
        return (self.extra_variance > 0) & (self.problem.role != Role.UNBALANCE)

    def variance(self, steps: Array) -> Array:
        scale = np.where(self.problem.unread[steps], 1.0, self.noise_scale)
        if self.step_scale is not None:
            scale *= self.step_scale[steps]
        return self.problem.variance[steps] * scale + self.extra_variance
