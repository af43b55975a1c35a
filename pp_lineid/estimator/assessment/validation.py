"""How well impedances predict the voltages at steps that had no part in their fit.

With both misfits whitened alike, the estimate saves |b|² - |a|² of chi-square. Were the record right, b would
be pure noise and d = b - a independent of it, so that the saving would scatter by 2 |d| around -|d|².
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.contracts import Task, Validation
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.calibration.warm_start import carried_over
from pp_lineid.estimator.model.network import Impedances, Network
from pp_lineid.estimator.model.noise import Noise
from pp_lineid.estimator.model.problem import Problem, Role
from pp_lineid.estimator.model.start import started
from pp_lineid.estimator.model.unknowns import Model
from pp_lineid.estimator.model.wiring import wire
from pp_lineid.estimator.solver.misfit import Misfit, measure, settle
from pp_lineid.estimator.solver.posterior import Prior, Quadratic, most_probable
from pp_lineid.estimator.solver.states import States
from pp_lineid.estimator.solver.steps import Batches, make_batches
from pp_lineid.estimator.solver.weighting import times

FLOW_TOLERANCE = 0.01  # of the least noise: errors are only reported here, and not differentiated


class Guess(NamedTuple):
    """A grid and its meters' fixed errors, to be tested."""

    network: Network
    gains: Array


def cross_validate(
    fit: Fit, is_unseen: Array | None = None, refit: Callable[[Array, int], Array] | None = None
) -> Validation:
    """Each fold is predicted by the fit of the others, which their normal equations give without a new pass.

    `is_unseen` marks the steps that no repair saw. `refit` takes that solution on to another loss, without
    its fold. The record gets fixed meter errors of its own, so that the estimate has no unfair start.
    """
    model, sums, whole, n_folds = fit.model, fit.sums, fit.quadratic, len(fit.sums.normal)
    without_lines, tempered = fit.prior.with_std(model.blocks.lines, 0.0), fit.noise.overdispersion
    errors = _Errors(fit.states, replace(fit.noise, guess_factor=1.0))
    for fold in range(n_folds):
        own = Quadratic(whole.at, sums.normal[fold], sums.gradient[fold]).tempered(-tempered)
        others = whole.plus(own) if n_folds > 1 else whole
        as_recorded = most_probable(others, without_lines, fit.x)
        x = most_probable(others, fit.prior, fit.x, model.limits)
        x = refit(x, fold) if refit and n_folds > 1 else x
        impedances = model.parameters.impedances(as_recorded)._replace(
            z_ohm=model.problem.circuit.grid.lines.z_ohm
        )
        before = Guess(Network(model.problem, impedances), as_recorded[model.blocks.gains])
        after = Guess(Network(model.problem, model.parameters.impedances(x)), x[model.blocks.gains])
        errors.add(before, after, fit.objective.batches.within_fold(fold, len(model.problem.value)))
    return errors.validation(n_folds > 1, is_unseen, tempered)


def validate(task: Task, z_ohm: Array, is_held_out: bool) -> Validation:
    """For impedances from any source, on all steps of the task."""
    problem = started(wire(task.grid, task.readings.without_empty_channels()))[0]
    gains = np.zeros(len(problem.role))
    return _compare(Noise.as_stated(problem), gains, task.grid.lines.z_ohm, z_ohm, is_held_out)


def validate_like(fit: Fit, model: Model, z_ohm: Array) -> Validation:
    """On another model of the same readings, with the fit's noise and fixed errors."""
    x, noise = _carried(fit, model)
    return _compare(noise, x[model.blocks.gains], model.problem.circuit.grid.lines.z_ohm, z_ohm, True)


def cost_by_step(model: Model, fit: Fit) -> Array:
    """The chi-square of other steps under a fit; inf without a load flow."""
    (x, noise), states = _carried(fit, model), States(model.problem)
    network, gains, batches = model.network(x), x[model.blocks.gains], _batches(model.problem)
    settle(states, noise, network, gains, batches)
    cost = np.full(len(model.problem.value), np.inf)
    for steps in batches.blocks:
        if found := measure(states, noise, network, gains, steps, batches.is_shared):
            cost[found.steps] = np.sum(found.whitened**2, axis=1)
    return cost


def _carried(fit: Fit, model: Model) -> tuple[Array, Noise]:
    parameters, n_channels = model.parameters, len(model.problem.role)
    prior = Prior(
        np.append(parameters.prior_std, np.ones(n_channels)),
        np.append(parameters.is_factor, np.zeros(n_channels, bool)),
    )
    return carried_over(fit, model, prior, Noise.as_stated(model.problem))[:2]


def _batches(problem: Problem) -> Batches:
    return make_batches(problem, is_shared=Role.CURRENT not in problem.role, is_folded=False)


