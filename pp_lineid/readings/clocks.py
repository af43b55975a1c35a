"""Moves series in time, and finds powers that are all stamped by another clock than the voltages."""

from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Grid
from pp_lineid.readings.model import Readings

LONGEST_SHIFT = pd.Timedelta(hours=14)  # the widest time zone
MOST_SHIFT_STEPS = 60
ENOUGH_STEPS, ENOUGH_METERS = 1500, 24
LEAST_ADVANTAGE = 2.0  # samples between two intervals match both about equally, and must stay where they are


def step_length(time: pd.Index) -> Any:
    return (time[1:] - time[:-1]).to_series().median()


def rows_later(time: pd.Index, steps: int) -> Array:
    """The row that lies so many steps later than each row, or -1."""
    if isinstance(time, pd.DatetimeIndex) or pd.api.types.is_integer_dtype(time):
        return time.get_indexer(time + steps * step_length(time))
    rows = np.arange(len(time)) + steps
    return np.where((rows >= 0) & (rows < len(time)), rows, -1)


def longest_shift_steps(time: pd.Index) -> int:
    longest = min(MOST_SHIFT_STEPS, len(time) // 4)
    if isinstance(time, pd.DatetimeIndex):
        return min(longest, max(1, int(LONGEST_SHIFT / step_length(time))))
    return longest


def move_earlier(value: Array, std: Array, columns: list[int], rows: Array) -> None:
    """In place. `rows` is from `rows_later`."""
    value[:, columns] = np.where(rows[:, None] >= 0, value[:, columns][rows], np.nan)
    std[:, columns] = std[:, columns][rows]


def shift_text(time: pd.Index, steps: int) -> str:
    seconds = abs(steps) * step_length(time).total_seconds() if time.dtype.kind == "M" else 0
    length = f" ({seconds / 60:g} min)" if seconds >= 60 else f" ({seconds:g} s)" if seconds else ""
    return f"{abs(steps)} step{'s' * (abs(steps) > 1)}{length} too {'late' if steps > 0 else 'early'}"


def align_powers(readings: Readings, grid: Grid) -> list[Finding]:
    """A fit cannot see this fault, as it has no meter to trust. The arrays are changed in place."""
    if not (steps := _lag_of_powers(readings, grid)):
        return []
    rows, channels = rows_later(readings.time, steps), readings.channels
    at_customers = [c for c in readings.columns_of_kind("p", "q", "i").tolist() if not channels[c].side]
    move_earlier(readings.value, readings.std, at_customers, rows)
    drawn = _changes(readings.value[:, [c for c in at_customers if channels[c].kind == "p"]])
    for meter, columns in readings.columns_of_meter.items():
        if meter.side:  # a flow may come from the customers' system or from the voltages'
            flow = readings.value[:, columns]
            moved = np.where(rows[:, None] >= 0, flow[rows], np.nan)
            if np.sum((_changes(moved).T @ drawn) ** 2) > np.sum((_changes(flow).T @ drawn) ** 2):
                move_earlier(readings.value, readings.std, columns, rows)
    message = (
        f"The customers' powers are all stamped {shift_text(readings.time, steps)} for the voltages. They "
        "were moved back in line. Check the files' time zones, and whether a stamp marks the start or the "
        "end of its interval."
    )
    return [Finding("clock_shift", message)]


def _lag_of_powers(readings: Readings, grid: Grid) -> int:
    """A jump in a customer's power shows at once in its own voltage, against those of the others."""
    pairs = []
    for column in readings.columns_of_kind("p"):
        channel = readings.channels[column]
        bus = channel.element if channel.element_type == "bus" else grid.bus_of_customer.get(channel[1:3])
        voltage = channel._replace(kind="v", element_type="bus", element=-1 if bus is None else bus)
        if voltage in readings.column_of:
            pairs.append((readings.column_of[voltage], column))
    if not pairs:
        return 0
    v_columns, p_columns = np.transpose(pairs[:: len(pairs) // ENOUGH_METERS + 1])
    sample = readings.value[:ENOUGH_STEPS]
    jumps = np.nan_to_num(np.diff(sample[:, v_columns], axis=0))
    if len(set(v_columns)) > 2:
        jumps -= jumps.mean(axis=1, keepdims=True)
    voltage_jumps, power_jumps = _unit_length(jumps), _changes(sample[:, p_columns])
    n, longest = len(jumps), longest_shift_steps(readings.time)
    spectra = np.fft.rfft(power_jumps, 2 * n, axis=0) * np.fft.rfft(voltage_jumps, 2 * n, axis=0).conj()
    lags = np.arange(-longest, longest + 1)
    match = n * np.sum(np.fft.irfft(spectra, 2 * n, axis=0)[lags] ** 2, axis=1)  # by chance, a chi-square
    by_chance = max(np.median(match), 1.5 * len(v_columns))
    is_clear = match.max() > max(LEAST_ADVANTAGE * match[longest], 2 * by_chance + 60)
    return int(lags[match.argmax()]) if is_clear else 0


def _changes(series: Array) -> Array:
    return _unit_length(np.nan_to_num(np.diff(series, axis=0)))


def _unit_length(jumps: Array) -> Array:
    """Of their square roots, so that a few spikes decide nothing."""
    jumps = np.sign(jumps) * np.sqrt(np.abs(jumps))
    return jumps / np.maximum(np.linalg.norm(jumps, axis=0), 1e-30)
