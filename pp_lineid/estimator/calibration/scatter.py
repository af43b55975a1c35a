"""Measures how many steps count as one, from how much the folds disagree.

If errors are independent from step to step, the folds' gradients g scatter by their normal matrices, and with
the covariance C the sum of g' C g over F folds is (1 - 1/F) times the number of fitted unknowns. Errors that
last, or that are largest when the lines carry most, make it larger. The intervals must then widen as much.
"""

import numpy as np

from pp_lineid import thresholds
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.calibration.residuals import Residuals, Statistics

STRETCHES = 24


def overdispersion(fit: Fit) -> float:
    sums, scale = fit.sums, fit.prior.scale(fit.x)
    n_folds, own = len(sums.normal), sums.quadratic.normal * scale * scale[:, None]
    expected = float(np.sum(own * fit.share_left)) * (1 - 1 / n_folds)
    if (degrees := n_folds * expected / fit.noise.overdispersion) < thresholds.FEWEST_DEGREES_FOR_NOISE:
        return 1.0
    gradient = scale * (sums.gradient - [normal @ (fit.x - sums.at) for normal in sums.normal])
    gradient -= gradient.mean(axis=0)
    ratio = float(np.sum(gradient @ fit.share_left * gradient)) / expected
    return ratio if ratio > 1 + thresholds.SCATTER_SIGMAS * np.sqrt(2 / degrees) else 1.0


def lasting_steps(residuals: Residuals, found: Statistics) -> float:
    """A first guess of the same, for a fit without folds: from how much the misfit's means over stretches vary."""
    m, n_steps = residuals.problem.n_outputs, len(residuals.steps)
    if n_steps < 4 * STRETCHES:
        return 1.0
    whitened = residuals.misfit @ found.mixing[:, :m].T
    whitened -= whitened.mean(axis=0)
    sums = np.array([part.sum(axis=0) / np.sqrt(len(part)) for part in np.array_split(whitened, STRETCHES)])
    ratio = float(np.sum(sums**2) / (STRETCHES - 1) / max(np.sum(whitened**2) / n_steps, 1e-300))
    return ratio if ratio > thresholds.LASTING_STEPS else 1.0
