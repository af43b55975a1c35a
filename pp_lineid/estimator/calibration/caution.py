"""Keeps a rough fit from bending the lines to suit a wrong structure.

Enough readings overrule any prior, even where the model is at fault. But records err line by line. If many
lines and powers would have to be far off at once, the readings are weighted down until few are.
"""

from itertools import islice

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.gross import Posterior, widenings
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.model.unknowns import Model
from pp_lineid.estimator.solver.posterior import Covariance, Prior, Quadratic, most_probable

STEP, MOST_STEPS = 8.0, 8
HOPELESS_SHARE = 0.8  # of the prior's cost, which is left after one gross line was allowed for


def cautious(
    quadratic: Quadratic, prior: Prior, start: Array, model: Model, least: float
) -> tuple[float, Posterior]:
    """By how much to weight the readings down, from `least` on, and the solution then."""
    strain = np.inf
    for found in islice(
        widenings(quadratic.tempered(least), prior, start, model), thresholds.MOST_FAR_LINES + 1
    ):
        before, strain = strain, found.prior.cost(found.x)
        is_wild = _is_wild(found.x, found.prior, model)
        if is_wild and strain > HOPELESS_SHARE * before:
            break
    if not is_wild:
        return least, found
    x, caution = prior.centre, least
    for caution in least * STEP ** np.arange(1, MOST_STEPS + 1):
        x = most_probable(quadratic.tempered(caution), prior, prior.centre, model.limits)
        if not _is_wild(x, prior, model):
            break
    return float(caution), Posterior(prior, x, Covariance(quadratic.normal / caution, prior, x))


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
