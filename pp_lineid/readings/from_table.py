"""Turns the standard table into arrays: one for each interval at which its meters are read."""

from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.errors import MeasurementError, listed
from pp_lineid.findings import Finding
from pp_lineid.readings.channels import find_channels
from pp_lineid.readings.model import MOST_READINGS, Channel, Readings, Series, Window
from pp_lineid.readings.stamps import sort_by_interval

REQUIRED = ("time", "measurement_type", "element_type", "element", "value")
CENTRE_OF_STAMP = {"start": 0.5, "end": -0.5, "": np.nan}


def series_from_table(
    table: pd.DataFrame, net: Any, accuracy_class: float, moved_buses: dict[int, int] | None = None
) -> tuple[list[Series], list[Finding]]:
    if missing := [column for column in REQUIRED if column not in table]:
        raise MeasurementError(f"The table has no column {listed(missing)}. It needs {listed(REQUIRED)}.")
    if not len(table):
        raise MeasurementError("The table of measurements is empty. Check the file and any filter on it.")
    step, time = _steps(table.time)
    column, channels = find_channels(table, net, moved_buses or {})
    value = _numbers(table, "value")
    std_dev = _not_negative(table, "std_dev", "Leave it empty to use accuracy_class.")
    classes = _not_negative(table, "accuracy_class", "Give it in per cent, or leave it empty.")
    class_std = (
        np.nan_to_num(_by_channel(classes, column, len(channels)), nan=accuracy_class).clip(1e-9) / 300
    )
    widths = _not_negative(table, "window_s", "Give 0 for a sample, or leave it empty.")
    width_s, centre = (_by_channel(stated, column, len(channels)) for stated in (widths, _centres(table)))

    series, findings = [], []
    for clock in sort_by_interval(time, step, column, len(channels)):
        own = tuple(channels[c] for c in clock.columns)
        shape = (len(clock.time), len(own))
        if shape[0] * shape[1] > MOST_READINGS or (shape[1] > 8 and len(clock.cell) < 2 * shape[0]):
            raise MeasurementError(
                f"{len(clock.cell):,} rows spread over {shape[0]:,} times and {shape[1]:,} channels. Meters "
                "must share their times or each keep a regular interval, and times × channels may be "
                f'{MOST_READINGS:,} at most. Round the times (table.time.dt.round("15min")), or use a '
                "shorter period."
            )
        filled, own_findings = _fill(clock.cell, value[clock.rows], shape, own)
        stated = np.full(shape, np.nan)
        if std_dev is not None:
            stated.ravel()[clock.cell] = std_dev[clock.rows]
        std, is_stated = _deviations(filled, stated, own, class_std[clock.columns])
        windows = {
            channels[c]: Window(clock.interval_s, late_s, width_s[c], centre[c])
            for c, late_s in zip(clock.columns.tolist(), clock.late_s.tolist(), strict=True)
        }
        readings = Readings(clock.time, own, filled, std, is_stated, class_std[clock.columns], own)
        series.append(Series(readings, windows))
        findings += own_findings
    return series, findings


def _numbers(table: pd.DataFrame, column: str) -> Array:
    try:
        return table[column].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        bad = pd.to_numeric(table[column], errors="coerce").isna() & table[column].notna()
        raise MeasurementError(
            f"{column} is not a number in row {listed(table.index[bad][:9])}. "
            "Read the file with read_measurements, which knows decimal commas."
        ) from None


def _not_negative(table: pd.DataFrame, column: str, cure: str) -> Array | None:
    if column not in table:
        return None
    values = _numbers(table, column)
    if (bad := (values < 0) | np.isinf(values)).any():
        raise MeasurementError(
            f"{column} is negative or infinite in row {listed(table.index[bad][:9])}. {cure}"
        )
    return values


def _centres(table: pd.DataFrame) -> Array | None:
    if "stamp" not in table:
        return None
    codes, words = pd.factorize(table.stamp)
    words = [str(word).strip().lower() for word in words]
    if unknown := [word for word in words if word not in CENTRE_OF_STAMP]:
        raise MeasurementError(f"stamp {unknown[0]!r} is not known. Use 'start' or 'end', or leave it empty.")
    return np.array([*(CENTRE_OF_STAMP[word] for word in words), np.nan])[codes]


def _by_channel(values: Array | None, column: Array, n_channels: int) -> Array:
    """The median of each channel's rows, and NaN where they are empty."""
    if values is None:
        return np.full(n_channels, np.nan)
    return pd.Series(values).groupby(column).median().reindex(range(n_channels)).to_numpy()


def _steps(time: pd.Series) -> tuple[Array, pd.Index]:
    try:
        step, times = pd.factorize(time, sort=True)
    except TypeError:
        raise MeasurementError("The times are of mixed kinds. Use timestamps or step numbers only.") from None
    if (step < 0).any():
        raise MeasurementError(f"time is empty in row {listed(time.index[step < 0][:9])}. Fill it in.")
    return step, pd.Index(times)


def _fill(
    cell: Array, values: Array, shape: tuple[int, int], channels: tuple[Channel, ...]
) -> tuple[Array, list[Finding]]:
    findings = []
    filled = np.full(shape, np.nan)
    if not (finite := np.isfinite(values)).all():
        message = f"{(~finite).sum():,} rows have an empty or infinite value. They are treated as gaps."
        findings.append(Finding("gaps", message))
        cell, values = cell[finite], values[finite]
    filled.ravel()[cell] = values
    if (repeats := len(cell) - np.count_nonzero(~np.isnan(filled))) == 0:
        return filled, findings
    message = f"{repeats:,} rows repeat the time and channel of another row. Each reading counts once."
    if (differs := filled.ravel()[cell] != values).any():
        clash = np.isin(cell, cell[differs])
        means = pd.Series(values[clash]).groupby(cell[clash]).mean()
        filled.ravel()[means.index] = means
        meters = sorted({channels[column].meter for column in np.unique(means.index % shape[1])})
        message += (
            f" In {len(means):,} cases the values differ and were averaged ({listed(meters)}). "
            "Check the export, and its times around a clock change."
        )
    return filled, [*findings, Finding("duplicates", message)]


def _deviations(
    value: Array, stated: Array, channels: tuple[Channel, ...], class_std: Array
) -> tuple[Array, Array]:
    """Of each reading, and whether a channel's are mostly the stated ones."""
    is_stated = ~np.isnan(stated)
    std = stated
    if not is_stated.all():
        std = _class_size(value, channels)
        std *= class_std
        np.copyto(std, stated, where=is_stated)
    return np.maximum(std, 1e-300, out=std), 2 * is_stated.sum(axis=0) > (~np.isnan(value)).sum(axis=0)


def _class_size(value: Array, channels: tuple[Channel, ...]) -> Array:
    """The class refers to 1 pu, to one radian, and to a power or current no smaller than its usual size."""
    kind, is_gap = np.array([channel.kind for channel in channels]), np.isnan(value)
    size = np.abs(value)
    size[is_gap] = 0.0
    usual = size.sum(axis=0) / np.maximum(len(value) - is_gap.sum(axis=0), 1)
    for kinds in (("p", "q"), ("i",)):
        if (these := np.isin(kind, kinds)).any():
            usual[these] = np.maximum(usual[these], 0.05 * np.median(usual[these]) + 1e-9)
    np.maximum(size, usual, out=size)
    size[:, kind == "v"], size[:, kind == "va"] = 1.0, np.degrees(1.0)
    return size
