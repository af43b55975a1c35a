"""Measures how many steps count as one, from how much the folds disagree.

If errors are independent from step to step, the folds' gradients g scatter by their normal matrices, and with
the covariance C the sum of g' C g over F folds is (1 - 1/F) times the number of fitted unknowns. Errors that
last, or that are largest when the lines carry most, make it larger. The intervals must then widen as much.
"""

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.calibration.residuals import Residuals, Statistics

STRETCHES = 24


def overdispersion(fit: Fit) -> float:
    sums, scale = fit.sums, fit.prior.scale(fit.x)
    n_folds, own = len(sums.normal), sums.quadratic.normal * scale * scale[:, None]
    expected = float(np.sum(own * fit.covariance.matrix)) * (1 - 1 / n_folds)
    if (degrees := n_folds * expected / fit.noise.overdispersion) < thresholds.FEWEST_DEGREES_FOR_NOISE:
        return 1.0
    gradient = scale * (sums.gradient - [normal @ (fit.x - sums.at) for normal in sums.normal])
    gradient -= gradient.mean(axis=0)
    ratio = float(np.sum(gradient @ fit.covariance.matrix * gradient)) / expected
    return ratio if ratio > 1 + thresholds.SCATTER_SIGMAS * np.sqrt(2 / degrees) else 1.0


def lasting_steps(residuals: Residuals, found: Statistics) -> float:
    """A first guess of the same, for a fit without folds: from how much the misfit's means over stretches
    vary.
    """
    m, n_steps = residuals.problem.n_outputs, len(residuals.steps)
    if n_steps < 4 * STRETCHES:
        return 1.0
    ratio = lasting_over_stretches(residuals.misfit @ found.mixing[:, :m].T)
    return ratio if ratio > thresholds.LASTING_STEPS else 1.0


def lasting_over_stretches(errors: Array) -> float:
    """How much more the errors' means over stretches of time vary than they would by chance."""
    errors, count = errors - errors.mean(axis=0), min(STRETCHES, len(errors))
    sums = np.array([part.sum(axis=0) / np.sqrt(len(part)) for part in np.array_split(errors, count)])
    return float(np.sum(sums**2) / (count - 1) / max(np.sum(errors**2) / len(errors), 1e-300))
