"""A date with a number beside it: the hour, the half hour, the minute or the second of that day."""

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.containers.cells import labels_of
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.meaning.time_columns import TimeColumn
from pp_lineid.files.reader.words.vocabulary import TIME_WORDS

SECONDS = {"s", "sec", "seconds"}
DAY_S = 86_400
USUAL_STEPS_S = (3600, 1800, 900, 600, 300)


def numbers_of(cells: pd.Series) -> np.ndarray:
    codes, texts = labels_of(cells)
    spelt = pd.Series(texts).str.normalize("NFKC").str.replace(",", ".")
    numbers = pd.to_numeric(spelt, errors="coerce").to_numpy(float)
    return np.where(abs(numbers) < 1e9, numbers, np.nan)[codes]


def with_numbers(
    dates: pd.DatetimeIndex, column: TimeColumn, table: Table
) -> tuple[pd.DatetimeIndex, float | None]:
    """The times, and the length in seconds of the intervals whose starts they are, if those are numbered."""
    numbers = numbers_of(column.cells)
    distinct = np.unique(numbers[~np.isnan(numbers)])
    if not len(distinct):
        raise MeasurementError(
            f"{table.where(column.positions[0])} holds no times of day. Map it to 'ignore' in columns=."
        )
    minutes = [at for at in table.unknown() if table.words[at] in (("minute",), ("min",), ("minuten",))]
    if minutes:
        table.roles[minutes[0]] = "time"
        seconds = 3600 * numbers + 60 * numbers_of(table.cells.columns[minutes[0]])
    elif _has_dotted_minutes(distinct):
        seconds = 3600 * (numbers // 1) + 6000 * (numbers % 1)
    elif unit_s := _unit_s(distinct, column):
        seconds = unit_s * numbers
    elif distinct.max() >= 100 and (distinct % 5 == 0).all() and (distinct % 100 < 60).all():
        seconds = 3600 * (numbers // 100) + 60 * (numbers % 100)  # 1345 is a quarter to two
    elif len(distinct) > 1 and (distinct % 5 == 0).all() and 100 <= distinct.max() <= 1440:
        seconds = 60 * numbers
    else:
        step_s = _step_s(distinct, column, table)
        return _numbered(
            dates, numbers - _first_number(distinct, column, table, step_s), step_s, table
        ), step_s
    return dates + pd.to_timedelta(seconds.round(), unit="s"), None


def _has_dotted_minutes(distinct: np.ndarray) -> bool:
    """12.15 and 12.30 are times of day, but 12.25 and 12.5 are decimal hours."""
    hundredths = 100 * (distinct % 1)
    is_whole = (
        np.allclose(hundredths, hundredths.round()) and hundredths.max() < 59.5 and distinct.max() <= 24
    )
    return is_whole and not set(hundredths.round()) <= {0, 25, 50} and not (hundredths.round() % 5).any()


def _unit_s(distinct: np.ndarray, column: TimeColumn) -> float | None:
    if SECONDS.intersection(column.words):
        return 1
    if "minutes" in column.words:
        return 60
    if (distinct % 1).any():
        return DAY_S if distinct.max() <= 1 and not _is_hour(column) else 3600
    return None


def _is_hour(column: TimeColumn) -> bool:
    return any(TIME_WORDS.get(word) == "hour" or word in ("hora", "heure") for word in column.words)


def _step_s(distinct: np.ndarray, column: TimeColumn, table: Table) -> float:
    if _is_hour(column) and distinct.max() <= 25:
        return 3600
    for step_s in USUAL_STEPS_S:  # on the day when clocks go back there is an hour more
        if distinct.max() * step_s in (DAY_S - step_s, DAY_S, DAY_S + 3600 - step_s, DAY_S + 3600):
            return step_s
    if table.layout.interval:
        return table.layout.interval.total_seconds()
    table.notes.ask(
        f"{table.where(column.positions[0])} numbers the intervals of a day, but only up to "
        f'{distinct.max():g}, so their length is unknown. Give it, like interval="30min".',
        *({"interval": length} for length in ("60min", "30min", "15min")),
    )
    return DAY_S / max(distinct.max(), 24)


def _first_number(distinct: np.ndarray, column: TimeColumn, table: Table, step_s: float) -> int:
    """Whether the day's first interval is number 0 or number 1."""
    if column.side == "end" or (distinct.min() > 0 and distinct.max() * step_s >= DAY_S):
        return 1
    if column.side == "start" or distinct.min() == 0:
        return 0
    if distinct.min() > 1:
        header = table.cells.headers[column.positions[0]]
        table.notes.ask(
            f"{table.where(column.positions[0])} does not show whether a day begins with number 0 or 1. Say "
            f'so, like columns={{"{header}": "hour start"}} for 0, or "hour end" for 1.',
            {"columns": {header: "hour start"}},
            {"columns": {header: "hour end"}},
        )
    return 1


def _numbered(dates: pd.DatetimeIndex, counts: np.ndarray, step_s: float, table: Table) -> pd.DatetimeIndex:
    """When clocks change, some exports count the hours that pass, and others go by the clock."""
    elapsed = pd.to_timedelta(counts * step_s, unit="s")
    times = dates + elapsed
    if dates.tz is not None:
        return times
    lengths_s = (pd.Series(counts).groupby(dates.asi8).transform("max").to_numpy() + 1) * step_s
    if zone := table.layout.timezone:
        start, end = (
            (dates + pd.Timedelta(days=days)).tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward")
            for days in (0, 1)
        )
        is_counted = (end - start).total_seconds() == lengths_s
        return times.where(~is_counted, (start + elapsed).tz_localize(None)).where(
            is_counted | (counts * step_s < DAY_S)
        )
    may_be_short = (dates.dayofweek == 6) & dates.month.isin([3, 9, 10]) & (lengths_s == DAY_S - 3600)
    is_odd = (lengths_s > DAY_S) | may_be_short
    table.notes.count(
        "Rows of days on which clocks change were left out: {n} in {items}. To keep them, give a zone, like "
        'timezone="Europe/Madrid".',
        is_odd.sum(),
        table.cells.name,
    )
    return times.where(~is_odd)
