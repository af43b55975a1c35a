"""Brings readings that cover different times onto common windows.

A reading that is the mean over a width w around a time c is, to second order, the signal smoothed by a
Gaussian of variance w²/12. Weighting a series by a Gaussian of variance s² - w²/12 around each new step
therefore gives the signal smoothed by s², whatever its w and c. Voltages and powers then share one window,
and the load flow, which is nearly linear, holds between them. A box would not do: where its edge cuts a
reading in two, it has to guess the halves.
"""

from collections import defaultdict
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
from scipy import sparse

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.errors import MeasurementError
from pp_lineid.readings.model import Readings, Series, Window
from pp_lineid.readings.stamps import seconds

SPREAD = 0.4  # s, as a share of the new step: neighbouring steps are then nearly independent
REACH = 4.0  # in units of s
LEAST_COVER = 0.99  # of a window's weight, for which there must be readings
LONGEST_FILLED_GAP = 2
FEWEST_WINDOWS = 3


def common_step_s(series: list[Series]) -> float:
    """An hour, or less for a short period, but at least twice the longest interval."""
    longest_s = max(np.fmax(w.interval_s, w.width_s) for part in series for w in part.windows.values())
    time = max((part.readings.time for part in series), key=len)
    hour = thresholds.COMMON_WINDOW_S if isinstance(time, pd.DatetimeIndex) else 4 * longest_s
    wanted_s = min(hour, seconds(time[[0, -1]], time[0])[-1] / thresholds.FEWEST_COMMON_WINDOWS)
    return float(longest_s * max(2, wanted_s // longest_s))


def averaged(series: list[Series]) -> Readings:
    """Each window must be known in full."""
    origin, step_s = series[0].readings.time[0], common_step_s(series)
    stamps_s = [seconds(part.readings.time, origin) for part in series]
    occupied = np.unique(np.round(np.concatenate(stamps_s) / step_s))
    new_s = step_s * occupied
    parts = [
        _averaged(part, own_s, new_s, SPREAD * step_s) for part, own_s in zip(series, stamps_s, strict=True)
    ]
    is_dated = isinstance(origin, pd.Timestamp)
    time = origin + pd.to_timedelta(new_s, "s") if is_dated else pd.Index(new_s + _number(origin))
    readings = in_order(replace(reduce(Readings.beside, parts), time=time, is_averaged=True))
    has = [np.isfinite(readings.value[:, readings.columns_of_kind(kind)]).any(axis=1) for kind in "vp"]
    if np.count_nonzero(has[0] & has[1]) < FEWEST_WINDOWS:
        raise MeasurementError(
            "The meters' stamps or intervals differ, so their readings are averaged over "
            f"{span_text(step_s)}, and then hardly any time has both voltages and powers. Use a longer "
            "period in which both were read, and check the files' dates and time zones."
        )
    return readings.at_steps(np.flatnonzero(has[0] & has[1])).without_empty_channels()


def in_order(readings: Readings) -> Readings:
    return readings.with_columns(
        np.array(sorted(range(len(readings.labels)), key=readings.labels.__getitem__))
    )


def span_text(span_s: float) -> str:
    return f"{span_s / 60:.3g} min" if abs(span_s) >= 60 else f"{span_s:.3g} s"


def centre_s(window: Window) -> float:
    """After the stamp of its `Readings`."""
    return window.late_s + window.centre * window.width_s


def _number(origin: object) -> float:
    return float(origin) if isinstance(origin, int | float | np.number) else 0.0


def _averaged(series: Series, stamps_s: Array, new_s: Array, spread_s: float) -> Readings:
    readings, alike = series.readings, defaultdict(list)
    for column, label in enumerate(readings.labels):
        window = series.windows[label]
        alike[round(centre_s(window), 1), window.width_s, window.interval_s].append(column)
    source = _with_short_gaps_filled(readings)
    value, std = np.empty((2, len(new_s), len(readings.labels)))
    for (after_s, width_s, interval_s), columns in alike.items():
        weights = _weights(stamps_s + after_s, new_s, np.sqrt(spread_s**2 - width_s**2 / 12), interval_s)
        is_read = ~np.isnan(source[:, columns])
        cover = weights @ is_read.astype(float)
        share = np.where(cover > LEAST_COVER, cover, np.nan)
        value[:, columns] = weights @ np.where(is_read, source[:, columns], 0.0) / share
        own_std = np.sqrt(weights.power(2) @ readings.std[:, columns] ** 2) / share
        std[:, columns] = np.where(np.isnan(own_std), readings.std[0, columns], own_std)
    return replace(readings, value=value, std=std)


def _weights(centres_s: Array, new_s: Array, spread_s: float, interval_s: float) -> sparse.csr_array:
    """By new step and reading. A row adds up to 1 where no reading is missing."""
    first, last = (np.searchsorted(centres_s, new_s + sign * REACH * spread_s) for sign in (-1, 1))
    starts = np.append(0, np.cumsum(last - first))
    row = np.repeat(np.arange(len(new_s)), last - first)
    column = np.arange(starts[-1]) - starts[row] + first[row]
    density = np.exp(-(((centres_s[column] - new_s[row]) / spread_s) ** 2) / 2) / (
        spread_s * np.sqrt(2 * np.pi)
    )
    return sparse.csr_array((density * interval_s, column, starts), shape=(len(new_s), len(centres_s)))


def _with_short_gaps_filled(readings: Readings) -> Array:
    """One missing reading would cost three windows. A voltage follows the others across its gap."""
    value = readings.value
    if not (is_gap := np.isnan(value)).any():
        return value
    common = np.zeros_like(value)
    if len(voltages := readings.columns_of_kind("v")):
        frame = pd.DataFrame(value[:, voltages])
        common[:, voltages] = (frame - frame.mean()).mean(axis=1).interpolate().to_numpy()[:, None]
    rest = pd.DataFrame(value - common)
    steps = pd.DataFrame(np.where(is_gap, np.nan, np.arange(len(value))[:, None]))
    is_short = (steps.bfill() - steps.ffill()).to_numpy() <= LONGEST_FILLED_GAP + 1
    return np.where(is_gap & is_short, rest.interpolate().to_numpy() + common, value)
