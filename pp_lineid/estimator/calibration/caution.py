"""Keeps a rough fit from bending the lines to suit a wrong structure.

Enough readings overrule any prior, even where the model is at fault. But records err line by line. If many
lines and powers would have to be far off at once, the readings are weighted down until few are.
"""

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.gross import allow_gross_errors
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.model.unknowns import Model
from pp_lineid.estimator.solver.posterior import Covariance, Prior, Quadratic, most_probable

STEP, MOST_STEPS = 8.0, 8


def cautious(
    quadratic: Quadratic, prior: Prior, start: Array, model: Model, least: float
) -> tuple[float, Prior, Array, Covariance]:
    """By how much to weight the readings down, from `least` on, and what `allow_gross_errors` returns."""
    found = allow_gross_errors(quadratic.tempered(least), prior, start, model, thresholds.MOST_FAR_LINES)
    if not _is_wild(found[1], found[0], model):
        return least, *found
    x, caution = prior.centre, least
    for caution in least * STEP ** np.arange(1, MOST_STEPS + 1):
        x = most_probable(quadratic.tempered(caution), prior, prior.centre, model.limits)
        if not _is_wild(x, prior, model):
            break
    return float(caution), prior, x, Covariance(quadratic.normal / caution, prior, x)


def _is_wild(x: Array, prior: Prior, model: Model) -> bool:
    """A factor that all lines share is a slip of the units, and no sign of a wrong structure."""
    factors = np.flatnonzero(prior.is_factor & (prior.std > 0))
    logs = np.log(x[factors])
    logs -= np.median(logs) if len(logs) else 0.0
    is_far = np.abs(logs) > thresholds.FAR_SIGMAS * np.maximum(prior.std[factors], thresholds.USUAL_PRIOR_STD)
    n_lines = len(np.unique(factors[is_far] // model.parameters.per_group))
    gains = prior.deviation(x)[model.blocks.gains][model.problem.role == Role.GUESSED_POWER]
    most = thresholds.MOST_FAR_LINES * (model.problem.guessed_share < thresholds.MOSTLY_GUESSED)
    return bool(
        n_lines > most or np.count_nonzero(np.abs(gains) > thresholds.FAR_SIGMAS) > thresholds.MOST_FAR_LINES
    )
