"""Each row's time and interval, from the columns that give them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError, listed
from pp_lineid.files.reader.containers.cells import NoReadingsError, labels_of
from pp_lineid.files.reader.meaning.day_numbers import SECONDS, numbers_of, with_numbers
from pp_lineid.files.reader.meaning.durations import inclusive_ends_mended, spans_between, stated_durations
from pp_lineid.files.reader.meaning.stamps import date_of, is_step, read_stamps, utc_offset
from pp_lineid.files.reader.meaning.stated_zones import in_stated_zone
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.meaning.time_columns import TimeColumn, time_columns
from pp_lineid.files.reader.meaning.zones import to_utc

DAY = pd.Timedelta(days=1)
END_OF_DAY = re.compile(r"(?<![\d:.])24:00")


class Timing(NamedTuple):
    times: pd.Index  # local stamps are not yet in UTC
    position: int
    zone: str | None
    side: str | None = None
    spans: np.ndarray | None = None
    states_window: bool = False
    ends_days: bool = False  # with 24:00, as only stamps at the end of their interval do

    def in_utc(self, series: np.ndarray, table: Table) -> pd.Index:
        return to_utc(self.times, series, self.zone, table.cells.name, table.notes)


class _Source(NamedTuple):
    """A column that gives the time, or a date with a column for the time of day."""

    base: TimeColumn
    part: TimeColumn | None = None

    @property
    def columns(self) -> list[TimeColumn]:
        return [self.base] if self.part is None else [self.base, self.part]

    @property
    def side(self) -> str | None:
        return (self.part and self.part.side) or self.base.side

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(word for column in self.columns for word in column.words)


def read_timing(table: Table, series: np.ndarray) -> Timing:
    """Rows with one number in `series` are one meter's register."""
    columns = time_columns(table)
    sources = _sources(table, columns)
    sources = _without_windows(sources, series)
    main = next((source for source in sources if source.side != "end"), sources[0])
    times, step_s = _read(main, table)
    used = [main]
    side, spans = main.side, None
    if step_s:
        side, spans = "start", np.full(len(times), pd.Timedelta(seconds=step_s).to_timedelta64())
    elif isinstance(times, pd.DatetimeIndex):
        times = _with_last_midnights(times, series, table)
        ends = [source for source in sources if source.side == "end"]
        ends += [_Source(column) for column in columns if column.kind == "clock" and column.side == "end"]
        if side == "end":
            times = inclusive_ends_mended(times)
        elif ends:
            start = next((source for source in sources if source.side == "start"), main)
            used += [start, ends[0]]
            spans = _spans(times if start is main else _read(start, table)[0], ends[0], table)
    _account(table, columns, used)
    durations = stated_durations(table) if spans is None else None
    positions = [position for column in main.columns for position in column.positions]
    times, zone = in_stated_zone(times, table, positions)
    spans = spans if durations is None else durations
    ends_days = not side and any(map(END_OF_DAY.search, labels_of(main.columns[-1].cells)[1]))
    return Timing(times, positions[-1], zone, side, spans, durations is not None, ends_days)


def _sources(table: Table, columns: list[TimeColumn]) -> list[_Source]:
    """Those that the headers name, best first. Others count only where these do not give a time of day."""

    def of(kind: str) -> list[TimeColumn]:
        own = [column for column in columns if column.kind == kind]
        return [column for column in own if column.is_named] or own

    stamps, dates, clocks, numbers = map(of, ("stamp", "date", "clock", "number"))
    counts = [column for column in numbers if _is_large(column, table)]  # such as Unix time
    parts = (
        clocks
        or [column for column in numbers if not _is_large(column, table) and not is_step(column.words)][:1]
    )
    sources = [_Source(column) for column in (*stamps, *counts) if column.is_named]
    if dates and (not sources or any(part.is_named and part.kind == "clock" for part in parts)):
        sources += _paired(dates, parts)
    if not any(_varies(source) for source in sources):
        sources += [_Source(column) for column in columns if column.kind == "stamp" and not column.is_named]
    sources = sources or [_Source(date) for date in dates]
    steps = [column for column in numbers if column.is_named and not _is_large(column, table)]
    if not sources and clocks and not steps:
        raise MeasurementError(
            f"{table.where(clocks[0].positions[0])} holds times of day, but no column holds the date. "
            'Name it with columns={"its header": "date"}.'
        )
    seconds = [column for column in steps if SECONDS.intersection(column.words)]
    if not sources and len(steps) == 2 and len(seconds) == 1 and numbers_of(seconds[0].cells).max() <= 3600:
        hours = steps[0] if steps[1] is seconds[0] else steps[1]
        if "hour" in table.cells.headers[hours.positions[0]].lower():
            return [_Source(hours, seconds[0])]
    sources = sources or [_Source(column) for column in steps] or [_Source(_index(table))]
    return sorted(
        sources,
        key=lambda source: (is_step(source.words), utc_offset(source.words) is None, source.base.positions),
    )