def _compare(noise: Noise, gains: Array, recorded_ohm: Array, z_ohm: Array, is_held_out: bool) -> Validation:
    problem = noise.problem
    before, after = (Guess(Network(problem, Impedances(own_ohm)), gains) for own_ohm in (recorded_ohm, z_ohm))
    states, batches = States(problem), _batches(problem)
    for _ in range(2):
        settle(states, noise, after.network, gains, batches)
    errors = _Errors(states, noise)
    errors.add(before, after, batches)
    return errors.validation(is_held_out)


def merge_validations(parts: list[Validation]) -> Validation:
    """Of the zones of one grid, without the meters that only stand in for a zone, or of its folds."""
    channels = list(
        dict.fromkeys(channel for part in parts for channel in part.channels if channel.element >= 0)
    )
    time, column_of = (
        parts[0].time.append([part.time for part in parts[1:]]).unique().sort_values(),
        {c: n for n, c in enumerate(channels)},
    )
    before, after = np.full((2, len(time), len(channels)), np.nan, np.float32)
    for part in parts:
        real = [n for n, channel in enumerate(part.channels) if channel.element >= 0]
        cells = np.ix_(time.get_indexer(part.time), [column_of[part.channels[n]] for n in real])
        before[cells], after[cells] = part.before[:, real], part.after[:, real]
    return Validation(
        time,
        tuple(channels),
        before,
        after,
        sum(part.objective_before for part in parts),
        sum(part.objective_after for part in parts),
        all(part.is_held_out for part in parts),
        sum(part.gain for part in parts),
        sum(part.gain_variance for part in parts),
    )


class _Errors:
    """The load flow takes metered powers as read. What is unknown (the supply, a gap) is fitted by step."""

    def __init__(self, states: States, noise: Noise) -> None:
        self.states, self.noise, self.problem = states, noise, states.problem
        self.voltages, n_steps = np.flatnonzero(self.problem.role == Role.VOLTAGE), len(states.inputs)
        self.error = np.full((2, n_steps, len(self.voltages)), np.nan, np.float32)  # before and after
        self.objective = np.zeros((2, n_steps))
        self.gain, self.difference, self.degrees = np.zeros((3, n_steps))

    def add(self, before: Guess, after: Guess, batches: Batches) -> None:
        for steps in batches.blocks:
            self.error[:, steps] = self.objective[:, steps] = np.inf
            new, old = (
                measure(self.states, self.noise, *guess, steps, batches.is_shared, tolerance=FLOW_TOLERANCE)
                for guess in (after, before)
            )
            for side, found in enumerate((old, new)):
                if found:
                    self._add_errors(side, found)
            if old and new:
                self._add_gain(old, new)

    def _add_errors(self, side: int, found: Misfit) -> None:
        problem, m, error = self.problem, self.problem.n_outputs, found.error
        is_read = problem.is_reading & ~problem.unread[found.steps] & ~self.states.outlier[found.steps]
        to_inputs = found.sensitivity.to_inputs[:, self.voltages]
        as_read = error[:, self.voltages] - times(error[:, m:] * is_read[:, m:], to_inputs.swapaxes(1, 2))
        self.error[side, found.steps] = np.where(is_read[:, self.voltages], as_read, np.nan)
        self.objective[side, found.steps] = np.einsum("tm,tm->t", found.whitened, found.whitened)

    def _add_gain(self, old: Misfit, new: Misfit) -> None:
        misfit, m = np.zeros_like(new.misfit), self.problem.n_outputs
        misfit[:, :m] = new.of_outputs
        misfit[np.isin(new.steps, old.steps), :m] = old.of_outputs[np.isin(old.steps, new.steps)]
        whitened = new.weighting.weigh(misfit)[0]
        self.gain[new.steps] = np.sum(whitened**2 - new.whitened**2, axis=1)
        self.difference[new.steps] = np.sum((whitened - new.whitened) ** 2, axis=1)
        self.degrees[new.steps] = (new.weighting.leverage * new.weighting.variance) @ (
            self.problem.role < Role.SUPPLY
        )

    def validation(
        self, is_held_out: bool, is_unseen: Array | None = None, overdispersion: float = 1.0
    ) -> Validation:
        # A few steps that either cannot solve are bad data, and say nothing about the other.
        solved = np.isfinite(self.objective.sum(axis=0))
        counts = solved | (solved.mean() < 0.9)
        self.error[:, ~counts] = np.nan
        before, after = self.objective[:, counts].sum(axis=1)
        tested = solved if is_unseen is None else solved & is_unseen
        noise_level = self.objective[1, tested].sum() / max(self.degrees[tested].sum(), 1e-9)
        gain = (
            float(self.gain[tested].sum())
            if np.isfinite(before + after)
            else np.inf
            if np.isfinite(after)
            else -np.inf
        )
        return Validation(
            self.problem.readings.time,
            tuple(self.problem.label(position) for position in self.voltages),
            self.error[0],
            self.error[1],
            float(before),
            float(after),
            is_held_out,
            gain / overdispersion,
            4 * noise_level * float(self.difference[tested].sum()) / overdispersion,
        )
