"""Finds the interval at which each channel is read, and how its stamps lie on that interval's grid.

Meters with stamps of their own then share one array, with a row for each interval and not for each stamp.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid import thresholds
from pp_lineid.arrays import Array

USUAL_INTERVALS_S = np.array(
    [1, 2, 5, 10, 15, 20, 30, *(60 * np.array([1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120]))]
)
EVERY_ROW = slice(None)


class Clock(NamedTuple):
    """The rows of the table whose channels share an interval, and their cells in an array by step."""

    time: pd.Index
    interval_s: float  # in steps, if the times are step numbers
    columns: Array
    late_s: Array  # by column
    rows: Array | slice
    cell: Array


def seconds(time: pd.Index, origin: object) -> Array:
    """Step numbers count as seconds, and times of any other kind by their position."""
    if isinstance(time, pd.DatetimeIndex):
        return (time - origin).total_seconds().to_numpy()
    return time.to_numpy(float) - origin if time.dtype.kind in "fiu" else np.arange(len(time), dtype=float)


def sort_by_interval(time: pd.Index, step: Array, column: Array, n_channels: int) -> list[Clock]:
    """`step` and `column` are by row of the table. Channels that share their stamps keep them as they are."""
    at_s, count = seconds(time, time[0]), np.bincount(column, minlength=n_channels)
    usual_s = float(np.median(np.diff(at_s))) if len(time) > 1 else np.nan
    as_stamped = [
        Clock(
            time, usual_s, np.arange(n_channels), np.zeros(n_channels), EVERY_ROW, step * n_channels + column
        )
    ]
    if not isinstance(time, pd.DatetimeIndex) or count.min() > 0.7 * len(time):
        return as_stamped
    order = np.argsort(column * len(time) + step, kind="stable")
    stamps_s = np.split(at_s[step[order]], np.cumsum(count)[:-1])
    interval_s = _common_intervals(np.array([_interval_s(own) for own in stamps_s]))
    is_regular = np.isfinite(interval_s)
    if 2 * count[is_regular].sum() <= count.sum():
        return as_stamped
    interval_s[~is_regular] = np.nanmin(interval_s)  # a few readings, or readings with many gaps
    late_s = np.array([_late_s(*own) for own in zip(stamps_s, interval_s, strict=True)])
    clocks = []
    for own_s in np.unique(interval_s).tolist():
        columns, rows = np.flatnonzero(interval_s == own_s), np.flatnonzero(interval_s[column] == own_s)
        common_s = _late_s(late_s[columns], own_s)
        late_s[columns] = (late_s[columns] - common_s + own_s / 2) % own_s - own_s / 2
        number = np.round((at_s[step[rows]] - common_s - late_s[column[rows]]) / own_s).astype(np.int64)
        own_step, numbers = pd.factorize(number, sort=True)
        own_time = time[0] + pd.to_timedelta(np.round(common_s + own_s * numbers, 3), "s")
        cell = own_step * len(columns) + np.searchsorted(columns, column[rows])
        clocks.append(Clock(own_time, own_s, columns, late_s[columns], rows, cell))
    return clocks


def _interval_s(stamps_s: Array) -> float:
    """NaN unless most stamps follow each other by one interval."""
    gaps = np.diff(stamps_s)
    if len(gaps := gaps[gaps > 0]) < thresholds.FEWEST_STEPS_FOR_AN_INTERVAL:
        return np.nan
    is_usual = np.abs(gaps / np.median(gaps) - 1) < 0.3
    if is_usual.mean() < 0.6:
        return np.nan
    mean_s = float(gaps[is_usual].mean())
    nearest_s = USUAL_INTERVALS_S[np.abs(USUAL_INTERVALS_S - mean_s).argmin()]
    return float(nearest_s) if abs(mean_s / nearest_s - 1) < 0.02 else mean_s


def _common_intervals(interval_s: Array) -> Array:
    """Unusual intervals that differ only by their stamps' scatter are one."""
    common_s = interval_s.copy()
    while (left := np.isfinite(interval_s)).any():
        alike = np.abs(interval_s / interval_s[left][0] - 1) < 0.02
        common_s[alike], interval_s = np.median(interval_s[alike]), np.where(alike, np.nan, interval_s)
    return common_s


def _late_s(stamps_s: Array, interval_s: float) -> float:
    """The median place of the stamps within their interval."""
    centre_s = np.angle(np.exp(2j * np.pi * stamps_s / interval_s).sum()) / (2 * np.pi) * interval_s
    around_s = (stamps_s - centre_s + interval_s / 2) % interval_s - interval_s / 2
    return round(float(centre_s + np.median(around_s)), 3)
