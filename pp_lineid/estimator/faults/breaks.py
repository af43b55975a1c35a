"""Hypothesis: something changed during the period, so that no one grid fits all of it.

Each voltage's surprise is regressed on a constant, its drop and its own power, before and after each of some
forty times. The time at which that explains most is where the period is cut; periods.py tells what changed.
"""

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.scatter import lasting_over_stretches
from pp_lineid.estimator.faults.sight import lasting
from pp_lineid.estimator.faults.survey import Survey

PARTS = 40


def find_break(survey: Survey) -> tuple[object, object] | None:
    """Two times, between which the change lies."""
    n_steps, drop = len(survey.steps), survey.drop
    least = max(thresholds.FEWEST_STEPS_OF_A_PART, n_steps // 20)
    if n_steps < 2 * least + 2:
        return None
    cuts = np.unique(np.linspace(least, n_steps - least, PARTS).astype(int))
    regressors = np.stack([np.ones_like(drop), drop, drop - drop.mean(axis=1, keepdims=True)], axis=2)
    regressors /= np.maximum(np.sqrt(np.mean(regressors**2, axis=0)), 1e-30)
    series = np.concatenate([regressors, survey.surprise[..., None]], axis=2) * survey.is_read[..., None]
    parts = np.split(series.transpose(1, 0, 2), cuts, axis=1)
    before = np.cumsum([part.swapaxes(1, 2) @ part for part in parts], axis=0)
    whole, before = before[-1], before[:-1]
    floor = n_steps * thresholds.LEAST_CHANGE_PU**2
    share = 1 - (_left(before)[0] + _left(whole - before)[0] + floor) / (_left(whole)[0] + floor)
    cut, voltage = np.unravel_index(share.argmax(), share.shape)
    sides = zip(
        np.split(series[:, voltage], [cuts[cut]]),
        (before[cut, voltage], (whole - before[cut])[voltage]),
        strict=True,
    )
    left = np.concatenate([own[:, -1] - own[:, :-1] @ _left(moments)[1] for own, moments in sides])
    # The coefficients of slow series are as uncertain as a mean, which lasting errors spoil more than a
    # variance.
    lasting_steps = max(2 * float(lasting(left)) - 1, lasting_over_stretches(left))
    evidence = -survey.independent(n_steps, lasting_steps) / 2 * np.log(1 - share.max())
    if (
        share.max() < thresholds.CHANGE_SHARE
        or evidence < thresholds.PRIOR_LOG_ODDS["change"] + thresholds.SURE_LOG_ODDS
    ):
        return None
    edges = np.array([cuts[0] - 1, *cuts, cuts[-1] + 1])
    first, last = survey.case.readings.time[survey.steps[[edges[cut] - 1, edges[cut + 2]]]]
    return first, last


def _left(moments: Array) -> tuple[Array, Array]:
    """The sum of squares that a regression of the last series on the others leaves, and its slopes."""
    normal, right = moments[..., :-1, :-1], moments[..., :-1, -1:]
    slopes = np.linalg.solve(normal + 1e-6 * np.eye(normal.shape[-1]), right)
    return np.maximum(moments[..., -1, -1] - np.sum(slopes * right, axis=(-2, -1)), 0), slopes[..., 0]
