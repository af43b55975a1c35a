"""Tells an error that the estimate leaves from the meters' noise: noise does not follow the load."""

from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import Array, rms
from pp_lineid.contracts import Validation
from pp_lineid.errors import listed
from pp_lineid.readings.model import Readings
from pp_lineid.thresholds import POOR_FIT_SHARE

FEWEST_STEPS, ENOUGH_STEPS = 16, 600
MOST_METERS, MOST_POWERS = 5, 6


class Leftover(NamedTuple):
    share: float  # of the record's error at the same meters
    buses: list[int]  # the worst first
    over_removed: float  # its variance over what the estimate removes at all meters together

    def __str__(self) -> str:
        return (
            f"{self.share:.0%} of the record's voltage error remains at bus {listed(self.buses)}. It follows "
            "the load, so it is no noise. Look there for meters that are swapped or matched to the wrong "
            "bus, a wrong switch or connection, or a wrong line that `lines` or `params` did not let change."
        )


def find_leftover(validation: Validation, readings: Readings) -> Leftover | None:
    """Among the meters that fit worst, and only if it is larger than their noise."""
    sample = slice(None, None, 2 * (len(validation.time) // (2 * ENOUGH_STEPS)) + 1)
    before, after = validation.before[sample], validation.after[sample]
    if len(after) < FEWEST_STEPS or np.isinf(before).any() or np.isinf(after).any():
        return None
    worst = np.argsort(-np.nan_to_num(rms(after, axis=0)))[:MOST_METERS]
    before_squares, after_squares = (np.nan_to_num(rms(e[:, worst], axis=0)) ** 2 for e in (before, after))
    if after_squares.sum() <= POOR_FIT_SHARE**2 * before_squares.sum():
        return None
    rows = readings.time.get_indexer(validation.time[sample])
    powers = _centred(readings.value[np.ix_(rows, readings.columns_of_kind("p", "q"))])
    explained = np.array([_follows(error, powers) for error in _centred(after[:, worst]).T])
    if not explained.sum() > max(after_squares.sum() / 2, POOR_FIT_SHARE**2 * before_squares.sum()):
        return None
    buses = [validation.channels[c].element for c in worst[explained > explained.max() / 4]]
    removed = max(np.nansum(rms(before, axis=0) ** 2 - rms(after, axis=0) ** 2), 1e-30)
    share = np.sqrt(after_squares.sum() / max(before_squares.sum(), after_squares.sum()))
    return Leftover(float(share), list(dict.fromkeys(buses)), float(explained.sum() / removed))


def _centred(series: Array) -> Array:
    is_read = ~np.isnan(series)
    mean = np.nansum(series, axis=0, dtype=float) / np.maximum(is_read.sum(axis=0), 1)
    return np.where(is_read, series - mean, 0.0)


def _follows(error: Array, powers: Array) -> float:
    """The variance of `error` that a few powers predict. They are chosen on even steps, and tested on odd."""
    trained, tested = powers[::2], powers[1::2]
    length = np.maximum(np.linalg.norm(trained, axis=0), 1e-30)
    chosen, rest = [], error[::2]
    for _ in range(min(MOST_POWERS, len(trained) // 4)):
        chosen.append(np.argmax(np.abs(rest @ trained) / length))
        weights = np.linalg.lstsq(trained[:, chosen], error[::2], rcond=1e-8)[0]
        rest = error[::2] - trained[:, chosen] @ weights
    return max(np.mean(error[1::2] ** 2) - np.mean((error[1::2] - tested[:, chosen] @ weights) ** 2), 0.0)
