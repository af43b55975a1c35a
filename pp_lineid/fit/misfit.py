"""How far the readings of one block of steps are from the model, once each step's state is fitted."""

from dataclasses import dataclass

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.fit.network import Flow, Impedances, Network, Sensitivity
from pp_lineid.fit.problem import SPREAD_WHEN_FREE, Problem, Role
from pp_lineid.fit.weighting import Weighting

OUTLIER_SIGMAS = 5.5
MOST_OUTLIERS_A_STEP = 8
FARTHEST_PU = 0.35  # that a supply or a tap may stray, at steps whose readings hardly see it
TRUSTED_SIGMAS = 5.0  # a step that fits worse than this keeps its metered powers as they were read


class Diverged(Exception):
    """The load flow has no solution at these impedances, for more than a few steps."""


class States:
    """What the fit carries from pass to pass: each step's inputs, and what it has learnt about the noise."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        n_steps, n_channels = problem.value.shape
        self.noise_scale = np.ones(n_channels)
        self.extra_variance = np.zeros(n_channels)
        self.step_scale: Array | None = None  # by step and channel, for losses other than the square
        self.errors: Array | None = None  # likewise: the fitted noise, from which such a loss sets that scale
        self.outlier = np.zeros((n_steps, n_channels), bool)
        self.inputs = problem.value[:, problem.n_outputs :].copy()
        self.sources = np.zeros((n_steps, len(problem.ports.sense)), complex)  # to start the next load flow
        self.has_sources = np.zeros(n_steps, bool)
        self.is_additive = problem.has_role(Role.ANGLE) | (problem.role >= Role.SUPPLY)
        self.is_power = problem.has_role(Role.POWER, Role.GUESSED_POWER)[problem.n_outputs :]
        self.free(np.flatnonzero(problem.starts_free))

    def start_supplies(self, record: Impedances) -> None:
        """Move each supply to what the meters see, so that the first linearisation is near the truth."""
        problem, m = self.problem, self.problem.n_outputs
        network = Network(problem, record)
        idle = np.where(self.is_power, 0.0, self.inputs[0])[None]
        no_load = network.setpoints(idle) @ network.probe_per_source[problem.outputs.a].T
        n_driven = problem.ports.n_loads + problem.ports.n_taps
        reach = np.abs(network.probe_per_source[problem.outputs.a, n_driven :: problem.circuit.k])
        is_voltage, read = problem.has_role(Role.VOLTAGE)[:m], ~problem.unread[:, :m]
        for supply, position in enumerate(np.flatnonzero(problem.role == Role.SUPPLY)):
            share = is_voltage * reach[:, supply]
            total = read @ share
            seen = problem.value[:, :m] @ np.divide(share, np.abs(no_load[0]), out=share * 0, where=share > 0)
            problem.value[:, position] *= np.divide(seen, total, out=np.ones_like(total), where=total > 1e-6)
            self.inputs[:, position - m] = problem.value[:, position]
        if (is_angle := problem.has_role(Role.ANGLE)[:m]).any():
            self._remove_reference_angle(np.flatnonzero(is_angle), no_load[0])

    def _remove_reference_angle(self, columns: Array, no_load: Array) -> None:
        """Real PMUs see the whole grid turn against their clock. Only their differences count then."""
        problem = self.problem
        turned = (
            np.exp(1j * problem.value[:, columns]) * no_load[columns].conj() * ~problem.unread[:, columns]
        )
        reference = np.angle(turned.sum(axis=1))
        if np.abs(reference).max() > 0.3:
            problem.value[:, columns] -= reference[:, None]
            self.free(np.flatnonzero(problem.role == Role.SUPPLY_ANGLE))

    def free(self, channels: Array) -> None:
        noise_pu = np.sqrt(self.problem.variance[:, self.problem.role == Role.VOLTAGE].min())
        widest = max(0.1, 1e4 * noise_pu)  # beyond which rounding would swamp the state
        spread = [min(SPREAD_WHEN_FREE[role], widest) for role in self.problem.role[channels]]
        self.extra_variance[channels] = np.square(spread)

    @property
    def is_unknown(self) -> Array:
        """The free inputs of which nothing is expected: their prior is centred wherever they are."""
        return (self.extra_variance > 0) & (self.problem.role != Role.UNBALANCE)

    def variance(self, steps: Array) -> Array:
        scale = np.where(self.problem.unread[steps], 1.0, self.noise_scale)
        if self.step_scale is not None:
            scale *= self.step_scale[steps]
        return self.problem.variance[steps] * scale + self.extra_variance


@dataclass
class Misfit:
    """Arrays are by step, for the steps of a block whose load flow converged."""

    steps: Array
    flow: Flow
    sensitivity: Sensitivity
    weighting: Weighting
    predicted: Array  # by output
    misfit: Array  # by channel: the reading, less its meter's fixed error, less the prediction or the state
    whitened: Array
    score: Array

    @property
    def error(self) -> Array:
        """The best estimate of each channel's noise."""
        return self.weighting.variance * self.score


