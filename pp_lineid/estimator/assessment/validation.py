"""How well impedances predict the voltages at steps that had no part in their fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.loop import Fit
from pp_lineid.estimator.model.network import Impedances, Network
from pp_lineid.estimator.model.problem import Problem, Role
from pp_lineid.estimator.solver.misfit import measure, settle
from pp_lineid.estimator.solver.normal import Quadratic
from pp_lineid.estimator.solver.posterior import most_probable
from pp_lineid.estimator.solver.states import States
from pp_lineid.estimator.solver.steps import make_blocks, within_fold
from pp_lineid.estimator.solver.weighting import times
from pp_lineid.readings.model import Channel


@dataclass(frozen=True)
class Validation:
    """Reading less load flow, in pu by step and voltage channel: NaN for none, inf if the load flow fails."""

    time: pd.Index
    channels: tuple[Channel, ...]
    before: Array
    after: Array
    # The state estimator's objective: the sum of squared residuals over variances.
    objective_before: float
    objective_after: float
    is_held_out: bool


def cross_validate(fit: Fit, refit: Callable[[Fit, int], object] | None = None) -> Validation:
    """Each fold is predicted by the fit of the others, which their normal equations give without a new pass.

    An objective other than least squares needs passes: `refit` then moves `fit.x` without the one fold that
    is tested. The record gets fixed meter errors of its own, so that the estimate has no unfair start.
    """
    sums, whole, n_folds = fit.sums, fit.quadratic, len(fit.sums.normal)
    doubt = fit.parameters.impedances(fit.x).doubt
    record = Network(fit.problem, Impedances(fit.problem.circuit.grid.lines.z_ohm, doubt=doubt))
    without_lines = fit.prior.with_std(slice(fit.parameters.n_groups * fit.parameters.per_group), 0.0)
    before, after = _Errors(fit.states, fit.is_shared), _Errors(fit.states, fit.is_shared)
    for fold in range(n_folds) if refit is None else [n_folds // 2]:
        others = Quadratic(whole.at, whole.normal - sums.normal[fold], whole.gradient - sums.gradient[fold])
        others = others if n_folds > 1 else whole
        blocks = within_fold(fit.blocks, fold, len(fit.problem.value))
        before.add(record, most_probable(others, without_lines, fit.x)[fit.gains], blocks)
        if refit is not None:
            refit(fit, fold if n_folds > 1 else -1)
        x = fit.x if refit else most_probable(others, fit.prior, fit.x, fit.settings.limits)
        after.add(Network(fit.problem, fit.parameters.impedances(x)), x[fit.gains], blocks)
    return _validation(before, after, is_held_out=n_folds > 1)


def merge_validations(parts: list[Validation]) -> Validation:
    """Of the zones of one grid, without the meters that only stand in for a zone."""
    channels = [channel for part in parts for channel in part.channels]
    real = [n for n, channel in enumerate(channels) if channel.element >= 0]
    return Validation(
        parts[0].time,
        tuple(channels[n] for n in real),
        np.hstack([part.before for part in parts])[:, real],
        np.hstack([part.after for part in parts])[:, real],
        sum(part.objective_before for part in parts),
        sum(part.objective_after for part in parts),
        parts[0].is_held_out,
    )


def validate(problem: Problem, z_ohm: Array, is_held_out: bool) -> Validation:
    """For impedances from any source, on all steps of `problem`."""
    is_shared, gains = Role.CURRENT not in problem.role, np.zeros(len(problem.role))
    states, blocks, both = States(problem), make_blocks(problem, is_shared), []
    for impedances in (Impedances(problem.circuit.grid.lines.z_ohm), Impedances(z_ohm)):
        network = Network(problem, impedances)
        states.forget(slice(None))
        settle(states, network, gains, 2 * blocks, is_shared)
        both.append(_Errors(states, is_shared))
        both[-1].add(network, gains, blocks)
    return _validation(both[0], both[1], is_held_out)


class _Errors:
    """The load flow takes metered powers as read. What is unknown (the supply, a gap) is fitted by step."""

    def __init__(self, states: States, is_shared: bool) -> None:
        self.states, self.is_shared = states, is_shared
        self.voltages = np.flatnonzero(states.problem.role == Role.VOLTAGE)
        self.error = np.full((len(states.inputs), len(self.voltages)), np.nan, np.float32)
        self.objective = np.zeros(len(states.inputs))

    def add(self, network: Network, gains: Array, blocks: list[Array]) -> None:
        states, problem, m = self.states, self.states.problem, self.states.problem.n_outputs
        for steps in blocks:
            self.error[steps] = self.objective[steps] = np.inf
            if found := measure(states, network, gains, steps, self.is_shared):
                is_read = problem.is_reading & ~problem.unread[found.steps] & ~states.outlier[found.steps]
                error, to_inputs = found.error, found.sensitivity.to_inputs[:, self.voltages]
                as_read = error[:, self.voltages] - times(
                    error[:, m:] * is_read[:, m:], to_inputs.swapaxes(1, 2)
                )
                self.error[found.steps] = np.where(is_read[:, self.voltages], as_read, np.nan)
                self.objective[found.steps] = np.einsum("tm,tm->t", found.whitened, found.whitened)


def _validation(before: _Errors, after: _Errors, is_held_out: bool) -> Validation:
    problem = after.states.problem
    # A few steps that either cannot solve are bad data, and say nothing about the other.
    solved = np.isfinite(before.objective + after.objective)
    if solved.mean() < 0.9:
        solved[:] = True
    before.error[~solved] = after.error[~solved] = np.nan
    return Validation(
        problem.readings.time,
        tuple(problem.channel(position) for position in after.voltages),
        before.error,
        after.error,
        float(before.objective[solved].sum()),
        float(after.objective[solved].sum()),
        is_held_out,
    )
