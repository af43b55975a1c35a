"""Which columns may give the time: stamps, dates, times of day and numbers, named as such or not."""

import re
from typing import Literal, NamedTuple

import pandas as pd

from pp_lineid.files.reader.containers.cells import CLOCK, DATE, NUMBER, labels_of
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.words.meanings import meaning_of
from pp_lineid.files.reader.words.vocabulary import TIME_WORDS, Words

ZONED_CLOCK = re.compile(CLOCK.pattern + r"\s*(Z|[-+]\d\d:?\d\d|[A-Z]{3,4})?|\d\d?(h\d\d|\.\d\d\.00)")
NUMBERED_HOURS = {"end": re.compile(r"HE ?(\d\d?)"), "start": re.compile(r"(\d\d?) ?- ?\d\d?")}
SPELT_DATE = re.compile(r"(\w+, )?(\d{1,2}[ -][A-Za-z]{3,9}[ -]|[A-Za-z]{3,9} \d{1,2},? )\d\d")
SERIAL_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d|[3-6]\d{4}")
DAYTIME = re.compile(
    r"(?<![-+\d:])(?!0?0:00|12:00(:00)? ?AM)\d\d?:\d\d|T(?!0000)\d{4}| (?!0?0.00)\d\d?[.h]\d\d"
)
RANGE = re.compile(r"(.*\d:\d\d.*?)(?: +(?:-|–|to|bis|tot|à) +|–|/(?=\d{4}-))(.*\d:\d\d.*)")
TIGHT_RANGE = re.compile(r"(.*?(\d\d?):(\d\d))-((\d\d?):(\d\d))")
PERIOD_WORDS = {"period", "interval", "slot", "hh", "intervall", "periodo", "minutes", "hours", "quarter"}
DATE_PARTS = (("year", "jahr"), ("month", "monat"), ("day", "tag"))


class TimeColumn(NamedTuple):
    positions: tuple[int, ...]
    cells: pd.Series
    words: Words
    kind: Literal["stamp", "date", "clock", "number"]
    is_named: bool

    @property
    def side(self) -> str | None:
        sides = {TIME_WORDS.get(word) for word in self.words} & {"start", "end"}
        return "end" if "he" in self.words else sides.pop() if len(sides) == 1 else None


def time_columns(table: Table) -> list[TimeColumn]:
    found, named = _composed_date(table), table.having("time", "end")
    for position in sorted({*named, *table.unknown()}):
        column = table.cells.columns[position]
        own = TimeColumn((position,), column, table.words[position], "stamp", position in named)
        texts = table.sample(position)
        if own.is_named and (hours := _spelt_hours(own, texts)):
            found.append(hours)
        elif halves := _halves(column, texts):
            for (cells, sample), side in zip(halves, ("start", "end"), strict=True):
                words = (*(word for word in own.words if TIME_WORDS.get(word) not in ("start", "end")), side)
                found.append(own._replace(cells=cells, words=words, kind=_kind(sample) or "stamp"))
        elif (kind := _kind(texts)) == "number" and not own.is_named:
            if PERIOD_WORDS.intersection(own.words) and not meaning_of(own.words):
                found.append(own._replace(kind=kind))
        elif kind or (own.is_named and texts):
            found.append(own._replace(kind=kind or "stamp"))
    return [_with_half_day(column, table) for column in _with_serial_dates(found, table)]


def _spelt_hours(column: TimeColumn, texts: list[str]) -> TimeColumn | None:
    """`HE13` and `12-13` are the hour from noon."""
    for side, pattern in NUMBERED_HOURS.items():
        if texts and all(map(pattern.fullmatch, texts)):
            codes, hours = labels_of(column.cells)
            cells = pd.Series([pattern.sub(r"\1", hour) for hour in hours], dtype="category").take(codes)
            return column._replace(cells=cells, words=(*column.words, "hour", side), kind="number")
    return None


def _with_half_day(column: TimeColumn, table: Table) -> TimeColumn:
    """AM and PM may have a column of their own."""
    following = column.positions[-1] + 1
    if column.kind not in ("clock", "stamp") or following not in table.unknown():
        return column
    if not (halves := table.sample(following)) or not {half.upper() for half in halves} <= {"AM", "PM"}:
        return column
    cells = (
        column.cells.astype(str).to_numpy(object)
        + " "
        + table.cells.columns[following].astype(str).to_numpy(object)
    )
    return column._replace(positions=(*column.positions, following), cells=pd.Series(cells))


def _kind(texts: list[str]) -> Literal["stamp", "date", "clock", "number"] | None:
    def most(*patterns: re.Pattern[str], whole: bool = True) -> bool:
        hits = (
            any((pattern.fullmatch if whole else pattern.match)(text) for pattern in patterns)
            for text in texts
        )
        return 2 * sum(hits) > len(texts)

    if most(ZONED_CLOCK):
        return "clock"
    if most(DATE, SPELT_DATE, whole=False):
        return "stamp" if any(map(DAYTIME.search, texts)) else "date"
    return "number" if most(NUMBER) else None


def _with_serial_dates(found: list[TimeColumn], table: Table) -> list[TimeColumn]:
    """20250513 and 45790 are dates beside a time of day. Alone they are steps."""
    has_dates = any(column.kind in ("stamp", "date") for column in found)
    return [
        column._replace(kind="date")
        if column.kind == "number"
        and len(found) > 1
        and not has_dates
        and all(map(SERIAL_DATE.fullmatch, table.sample(column.positions[0])))
        else column
        for column in found
    ]


def _composed_date(table: Table) -> list[TimeColumn]:
    """From columns for the year, the month and the day."""
    by_word = {table.words[at][0]: at for at in table.unknown() if len(table.words[at]) == 1}
    positions = [by_word[word] for words in DATE_PARTS for word in words if word in by_word]
    if len(positions) != 3:
        return []
    year, month, day = (labels_of(table.cells.columns[position]) for position in positions)
    parts = [
        pd.Series(texts).str.zfill(2).take(codes).reset_index(drop=True)
        for codes, texts in (year, month, day)
    ]
    return [TimeColumn(tuple(positions), parts[0].str.cat(parts[1:], sep="-"), ("date",), "date", True)]


def _halves(column: pd.Series, sample: list[str]) -> list[tuple[pd.Series, list[str]]]:
    """The starts and ends of cells such as `12:00 - 12:15`, each with a sample."""
    if 2 * sum(bool(RANGE.fullmatch(text)) for text in sample) > len(sample):
        pattern, groups = RANGE, (1, 2)
    elif _is_tight_range(sample):
        pattern, groups = TIGHT_RANGE, (1, 4)
    else:
        return []
    codes, texts = labels_of(column)
    matches = [pattern.fullmatch(text) for text in texts]
    halves = [
        [match[group].strip() if match else text for match, text in zip(matches, texts, strict=True)]
        for group in groups
    ]
    return [
        (pd.Series(half, dtype="category").take(codes), [text for text in half[:200] if text])
        for half in halves
    ]


def _is_tight_range(sample: list[str]) -> bool:
    """In `12:00-12:15` the second time follows the first, which an offset from UTC does not."""
    matches = [match for text in sample if (match := TIGHT_RANGE.fullmatch(text))]
    lengths = {(60 * (int(at[5]) - int(at[2])) + int(at[6]) - int(at[3])) % 1440 for at in matches}
    is_clock = all(CLOCK.fullmatch(match[1]) for match in matches)
    is_steady = max(lengths, default=0) <= 120 and len({match[4] for match in matches}) > 1
    return 2 * len(matches) > len(sample) and (is_clock or is_steady)
