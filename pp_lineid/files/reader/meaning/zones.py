"""Local clocks, which change twice a year."""

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.notes import Notes

HOUR = pd.Timedelta(hours=1)


def to_utc(times: pd.Index, series: np.ndarray, zone: str | None, name: str, notes: Notes) -> pd.Index:
    """Settle the clock changes. Rows with one number in `series` are one meter's register, in file order.

    In the hour that comes twice, the first of two equal stamps is summer time. Others there become NaT.
    """
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return times
    if zone is None:
        return _without_repeated_hour(times, series, name, notes)
    placed = times.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward")
    twice = placed.isna() & times.notna()
    _require_no_skipped_hour(times[~twice].dropna().unique(), zone, name)
    rows = pd.DataFrame({"series": series[twice], "time": times[twice]})
    equal = rows.groupby(["series", "time"])["time"]
    is_summer, paired = np.zeros((2, len(times)), bool)
    is_summer[twice] = equal.cumcount() == (1 if twice.any() and _runs_backwards(times, series) else 0)
    paired[twice] = equal.transform("size") == 2
    notes.count(
        "Rows in the hour when clocks go back were left out, since their stamps do not come exactly twice: "
        "{n} in {items}.",
        (twice & ~paired).sum(),
        name,
    )
    placed = times.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward")
    return placed.where(~twice | paired).tz_convert("UTC")


def _runs_backwards(times: pd.DatetimeIndex, series: np.ndarray) -> bool:
    steps = pd.Series(times).groupby(series).diff()
    return bool((steps < pd.Timedelta(0)).sum() > (steps > pd.Timedelta(0)).sum())


def _require_no_skipped_hour(stamps: pd.DatetimeIndex, zone: str, name: str) -> None:
    """02:00 may stand for 03:00 at an interval's end. Both in one file mean that the clock did not change."""
    if stamps.tz_localize(zone, nonexistent="shift_forward").has_duplicates:
        skipped = stamps[stamps.tz_localize(zone, nonexistent="NaT").isna()].min()
        raise MeasurementError(
            f"{name} has readings at {skipped}, a time that clocks in {zone} skip. If the meters keep "
            'winter time all year, give that offset, like timezone="+01:00".'
        )


def _without_repeated_hour(
    times: pd.DatetimeIndex, series: np.ndarray, name: str, notes: Notes
) -> pd.DatetimeIndex:
    """Without a zone, the hour that comes twice is known by its repeats, early on an autumn Sunday."""
    distinct = times.dropna().unique()
    nights = distinct[
        (distinct.dayofweek == 6) & (distinct.hour < 4) & distinct.month.isin([4, 10, 11])
    ]  # April in the south
    if not len(nights):
        return times
    candidate = times.isin(nights)
    rows = pd.DataFrame({"series": series[candidate], "time": times[candidate]})
    repeats = rows.duplicated(keep=False).groupby(rows["time"]).mean()
    repeated = pd.DatetimeIndex(repeats.index[repeats > 0.5])
    spans = pd.Series(repeated).groupby(repeated.date).transform(lambda day: day.max() - day.min() <= HOUR)
    left_out = times.isin(repeated[spans.to_numpy(dtype=bool)])
    notes.count(
        "Rows in the hour when clocks go back were left out: {n} in {items}. To keep them, give a zone, like "
        'timezone="Europe/Brussels".',
        left_out.sum(),
        name,
    )
    return times.where(~left_out)
