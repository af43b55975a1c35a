"""Moves series in time, and measures how far the powers' stamps lie from those of the voltages."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_lineid import thresholds
from pp_lineid.arrays import PHASES, Array
from pp_lineid.grid.model import Grid
from pp_lineid.readings.model import Channel, Series
from pp_lineid.readings.stamps import seconds
from pp_lineid.readings.windows import span_text

LONGEST_SHIFT_S = 14 * 3600  # the widest time zone
MOST_SHIFT_STEPS = 60
ENOUGH_STEPS, ENOUGH_METERS = 1500, 24
PARTS_OF_A_STEP = 6  # in which the lag is measured


class Lag(NamedTuple):
    """A voltage goes with the power that is stamped `lag_s` later."""

    lag_s: float
    sigmas: float  # by which the two match there
    voltage: Channel  # a typical pair
    power: Channel


def step_length(time: pd.Index) -> Any:
    return (time[1:] - time[:-1]).to_series().median()


def rows_later(time: pd.Index, steps: Array | int) -> Array:
    """By row, and for each number of `steps`: the row that lies so many steps later, or -1."""
    stamps, step = np.arange(len(time)), 1
    if isinstance(time, pd.DatetimeIndex) or pd.api.types.is_integer_dtype(time):
        stamps = time.values.astype(np.int64)
        step = np.sort(np.diff(stamps))[(len(stamps) - 2) // 2] if len(stamps) > 1 else 1
    wanted = np.add.outer(steps * step, stamps)
    rows = np.searchsorted(stamps, wanted).clip(max=len(stamps) - 1)
    return np.where(stamps[rows] == wanted, rows, -1)


def longest_shift_steps(time: pd.Index) -> int:
    longest = min(MOST_SHIFT_STEPS, len(time) // 4)
    if isinstance(time, pd.DatetimeIndex):
        return min(longest, max(1, int(LONGEST_SHIFT_S / step_length(time).total_seconds())))
    return longest


def move_earlier(value: Array, std: Array, columns: list[int], rows: Array) -> None:
    """In place. `rows` is from `rows_later`."""
    value[:, columns] = np.where(rows[:, None] >= 0, value[:, columns][rows], np.nan)
    std[:, columns] = std[:, columns][rows]


def shift_text(time: pd.Index, steps: int) -> str:
    length = (
        f" ({span_text(abs(steps) * step_length(time).total_seconds())})" if time.dtype.kind == "M" else ""
    )
    return f"{abs(steps)} step{'s' * (abs(steps) > 1)}{length} too {'late' if steps > 0 else 'early'}"


def measure_lag(series: list[Series], grid: Grid) -> Lag | None:
    """A jump in a customer's power shows at once in its own voltage, against those of the others.

    Both are drawn as lines through their readings. The match of their changes then peaks at the distance
    between the centres of their windows, also where that is no whole step.
    """
    part_of = {label: part for part in series for label in part.readings.labels}
    pairs = _own_pairs(part_of, grid)
    if not pairs:
        return None
    times = [part_of[label].readings.time for label in pairs[0]]
    if min(map(len, times)) < thresholds.FEWEST_STEPS_FOR_A_SERIES:
        return None
    step_s = max(part_of[label].windows[label].interval_s for label in pairs[0])
    spans = [seconds(time, times[0][0])[[0, -1]] for time in times]
    start_s, end_s = max(span[0] for span in spans), min(span[1] for span in spans)
    at_s = np.arange(start_s, min(end_s, start_s + ENOUGH_STEPS * step_s), step_s / PARTS_OF_A_STEP)
    if len(at_s) < PARTS_OF_A_STEP * (thresholds.FEWEST_STEPS_FOR_A_SERIES - 1):
        return None

    def jumps(label: Channel) -> Array:
        return _jumps(part_of[label], label, times[0][0], at_s)

    def voltage_jumps(own: Channel, power: Channel) -> Array:
        """A total acts on the mean of the phases."""
        phases = [own._replace(phase=phase) for phase in ("" if power.phase else PHASES)]
        return np.mean([jumps(label) for label in phases if label in part_of] or [jumps(own)], axis=0)

    voltage = np.column_stack([voltage_jumps(*pair) for pair in pairs])
    power = np.column_stack([jumps(label) for _, label in pairs])
    if len(pairs) > 2:
        voltage -= voltage.mean(axis=1, keepdims=True)
    n, longest = len(voltage), PARTS_OF_A_STEP * longest_shift_steps(min(times, key=len))
    size = 1 << (n + longest).bit_length()
    spectra = (
        np.fft.rfft(compressed(power), size, axis=0) * np.fft.rfft(compressed(voltage), size, axis=0).conj()
    )
    lags = np.arange(-longest, longest + 1)
    # By chance, about a chi-square with a degree for each pair.
    match = n / PARTS_OF_A_STEP * np.sum(np.fft.irfft(spectra, size, axis=0)[lags] ** 2, axis=1)
    best = int(match[1:-1].argmax()) + 1
    before, peak, after = match[best - 1 : best + 2]
    between = np.clip((after - before) / max(4 * peak - 2 * (before + after), 1e-30), -0.5, 0.5)
    sigmas = np.sqrt(max(peak - 2 * max(np.median(match), 1.5 * len(pairs)), 0))
    return Lag(float((lags[best] + between) * step_s / PARTS_OF_A_STEP), float(sigmas), *pairs[0])


def compressed(jumps: Array) -> Array:
    """Their square roots at unit length, so that a few spikes decide nothing."""
    jumps = np.sign(jumps) * np.sqrt(np.abs(jumps))
    return jumps / np.maximum(np.linalg.norm(jumps, axis=0), 1e-30)


def _own_pairs(part_of: dict[Channel, Series], grid: Grid) -> list[tuple[Channel, Channel]]:
    """Voltages with the active power in the same place, among those with the commonest intervals."""
    voltages: dict[tuple[int, str, str], Channel] = {}
    for label in part_of:
        if label.kind == "v":
            for phase in (label.phase, ""):
                voltages.setdefault((label.element, phase, label.device), label)
    by_intervals: dict[tuple[int, int], list[tuple[Channel, Channel]]] = {}
    for label in part_of:
        bus = label.element if label.element_type == "bus" else grid.bus_of_customer.get(label[1:3], -1)
        if label.kind == "p" and (voltage := voltages.get((bus, label.phase, label.device))):
            by_intervals.setdefault((id(part_of[voltage]), id(part_of[label])), []).append((voltage, label))
    pairs = max(by_intervals.values(), key=len, default=[])
    return pairs[:: len(pairs) // ENOUGH_METERS + 1]


def _jumps(series: Series, label: Channel, origin: object, at_s: Array) -> Array:
    readings = series.readings
    value = readings.value[:, readings.column_of_label[label]]
    stamps_s, is_read = seconds(readings.time, origin) + series.windows[label].late_s, ~np.isnan(value)
    line = np.interp(at_s, stamps_s[is_read], value[is_read])
    return line[PARTS_OF_A_STEP:] - line[:-PARTS_OF_A_STEP]
