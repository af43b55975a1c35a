"""Finds the single readings of a block that all the others contradict."""

from enum import Enum, auto

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.problem import Problem, Role
from pp_lineid.estimator.solver.weighting import Weighting
from pp_lineid.thresholds import OUTLIER_SIGMAS, SPIKE_SIGMAS, SPIKE_SIZE

MOST_A_STEP = 8
MEDIAN_CHI_SQUARE = 0.455  # of one degree


class Outliers(Enum):
    KNOWN = auto()  # leave out those found before
    # Far from the solution, a voltage that answers a power too strongly may be a bad line's doing.
    POWER_SPIKES = auto()
    ALL = auto()


def leave_out(
    problem: Problem, value: Array, cells: tuple[Array, ...], misfit: Array, variance: Array
) -> None:
    """In place. An output is then a gap, and an input is next to unknown."""
    channels = cells[1]
    is_output = channels < problem.n_outputs
    misfit[cells] *= ~is_output
    variance[cells] = np.where(
        is_output, np.inf, (np.abs(value[cells]) + 10 * problem.high_value[channels]) ** 2
    )


def search_outliers(
    problem: Problem,
    steps: Array,
    misfit: Array,
    variance: Array,
    weighting: Weighting,
    score: Array,
    search: Outliers,
) -> Array:
    """Leave out the worst reading of each step, and look again: one makes its neighbours look bad too."""
    outlier = np.zeros(score.shape, bool)
    if not (np.square(score) > min(SPIKE_SIGMAS, OUTLIER_SIGMAS) ** 2 * weighting.leverage).any():
        return outlier
    value, is_checked = problem.value[steps], problem.is_reading & ~problem.unread[steps]
    is_high = (problem.role == Role.POWER) & (np.abs(value) > SPIKE_SIZE * problem.high_value)
    usual_bar = OUTLIER_SIGMAS**2 if search is Outliers.ALL else np.inf
    squared, ranked = np.empty((2, *score.shape))
    rows: Array | slice = slice(None)
    own = weighting
    for attempts_left in reversed(range(MOST_A_STEP)):
        is_checked[rows] &= own.leverage * own.variance > 1e-9
        squared[rows] = np.square(score) * is_checked[rows] / np.maximum(own.leverage, 1e-300)
        is_spike = is_high[rows] & (score * value[rows] > 0)  # the other readings say that it is smaller
        ranked[rows] = squared[rows] / np.where(is_spike, SPIKE_SIGMAS**2, usual_bar)
        cells = _worst(squared, ranked, is_checked, problem.n_outputs)
        rows, outlier[cells], is_checked[cells] = cells[0], True, False
        leave_out(problem, value, cells, misfit, variance)
        if not (len(rows) and attempts_left):
            break
        own = weighting.under(variance[rows], rows)
        score = own.weigh(misfit[rows])[1]
    return outlier


def _worst(squared: Array, ranked: Array, is_checked: Array, n_outputs: int) -> tuple[Array, Array]:
    """Steps, and the channel of each."""
    steps, suspect = (np.flatnonzero((ranked > 1).any(axis=axis)) for axis in (1, 0))
    if not len(steps):
        return steps, suspect
    # A channel that fits badly at most steps has another fault, or the model is still far off.
    peers = squared.T[suspect] if len(squared) >= 12 else squared[is_checked][None]
    usual, ranked = (
        np.maximum(np.median(peers, axis=1) / MEDIAN_CHI_SQUARE, 1.0),
        ranked[np.ix_(steps, suspect)],
    )
    # A wrong power and a wrong voltage at the end of a line look alike. The voltage is cheaper to lose.
    rank = np.where(ranked > usual, ranked * np.where(suspect < n_outputs, 1.0, 0.9), 0)
    is_found = rank.any(axis=1)
    return steps[is_found], suspect[rank[is_found].argmax(axis=1)]