def _paired(dates: list[TimeColumn], parts: list[TimeColumn]) -> list[_Source]:
    """Each time of day with its date. Of a local and a UTC clock, the date belongs to the nearer one."""
    pairs: dict[object, _Source] = {}
    for part in sorted(
        parts, key=lambda part: min(abs(part.positions[0] - date.positions[0]) for date in dates)
    ):
        date = min(
            dates,
            key=lambda date: (
                date.side != part.side,
                date.side == "end",
                abs(part.positions[0] - date.positions[0] - 1),
            ),
        )
        pairs.setdefault((date.positions, part.side), _Source(date, part))
    return list(pairs.values())


def _is_large(column: TimeColumn, table: Table) -> bool:
    texts = table.sample(column.positions[0])
    is_serial = any(len(text) > 6 and text[:5].isdecimal() and text[5] in ".," for text in texts)
    return column.is_named and (is_serial or any(text[:10].isdecimal() and len(text) >= 10 for text in texts))


def _varies(source: _Source) -> bool:
    return len(source.base.cells) == 1 or any(
        len(labels_of(column.cells)[1]) > 2 for column in source.columns
    )


def _index(table: Table) -> TimeColumn:
    """The first column, if it has no header."""
    cells = table.cells
    if (
        cells.headers[0]
        or table.having("meter", "register")
        or not labels_of(cells.columns[0].iloc[:1])[1][0]
    ):
        raise NoReadingsError(
            f"{cells.name} has no column of times or steps among "
            f"{listed(map(repr, filter(None, cells.headers)))}. "
            'Name it, like columns={"Zeitraum": "time"}.'
        )
    return TimeColumn((0,), cells.columns[0], (), "number", True)


def _without_windows(sources: list[_Source], series: np.ndarray) -> list[_Source]:
    """A query's start and end stay the same in a meter's rows, while the readings' own time moves on."""
    if len(sources) == 1:
        return sources
    if any(source.words in (("time",), ("timestamp",)) for source in sources):
        sources = [source for source in sources if not source.side or _varies(source)]
    counts = []
    for source in sources:
        keys = series.astype(np.int64)
        for codes, texts in (labels_of(column.cells) for column in source.columns):
            keys = keys * len(texts) + codes
        counts.append(len(pd.unique(keys)))
    return [source for source, n in zip(sources, counts, strict=True) if 2 * n > max(counts)]


def _read(source: _Source, table: Table) -> tuple[pd.Index, float | None]:
    """The times, and the length of the intervals where those are numbered."""
    base, part = source
    context = (source.words, table.where(base.positions[0]), table.layout, table.notes)
    if part is None or part.kind == "clock":
        return read_stamps(base.cells, *context, None if part is None else part.cells), None
    if base.kind == "number":
        return pd.Index(3600 * numbers_of(base.cells) + numbers_of(part.cells)), None
    codes, texts = labels_of(base.cells)
    dates = read_stamps(pd.Series([date_of(text) for text in texts], dtype="category").take(codes), *context)
    return with_numbers(pd.DatetimeIndex(dates), part, table)


def _spans(starts: pd.Index, end: _Source, table: Table) -> np.ndarray | None:
    if end.base.kind == "clock":
        date = pd.Series("2000-01-01", index=range(len(starts)), dtype="category")
        end = _Source(end.base._replace(cells=date), end.base)
    ends = _read(end, table)[0]
    if not isinstance(starts, pd.DatetimeIndex) or starts.dtype != ends.dtype:
        return None
    return spans_between(starts, pd.DatetimeIndex(ends), is_clock=end.part is not None)


def _with_last_midnights(times: pd.DatetimeIndex, series: np.ndarray, table: Table) -> pd.DatetimeIndex:
    """Some exports end each day with 00:00 under that day's date."""
    first = times[:5000]
    is_suspect = first[1:] == first[:-1].normalize()
    if times.tz is not None or not (is_suspect & (first[:-1].hour == 23)).any():
        return times
    before = pd.DatetimeIndex(pd.Series(times).groupby(series).shift())
    is_midnight = times == times.normalize()
    is_last = (before.normalize() == times) & (before.hour == 23)
    if 2 * is_last.sum() <= is_midnight.sum():
        return times
    table.notes.add(
        "00:00 follows the evening of its own date, so it was read as 24:00: {items}.", table.cells.name
    )
    return times.where(~is_midnight, times + DAY)


def _account(table: Table, columns: list[TimeColumn], used: list[_Source]) -> None:
    taken = {position for source in used for column in source.columns for position in column.positions}
    for column in columns:
        for position in column.positions:
            if position in taken and not column.is_named:
                table.notes.add("Taken as the time: {items}.", table.where(position))
            if position in taken:
                table.roles[position] = (
                    "end" if column.side == "end" and table.roles[position] != "time" else "time"
                )
            elif column.is_named or column.kind != "number":
                table.set_aside(position, "times other than the readings' own")
    for position in taken.difference(table.having("time", "end")):
        table.roles[position] = "time"
