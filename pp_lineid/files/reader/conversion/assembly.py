"""Builds the standard table from channels, and joins such tables."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.conversion.channels import Channel
from pp_lineid.files.reader.conversion.windows import STAMPS, Window, at_times

LABELS = ("measurement_type", "element_type", "element", "side", "phase", "meter")
COLUMN_ORDER = ("time", *LABELS, "value", "std_dev", "window_s", "stamp", "accuracy_class")


def from_channels(
    channels: Mapping[Channel, pd.Series],
    windows: Mapping[Channel, list[Window]] | None = None,
    *,
    is_grid: bool = True,
) -> pd.DataFrame:
    """Rows in the order of time, then of channel, whatever the order in the files.

    `is_grid` is false where each meter is meant to keep stamps of its own.
    """
    keys = sorted(channels, key=lambda channel: tuple("" if part is None else part for part in channel))
    series = [channels[key] for key in keys]
    times = series[0].index.append([values.index for values in series[1:]])
    if is_grid:
        limits.require_grid_fits(times.nunique(), len(keys), len(times))
    order = np.argsort(times.values, kind="stable").astype(np.int32)
    times, numbers = times.take(order), {"value": np.concatenate(series)[order]}
    numbers["value"] += 0.0  # no -0.0
    if windows:
        seconds, stamps = zip(
            *(at_times(windows[key.source], channels[key].index) for key in keys), strict=True
        )
        if not all(np.isnan(each).all() for each in seconds):
            numbers["window_s"] = np.concatenate(seconds)[order]
        if any(each.any() for each in stamps):
            numbers["stamp"] = STAMPS[np.concatenate(stamps)[order]]
    of_row = np.repeat(np.arange(len(keys), dtype=np.int32), [len(values) for values in series])[order]
    del order
    labels = pd.DataFrame(keys).dropna(axis="columns", how="all")
    return frame_of(times, {name: column.to_numpy()[of_row] for name, column in labels.items()} | numbers)


def frame_of(times: pd.Index, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    if times.dtype.kind == "f" and not (times.to_numpy() % 1).any():
        times = times.astype(np.int64)
    # Given as a Series, a column of text is not searched for dates, which takes six times its memory.
    ordered = {
        name: pd.Series(columns[name], dtype=columns[name].dtype, copy=False)
        for name in COLUMN_ORDER
        if name in columns
    }
    return pd.DataFrame({"time": pd.Series(times.array, copy=False), **ordered}, copy=False)


def joined(tables: Sequence[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """Each table comes with its name."""
    if len(tables) == 1:
        return tables[0][1]
    require_one_clock([(name, table["time"]) for name, table in tables])
    whole = pd.concat([table for _, table in tables], ignore_index=True)
    for name in whole.columns.intersection(["side", "phase", "meter", "stamp"]):
        whole[name] = whole[name].where(whole[name].notna(), None)
    return whole[[name for name in COLUMN_ORDER if name in whole]]


def require_one_clock(times: Sequence[tuple[str, pd.Index | pd.Series]]) -> None:
    """Readings from several places can be joined only if they count time in one way."""
    kinds = {}
    for name, values in times:
        is_zoned = isinstance(values.dtype, pd.DatetimeTZDtype)
        kind = (
            "stamps with a zone"
            if is_zoned
            else "local stamps"
            if values.dtype.kind == "M"
            else "step numbers"
        )
        kinds[kind] = name
    if len(kinds) > 1:
        cure = (
            "Give both the same kind of time."
            if "step numbers" in kinds
            else 'Give the local zone, like timezone="Europe/Brussels".'
        )
        raise MeasurementError(
            f"{', but '.join(f'{name} has {kind}' for kind, name in kinds.items())}. {cure}"
        )
