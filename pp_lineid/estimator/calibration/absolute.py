"""Carries a least-squares fit on to the least-absolute-value objective, by reweighting."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.solver.outliers import Outliers
from pp_lineid.estimator.solver.posterior import most_probable
from pp_lineid.estimator.solver.solve import first_pass
from pp_lineid.estimator.solver.states import States
from pp_lineid.estimator.solver.steps import make_batches

# The weight of the sum of |residual| / std_dev against the prior. For normal noise it makes the objective's
# curvature equal the inverse of the estimate's variance, as a likelihood's does.
READING_WEIGHT = float(np.sqrt(2 / np.pi))
STD_OVER_LEAST_SQUARES = float(np.sqrt(np.pi / 2))
SMOOTHING = (0.5, 0.003)  # in deviations, first and last: below it the absolute value is a parabola
MOST_PASSES = 200
TOLERANCE, TOLERANCE_OF_A_FOLD = 1e-4, 3e-3  # of the objective's change in one pass


class Absolute(NamedTuple):
    x: Array
    objective: float  # the sum of absolute residuals over their deviations
    converged: bool
    passes: int


def minimise_absolute_values(fit: Fit, x: Array, without_fold: int | None = None) -> Absolute:
    problem, noise = fit.problem, fit.noise
    is_read = problem.is_reading & ~problem.unread
    std = np.sqrt(np.where(is_read, problem.variance * noise.scale, 1.0))
    states = States(problem)  # with no outliers: this loss needs none left out
    states.inputs[:] = fit.states.inputs
    batches = make_batches(problem, is_shared=False)._replace(
        is_shared=fit.objective.batches.is_shared, is_folded=False
    )
    if without_fold is not None:
        batches = batches.within_fold(without_fold, len(problem.value), inside=False)
    tolerance = TOLERANCE if without_fold is None else TOLERANCE_OF_A_FOLD
    step_scale, smoothing, total = np.ones(problem.value.shape), SMOOTHING[0], np.inf
    for passes in range(1, MOST_PASSES + 1):
        objective = replace(fit.objective, noise=replace(noise, step_scale=step_scale), batches=batches)
        sums = first_pass(objective, x, states, Outliers.KNOWN)
        x = most_probable(objective.quadratic(sums), fit.prior, sums.at, fit.model.limits)
        size = np.abs(sums.error) / std
        last, total = total, float(size[is_read].sum())
        if smoothing <= 300 * tolerance and abs(last - total) < tolerance * total + 1e-3:
            return Absolute(x, total, True, passes)
        step_scale = np.where(is_read, np.maximum(size, smoothing) / READING_WEIGHT, 1.0)
        smoothing = max(0.7 * smoothing, SMOOTHING[1])
    return Absolute(x, total, False, MOST_PASSES)
