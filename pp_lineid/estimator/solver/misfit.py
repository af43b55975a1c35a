"""How far the readings of one block of steps are from the model, once each step's state is fitted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.network import Flow, Network, Sensitivity
from pp_lineid.estimator.model.noise import Noise
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.solver.outliers import Outliers, leave_out, search_outliers
from pp_lineid.estimator.solver.states import States
from pp_lineid.estimator.solver.steps import Batches
from pp_lineid.estimator.solver.weighting import Weighting, times

FLOW_TOLERANCE, NOTABLE_LAG = 1e-3, 0.3  # as shares of the least noise
MOST_CATCH_UPS = 2
FARTHEST_PU = 0.35  # that a supply or a tap may stray, at steps whose readings hardly see it
TRUSTED_SIGMAS = 5.0  # a step that fits worse than this keeps its metered powers as they were read


@dataclass
class Misfit:
    """Arrays are by step, for the steps of a block whose load flow converged."""

    steps: Array
    inputs: Array  # at which the flow was solved
    flow: Flow
    sensitivity: Sensitivity
    weighting: Weighting
    predicted: Array  # by output
    misfit: Array  # by channel: the reading, less its meter's fixed error, less the prediction or the state
    whitened: Array
    score: Array

    @cached_property
    def error(self) -> Array:
        """The best estimate of each channel's noise."""
        return self.weighting.variance * self.score

    @property
    def of_outputs(self) -> Array:
        """Their misfit, if the inputs were as read or expected."""
        m = self.predicted.shape[1]
        return self.misfit[:, :m] - times(self.misfit[:, m:], self.sensitivity.to_inputs.swapaxes(1, 2))


def measure(
    states: States,
    noise: Noise,
    network: Network,
    gains: Array,
    steps: Array,
    is_shared: bool,
    search: Outliers = Outliers.KNOWN,
    tolerance: float = FLOW_TOLERANCE,
) -> Misfit | None:
    """Linearise at the steps' present inputs. None if no step has a load flow."""
    problem, m, inputs = states.problem, states.problem.n_outputs, states.inputs[steps]
    start = states.sources[steps] if states.has_sources[steps].all() else None
    flow, solved = network.solve(inputs, max(tolerance * noise.least_pu, 1e-12), start)
    if not solved.all():
        states.forget(steps[~solved])
        if not solved.any():
            return None
        flow, steps, inputs = flow.at(solved), steps[solved], inputs[solved]

    predicted, value, unread = network.predict(flow, inputs), problem.value[steps], problem.unread[steps]
    misfit = value * np.where(problem.is_additive, 1.0, 1 - gains)
    misfit[:, problem.is_additive] -= gains[problem.is_additive]
    misfit[:, :m] -= predicted
    misfit[:, m:] -= inputs
    misfit[:, noise.is_unknown] = 0.0
    if (is_angle := problem.role == Role.ANGLE).any():
        misfit[:, is_angle] = _wrapped(misfit[:, is_angle])
    misfit[:, :m][unread[:, :m]] = 0.0
    sensitivity, variance = network.linearise(flow.mean() if is_shared else flow), noise.variance(steps)

    if search is Outliers.KNOWN and (outlier := states.outlier[steps]).any():
        leave_out(problem, value, np.nonzero(outlier), misfit, variance)
    weighting = Weighting(sensitivity.to_inputs, variance, is_shared and noise.step_scale is None)
    whitened, score = weighting.weigh(misfit)
    if search is not Outliers.KNOWN:
        outlier = states.outlier[steps] = search_outliers(
            problem, steps, misfit, variance, weighting, score, search
        )
        if outlier.any():
            weighting = weighting.under(variance)
            whitened, score = weighting.weigh(misfit)
    return Misfit(steps, inputs, flow, sensitivity, weighting, predicted, misfit, whitened, score)


