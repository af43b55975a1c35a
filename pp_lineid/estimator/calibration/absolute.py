"""Carries a least-squares fit on to the least-absolute-value objective, by reweighting."""

import numpy as np

from pp_lineid.estimator.calibration.loop import Fit
from pp_lineid.estimator.solver.misfit import Outliers
from pp_lineid.estimator.solver.posterior import most_probable
from pp_lineid.estimator.solver.steps import within_fold

# The weight of the sum of |residual| / std_dev against the prior. For normal noise it makes the objective's
# curvature equal the inverse of the estimate's variance, as a likelihood's does.
READING_WEIGHT = float(np.sqrt(2 / np.pi))
STD_OVER_LEAST_SQUARES = float(np.sqrt(np.pi / 2))
SMOOTHING = (0.5, 0.003)  # in deviations, first and last: below it the absolute value is a parabola
MOST_PASSES = 200


def minimise_absolute_values(fit: Fit, without_fold: int = -1) -> float:
    """Moves `fit.x`, and returns the sum of absolute residuals over their deviations."""
    states, problem = fit.states, fit.problem
    is_read = problem.is_reading & ~problem.unread
    std = np.sqrt(np.where(is_read, problem.variance * states.noise_scale, 1.0))
    outlier, states.outlier = states.outlier, np.zeros_like(states.outlier)
    states.step_scale, states.errors = np.ones(problem.value.shape), np.zeros(problem.value.shape)
    fit.share_linearisation(fit.is_shared)
    fit.blocks = within_fold(fit.blocks, without_fold, len(fit.problem.value), inside=False)
    smoothing, last, objective = SMOOTHING[0], np.inf, np.inf
    fit.converged = False
    for _ in range(MOST_PASSES):
        fit.sweep(Outliers.KNOWN)
        fit.x = most_probable(fit.quadratic, fit.prior, fit.x, fit.settings.limits)
        size = np.abs(states.errors) / std
        last, objective = objective, float(size[is_read].sum())
        if smoothing <= 0.03 and abs(last - objective) < 1e-4 * objective + 1e-3:
            fit.converged = True
            break
        states.step_scale = np.where(is_read, np.maximum(size, smoothing) / READING_WEIGHT, 1.0)
        smoothing = max(0.7 * smoothing, SMOOTHING[1])
    states.outlier, states.step_scale, states.errors = outlier, None, None
    fit.share_linearisation(fit.is_shared)
    return objective
