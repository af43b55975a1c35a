"""Turns the standard table into arrays, and refuses rows that name nothing in the net."""

from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import PHASES, Array
from pp_lineid.errors import MeasurementError, listed
from pp_lineid.findings import Finding
from pp_lineid.grid.customers import TABLES
from pp_lineid.grid.model import SIDES
from pp_lineid.readings.model import MOST_READINGS, Channel, Readings

REQUIRED = ("time", "measurement_type", "element_type", "element", "value")
KINDS = {"bus": ("v", "va", "p", "q")} | dict.fromkeys(SIDES, ("p", "q", "i"))
KINDS |= {table: ("v", "va", "p", "q") for table in TABLES if table != "dcline"}


def readings_from_table(
    table: pd.DataFrame, net: Any, accuracy_class: float
) -> tuple[Readings, list[Finding]]:
    if missing := [column for column in REQUIRED if column not in table]:
        raise MeasurementError(f"The table has no column {listed(missing)}. It needs {listed(REQUIRED)}.")
    if not len(table):
        raise MeasurementError("The table of measurements is empty. Check the file and any filter on it.")
    step, time = _steps(table.time)
    column, channels = _channels(table, net)
    shape = (len(time), len(channels))
    if shape[0] * shape[1] > MOST_READINGS or (shape[1] > 8 and len(table) < 2 * shape[0]):
        raise MeasurementError(
            f"{len(table):,} rows spread over {shape[0]:,} times and {shape[1]:,} channels. Readings of one "
            f"step must share their time, and times × channels may be {MOST_READINGS:,} at most. "
            'Round the times (table.time.dt.round("15min")), or use a shorter period.'
        )
    cell = step * shape[1] + column
    value, findings = _fill(cell, _numbers(table, "value"), shape, channels)
    stated = np.full(shape, np.nan)
    if "std_dev" in table:
        std_dev = _numbers(table, "std_dev")
        if (bad := (std_dev < 0) | np.isinf(std_dev)).any():
            raise MeasurementError(
                f"std_dev is negative or infinite in row {listed(table.index[bad][:9])}. "
                "Give a positive value, or leave it empty to use accuracy_class."
            )
        stated.ravel()[cell] = std_dev
    is_stated = ~np.isnan(stated)
    std = (
        stated
        if is_stated.all()
        else np.where(is_stated, stated, _class_std(value, channels, accuracy_class))
    )
    mostly_stated = 2 * is_stated.sum(axis=0) > (~np.isnan(value)).sum(axis=0)
    return Readings(time, channels, value, np.maximum(std, 1e-300, out=std), mostly_stated), findings


def _numbers(table: pd.DataFrame, column: str) -> Array:
    try:
        return table[column].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        bad = pd.to_numeric(table[column], errors="coerce").isna() & table[column].notna()
        raise MeasurementError(
            f"{column} is not a number in row {listed(table.index[bad][:9])}. "
            "Read the file with read_measurements, which knows decimal commas."
        ) from None


def _steps(time: pd.Series) -> tuple[Array, pd.Index]:
    try:
        step, times = pd.factorize(time, sort=True)
    except TypeError:
        raise MeasurementError("The times are of mixed kinds. Use timestamps or step numbers only.") from None
    if (step < 0).any():
        raise MeasurementError(f"time is empty in row {listed(time.index[step < 0][:9])}. Fill it in.")
    return step, pd.Index(times)


def _channels(table: pd.DataFrame, net: Any) -> tuple[Array, tuple[Channel, ...]]:
    """Each row's column, and the channels in a fixed order, so that the order of rows does not matter."""
    names = [
        name for name in ("measurement_type", "element_type", "element", "side", "phase") if name in table
    ]
    key, labels = np.zeros(len(table), np.int64), {}
    for name in names:
        codes, uniques = pd.factorize(table[name])
        labels[name] = [None, *uniques.tolist()]
        key *= len(labels[name])
        key += codes + 1
    group, keys = pd.factorize(key)
    codes = np.unravel_index(keys, [len(labels[name]) for name in names])
    rows = [
        {name: labels[name][code] for name, code in zip(names, row, strict=True)}
        for row in np.transpose(codes).tolist()
    ]
    found = [_channel(row, net) for row in rows]
    _check_elements(found, net)
    found = [_on_its_bus(channel, net) for channel in found]
    channels = tuple(sorted(set(found)))
    position = {channel: column for column, channel in enumerate(channels)}
    return np.array([position[channel] for channel in found])[group], channels


def _channel(row: dict[str, Any], net: Any) -> Channel:
    def label(name: str, allowed: Any, where: str = "") -> str:
        text = "" if row.get(name) is None else str(row[name]).strip().lower()
        if text not in allowed:
            close = get_close_matches(text, [word for word in allowed if word], 1)
            raise MeasurementError(
                f"{name} {row.get(name)!r} is not known{where}. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + f"Use one of: {listed((word for word in allowed if word), 20)}."
            )
        return text

    element_type = label("element_type", KINDS)
    try:
        element = int(float(row["element"]))
        if element != float(row["element"]):
            raise ValueError
    except (TypeError, ValueError, OverflowError):
        raise MeasurementError(
            f"element {row['element']!r} is not an index of net.{element_type}. "
            "To match meters by name, read the data with read_measurements."
        ) from None
    where = f" for {element_type} {element}"
    kind = label("measurement_type", KINDS[element_type], where)
    side = ""
    if element_type in SIDES:
        row["side"] = _side_named_by_bus(row.get("side"), net[element_type], element, SIDES[element_type])
        side = label("side", SIDES[element_type], where)
    return Channel(kind, element_type, element, side, label("phase", ("", *PHASES), where))


def _side_named_by_bus(side: Any, table: pd.DataFrame, element: int, sides: tuple[str, ...]) -> Any:
    """pandapower lets a bus index stand for the side."""
    if element in table.index and str(side).removesuffix(".0").isdigit():
        for name in sides:
            if table.at[element, f"{name}_bus"] == int(float(side)):
                return name
    return side


def _check_elements(channels: list[Channel], net: Any) -> None:
    for element_type in sorted({channel.element_type for channel in channels}):
        named = {channel.element for channel in channels if channel.element_type == element_type}
        if unknown := sorted(named.difference(net[element_type].index.tolist())):
            raise MeasurementError(
                f"The readings name {element_type} {listed(unknown)}, which is not in net.{element_type}. "
                "Check that net and readings belong together, or remove these rows."
            )


def _on_its_bus(channel: Channel, net: Any) -> Channel:
    """The voltage of a load is that of its bus."""
    if channel.kind in ("v", "va") and channel.element_type != "bus":
        bus = int(net[channel.element_type].bus.at[channel.element])
        return channel._replace(element_type="bus", element=bus)
    return channel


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


def _class_std(value: Array, channels: tuple[Channel, ...], accuracy_class: float) -> Array:
    """The class refers to 1 pu, to one radian, and to a power or current no smaller than its usual size."""
    kind = np.array([channel.kind for channel in channels])
    size = np.abs(np.nan_to_num(value))
    usual = size.sum(axis=0) / np.maximum((~np.isnan(value)).sum(axis=0), 1)
    for kinds in (("p", "q"), ("i",)):
        if (these := np.isin(kind, kinds)).any():
            usual[these] = np.maximum(usual[these], 0.05 * np.median(usual[these]) + 1e-9)
    np.maximum(size, usual, out=size)
    size[:, kind == "v"], size[:, kind == "va"] = 1.0, np.degrees(1.0)
    size *= accuracy_class / 300
    return size