def _wrapped(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def caught_up(found: Misfit, states: States, noise: Noise, network: Network) -> Misfit:
    """With the load flow at the supply's and the unread powers' new values.

    A shared linearisation is a few per cent off at each step. Times the states' lag, that would be a misfit
    which follows the load, and the next step would overshoot to mend it.
    """
    problem, m, steps = states.problem, states.problem.n_outputs, found.steps
    is_gap = problem.unread[steps] | states.outlier[steps]
    is_loose = ~problem.is_power | is_gap[:, m:] | problem.is_expected[m:]
    voltages = problem.role[:m] == Role.VOLTAGE
    for _ in range(MOST_CATCH_UPS):
        move = (found.misfit[:, m:] - found.error[:, m:]) * is_loose
        effect_pu = np.sqrt(np.mean((move @ found.sensitivity.to_inputs[0, voltages][::8].T) ** 2))
        if not NOTABLE_LAG * noise.least_pu < effect_pu < FARTHEST_PU / 3:
            break
        inputs = found.inputs + move
        flow, solved = network.solve(inputs, max(FLOW_TOLERANCE * noise.least_pu, 1e-12), found.flow.source)
        if not solved.all():
            break
        predicted = network.predict(flow, inputs)
        change = predicted - found.predicted
        change[:, problem.role[:m] == Role.ANGLE] = _wrapped(change[:, problem.role[:m] == Role.ANGLE])
        misfit = found.misfit - np.hstack([change * ~is_gap[:, :m], move * ~noise.is_unknown[m:]])
        weighting = found.weighting
        found = Misfit(
            steps, inputs, flow, found.sensitivity, weighting, predicted, misfit, *weighting.weigh(misfit)
        )
    return found


def settle(states: States, noise: Noise, network: Network, gains: Array, batches: Batches) -> None:
    """Fit the steps' states alone, once."""
    for steps in batches.blocks:
        if found := measure(states, noise, network, gains, steps, batches.is_shared):
            update_states(states, found)


def update_states(states: States, found: Misfit) -> Array:
    """Store each step's fitted inputs, and return those at which to differentiate by the impedances.

    The two differ for a power that is only expected. Its fitted value absorbs the very voltage errors that
    the impedances should explain, so the derivative takes only what is expected and what flow meters add.
    """
    problem, m, steps = states.problem, states.problem.n_outputs, found.steps
    read = found.inputs + found.misfit[:, m:]
    fitted = read - found.error[:, m:]
    recorded = problem.value[np.ix_(steps, m + np.flatnonzero(~problem.is_power))]
    fitted[:, ~problem.is_power] = np.clip(
        fitted[:, ~problem.is_power], recorded - FARTHEST_PU, recorded + FARTHEST_PU
    )
    outlier = states.outlier[steps, m:]
    unknown = (
        problem.is_power
        & (problem.unread[steps, m:] | outlier | problem.is_expected[m:])
        & ~problem.is_free[m:]
    )
    expected = np.where(outlier, np.median(read, axis=0), read) if outlier.any() else read
    flows = np.flatnonzero(problem.has_role(Role.FLOW, Role.CURRENT))
    if len(flows) and unknown.any():
        channels = np.concatenate([flows, np.arange(m, len(problem.role))])
        variance = found.weighting.variance[:, channels] * (problem.role[channels] < Role.SUPPLY)
        by_flows = Weighting(found.sensitivity.to_inputs[:, flows], variance, found.weighting.is_shared)
        expected = read - (by_flows.variance * by_flows.weigh(found.misfit[:, channels])[1])[:, len(flows) :]
    is_trusted = np.einsum("tm,tm->t", found.whitened, found.whitened) < TRUSTED_SIGMAS**2 * m
    if not is_trusted.all():
        fitted = np.where(is_trusted[:, None] | ~problem.is_power, fitted, np.where(unknown, expected, read))
    states.inputs[steps] = fitted
    states.sources[steps], states.has_sources[steps] = found.flow.source, True
    return np.where(unknown, expected, fitted)