def measure(
    states: States,
    network: Network,
    gains: Array,
    steps: Array,
    inputs: Array,
    is_shared: bool,
    find_outliers: bool,
) -> Misfit | None:
    """Linearise at `inputs`. Outliers are searched anew, or else those found before are left out."""
    problem, m = states.problem, states.problem.n_outputs
    variance = states.variance(steps)
    tolerance_pu = 1e-3 * np.sqrt(variance[:, :m][:, problem.role[:m] <= Role.ANGLE].min(initial=1e-4))
    start = states.sources[steps] if states.has_sources[steps].all() else None
    flow, solved = network.solve(inputs, max(tolerance_pu, 1e-12), start)
    if not solved.all():
        if not solved.any():
            return None
        flow, steps, inputs, variance = flow.at(solved), steps[solved], inputs[solved], variance[solved]

    predicted = network.predict(flow, inputs)
    corrected = (
        problem.value[steps] * np.where(states.is_additive, 1.0, 1 - gains) - gains * states.is_additive
    )
    misfit = corrected - np.hstack([predicted, inputs])
    misfit[:, states.is_unknown] = 0.0
    if (is_angle := problem.role == Role.ANGLE).any():
        misfit[:, is_angle] = (misfit[:, is_angle] + np.pi) % (2 * np.pi) - np.pi
    misfit[:, :m][problem.unread[steps, :m]] = 0.0
    sensitivity = network.linearise(flow.mean() if is_shared else flow)

    outlier = np.zeros(misfit.shape, bool) if find_outliers else states.outlier[steps]
    checked = problem.is_reading & ~problem.unread[steps]
    for _ in range(MOST_OUTLIERS_A_STEP + 1):
        if outlier.any():
            misfit[:, :m][outlier[:, :m]] = 0.0
            variance[outlier] = np.inf
        weighting = Weighting(sensitivity.to_inputs, variance, is_shared and states.step_scale is None)
        whitened, score = weighting.weigh(misfit)
        states.outlier[steps] = outlier
        if not find_outliers or not _add_outliers(outlier, score, weighting, checked, m):
            break
    return Misfit(steps, flow, sensitivity, weighting, predicted, misfit, whitened, score)


def _add_outliers(outlier: Array, score: Array, weighting: Weighting, checked: Array, n_outputs: int) -> bool:
    """Mark the worst reading of each step, since one bad reading makes its neighbours look bad too."""
    checked = checked & ~outlier & (weighting.leverage * weighting.variance > 1e-9)
    squared = np.divide(score**2, weighting.leverage, out=np.zeros_like(score), where=checked)
    suspect = np.flatnonzero(squared.max(axis=0) > OUTLIER_SIGMAS**2)
    if not len(suspect):
        return False
    # A channel that fits badly at most steps has another fault, or the model is still far off.
    peers = squared[:, suspect] if len(score) >= 12 else squared[checked][:, None]
    squared, usual = squared[:, suspect], np.maximum(np.median(peers, axis=0) / 0.455, 1.0)
    # A wrong power and a wrong voltage at the end of a line look alike, and the voltage is cheaper to lose.
    rank = np.where(squared > OUTLIER_SIGMAS**2 * usual, squared * np.where(suspect < n_outputs, 1.0, 0.9), 0)
    steps = np.flatnonzero(rank.any(axis=1))
    outlier[steps, suspect[rank[steps].argmax(axis=1)]] = True
    return bool(len(steps))


def update_states(states: States, found: Misfit, is_shared: bool) -> Array:
    """Store each step's fitted inputs, and return those at which to differentiate by the impedances.

    The two differ for a power that was not read. Its fitted value absorbs the very voltage errors that the
    impedances should explain, so the derivative takes only what is expected and what flow meters add.
    """
    problem, m, steps = states.problem, states.problem.n_outputs, found.steps
    read = states.inputs[steps] + found.misfit[:, m:]
    fitted = read - found.error[:, m:]
    recorded = problem.value[steps, m:][:, ~states.is_power]
    fitted[:, ~states.is_power] = np.clip(
        fitted[:, ~states.is_power], recorded - FARTHEST_PU, recorded + FARTHEST_PU
    )
    outlier = states.outlier[steps, m:]
    unknown = states.is_power & (problem.unread[steps, m:] | outlier)
    expected = np.where(outlier, np.median(read, axis=0), read) if outlier.any() else read
    flows = np.flatnonzero(problem.has_role(Role.FLOW, Role.CURRENT))
    if len(flows) and unknown.any():
        channels = np.concatenate([flows, np.arange(m, len(problem.role))])
        variance = found.weighting.variance[:, channels]
        by_flows = Weighting(
            found.sensitivity.to_inputs[:, flows], variance, is_shared and states.step_scale is None
        )
        expected = read - (by_flows.variance * by_flows.weigh(found.misfit[:, channels])[1])[:, len(flows) :]
    is_trusted = np.einsum("tm,tm->t", found.whitened, found.whitened) < TRUSTED_SIGMAS**2 * m
    if not is_trusted.all():
        fitted = np.where(is_trusted[:, None] | ~states.is_power, fitted, np.where(unknown, expected, read))
    states.inputs[steps] = fitted
    if states.errors is not None:
        states.errors[steps] = found.error
    states.sources[steps], states.has_sources[steps] = found.flow.source, True
    return np.where(unknown, expected, fitted)
