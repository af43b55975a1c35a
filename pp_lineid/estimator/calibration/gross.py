"""Finds lines that are several times their record, which a narrow prior would smear over their neighbours.

A bad joint in a phase raises R1 and R0. One in the neutral raises R0 alone, by three times its resistance.
"""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.unknowns import Model
from pp_lineid.estimator.solver.posterior import Covariance, Prior, Quadratic, most_probable
from pp_lineid.thresholds import GROSS_FACTORS, GROSS_NEUTRAL_FACTORS, GROSS_ODDS, MOSTLY_GUESSED

GROSS_STD, GROSS_NEUTRAL_STD = 1.5, 3.0  # of the log factor, once a line is known to be grossly wrong
MOST_GROSS_LINES = 12
R0 = 2  # among the four factors of a section


class Posterior(NamedTuple):
    prior: Prior
    x: Array
    covariance: Covariance


def allow_gross_errors(quadratic: Quadratic, prior: Prior, start: Array, model: Model) -> Posterior:
    found = islice(widenings(quadratic, prior, start, model), MOST_GROSS_LINES + 1)
    return deque(found, maxlen=1).pop()  # each holds a large matrix, so only the last is kept


def widenings(quadratic: Quadratic, prior: Prior, start: Array, model: Model) -> Iterator[Posterior]:
    """Solve, widen the prior of the likeliest gross line, and go on while there is one."""
    parameters, x = model.parameters, start
    leading = np.arange(parameters.n_groups) * parameters.per_group
    kinds = [(leading, np.arange(parameters.n_factors), GROSS_FACTORS, GROSS_STD)]
    if parameters.n_factors > R0 and model.problem.guessed_share < MOSTLY_GUESSED:
        kinds.append((leading + R0, np.arange(1), GROSS_NEUTRAL_FACTORS, GROSS_NEUTRAL_STD))
    while True:
        x = most_probable(quadratic, prior, x, model.limits)
        left, best_odds, widened = Covariance(quadratic.normal, prior, x), np.log(GROSS_ODDS), None
        yield Posterior(prior, x, left)
        for weights, together, factors, std in kinds:
            narrow = weights[(prior.std[weights] > 0) & (prior.std[weights] < std / 2)]
            odds = _log_odds(x[narrow], prior.std[narrow], left.share_left[narrow], factors)
            if odds.max(initial=-np.inf) > best_odds:
                best_odds, own = odds.max(), narrow[odds.argmax()] + together
                widened = prior.with_std(own, np.maximum(prior.std[own], std) * (prior.std[own] > 0))
        if widened is None:
            return
        prior = widened


def _log_odds(factor: Array, std: Array, share_left: Array, gross_factors: tuple[float, float]) -> Array:
    """For a gross error against the usual doubt, from the data without each line's own prior."""
    share_left = np.clip(share_left, 1e-300, 1 - 1e-9)
    spread = std * factor * np.sqrt(share_left / (1 - share_left))
    mean = factor * (1 + np.log(factor) * share_left / (1 - share_left))
    log_factor = np.arange(-3, np.log(gross_factors[1]) + 0.3, 0.025)[:, None]
    # No sharper than the grid; that changes nothing where the data are so precise.
    likelihood = -0.5 * ((np.exp(log_factor) - mean) / np.maximum(spread, 0.03 * np.abs(mean))) ** 2
    usual = -0.5 * (log_factor / std) ** 2
    is_gross = (log_factor >= np.log(gross_factors[0])) & (log_factor <= np.log(gross_factors[1]))
    gross = np.where(is_gross, 0.0, -np.inf)
    return _log_mean(likelihood, gross) - _log_mean(likelihood, usual)


def _log_mean(log_values: Array, log_weights: Array) -> Array:
    terms = log_values + log_weights
    top = terms.max(axis=0)
    return top + np.log(np.exp(np.maximum(terms - top, -50)).sum(axis=0) / np.exp(log_weights).sum(axis=0))
