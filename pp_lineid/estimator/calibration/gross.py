"""Finds lines that are several times their record, which a narrow prior would smear over their neighbours."""

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.parameters import Parameters
from pp_lineid.estimator.solver.normal import Quadratic
from pp_lineid.estimator.solver.posterior import Limits, Prior, covariance, most_probable

GROSS_FACTORS = (2.5, 15.0)
GROSS_STD = 1.5  # of the log factor, once a line is known to be grossly wrong
ODDS_AGAINST = 100.0
MOST_GROSS_LINES = 12


def allow_gross_errors(
    quadratic: Quadratic, prior: Prior, start: Array, parameters: Parameters, limits: Limits | None
) -> tuple[Prior, Array, Array]:
    """Widen the prior of the likeliest gross line, solve again, and go on while there is one.

    Returns the prior, the unknowns and their scaled covariance.
    """
    leading = np.arange(parameters.n_groups) * parameters.per_group
    x = start
    for attempt in range(MOST_GROSS_LINES + 1):
        x = most_probable(quadratic, prior, x, limits)
        left = covariance(quadratic.normal, prior, x)
        narrow = leading[(prior.std[leading] > 0) & (prior.std[leading] < GROSS_STD / 2)]
        odds = _log_odds(x[narrow], prior.std[narrow], left.diagonal()[narrow])
        if attempt == MOST_GROSS_LINES or odds.max(initial=-np.inf) < np.log(ODDS_AGAINST):
            break
        prior = prior.with_std(narrow[odds.argmax()] + np.arange(parameters.n_factors), GROSS_STD)
    return prior, x, left


def _log_odds(factor: Array, std: Array, share_left: Array) -> Array:
    """For a gross error against the usual doubt, from the data without each line's own prior."""
    share_left = np.clip(share_left, 1e-300, 1 - 1e-9)
    spread = std * factor * np.sqrt(share_left / (1 - share_left))
    mean = factor * (1 + np.log(factor) * share_left / (1 - share_left))
    log_factor = np.linspace(-3, 3, 241)[:, None]
    # No sharper than the grid; that changes nothing where the data are so precise.
    likelihood = -0.5 * ((np.exp(log_factor) - mean) / np.maximum(spread, 0.03 * np.abs(mean))) ** 2
    usual = -0.5 * (log_factor / std) ** 2
    is_gross = (log_factor >= np.log(GROSS_FACTORS[0])) & (log_factor <= np.log(GROSS_FACTORS[1]))
    gross = np.where(is_gross, 0.0, -np.inf)
    return _log_mean(likelihood, gross) - _log_mean(likelihood, usual)


def _log_mean(log_values: Array, log_weights: Array) -> Array:
    terms = log_values + log_weights
    top = terms.max(axis=0)
    return top + np.log(np.exp(np.maximum(terms - top, -50)).sum(axis=0) / np.exp(log_weights).sum(axis=0))
