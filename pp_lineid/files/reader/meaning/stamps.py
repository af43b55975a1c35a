"""Time stamps in any spelling, and step numbers."""

import re
import unicodedata
import warnings

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.containers.cells import NUMBER, labels_of
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.spelling import UTC_OFFSET
from pp_lineid.files.reader.words.vocabulary import TIME_WORDS, Words

NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)[ T,]*(.*)")
OFFSET = re.compile(r"(:\d\d|T\d{4,6})([.,]\d+)?\s*([AP]M\s*)?(Z|[-+]\d\d(:?\d\d)?)$", re.IGNORECASE)
ZONE_NAME = re.compile(r"(?<=[\dM])\s*\(?\b(?![AP]M)([A-Z]{3,4})\)?([-+]\d\d:?\d\d)?$")
ZONE_HOURS = {
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
}
EPOCH_UNITS = {"s": 1e9, "ms": 1e12, "us": 1e15, "ns": 1e18}  # September 2001 in each unit
RESPELT_CLOCKS = (
    (
        re.compile(r"(?<=\d)([ T]\d\d?)[.h](\d\d)(?:\.(\d\d))?$"),
        lambda at: f"{at[1]}:{at[2]}:{at[3] or '00'}",
    ),
    (re.compile(r"(:\d\d),(\d+)"), lambda at: f"{at[1]}.{at[2]}"),
)


def read_stamps(
    column: pd.Series, words: Words, where: str, layout: Layout, notes: Notes, clock: pd.Series | None = None
) -> pd.Index:
    """Each row's stamp or step number. With `clock`, the column holds the dates. `words` are the headers'.

    Stamps with an offset come back in UTC, others as they are; NaT or NaN marks a row without a time.
    """
    if column.dtype.kind == "M" and clock is None:
        times = pd.DatetimeIndex(column).as_unit("ns")
    else:
        codes, texts = labels_of(column)
        if clock is not None:
            codes, texts = _with_clock(codes, texts, clock)
        distinct = _parse(texts, words, layout, where, notes)
        unreadable = distinct.isna() & np.array([*map(bool, texts)])
        if unreadable[codes].mean() > 0.5:
            raise MeasurementError(
                f"{where} holds {texts[unreadable.argmax()][:40]!r}, which is neither a date with a time "
                "nor a step number. Write it like 2025-01-31 14:15, or name the right column with "
                'columns={"its header": "time"}.'
            )
        times = distinct.take(codes)
    if not isinstance(times, pd.DatetimeIndex):
        return times
    if times.tz is not None:
        return times.tz_convert("UTC")
    offset = utc_offset(words)
    return times if offset is None else (times - offset).tz_localize("UTC")


def utc_offset(words: Words) -> pd.Timedelta | None:
    """Of a header such as `Time (UTC+1)`."""
    for word in words:
        if parts := UTC_OFFSET.fullmatch(word):
            return pd.Timedelta(hours=int(parts[2]), minutes=int(parts[3])) * (
                1 if parts[1] == "plus" else -1
            )
    return pd.Timedelta(0) if {"utc", "gmt"} & set(words) and "bst" not in words else None


def is_step(words: Words) -> bool:
    return any(TIME_WORDS.get(word) == "step" for word in words)


def date_of(text: str) -> str:
    """A date without a time of day, also from a spreadsheet's day number."""
    if re.fullmatch(r"(19|20)\d{6}", text):
        return f"{text[:4]}-{text[4:6]}-{text[6:]}"
    return _serial_date(text) or re.sub(r"[ T]+0?0:00(:00)?$", "", text)


def _with_clock(codes: np.ndarray, dates: list[str], clock: pd.Series) -> tuple[np.ndarray, list[str]]:
    clock_codes, clocks = labels_of(clock)
    dates = [date_of(date) for date in dates]
    codes, pairs = pd.factorize(codes.astype(np.int64) * len(clocks) + clock_codes)
    parts = [(dates[pair // len(clocks)], clocks[pair % len(clocks)]) for pair in pairs]
    return codes, [f"{date} {time}" if date and time else "" for date, time in parts]


def _serial_date(text: str) -> str | None:
    is_serial = len(text) == 5 and text.isdecimal()
    return str((pd.Timestamp("1899-12-30") + pd.Timedelta(days=int(text))).date()) if is_serial else None


def _parse(texts: list[str], words: Words, layout: Layout, where: str, notes: Notes) -> pd.Index:
    texts = [unicodedata.normalize("NFKC", text) for text in texts]
    numbers = pd.to_numeric(
        pd.Series([text.replace(",", ".") if NUMBER.fullmatch(text) else None for text in texts]),
        errors="coerce",
    )
    if 2 * numbers.notna().sum() >= max(1, sum(map(bool, texts))):
        return _from_numbers(pd.Index(numbers, dtype=float), words, where, notes)
    for pattern, respell in RESPELT_CLOCKS:
        texts = [pattern.sub(respell, text) for text in texts]
    texts = [_with_offset(text, layout, where, notes) for text in texts]
    dates = [NUMERIC_DATE.fullmatch(text) for text in texts]
    if not any(dates):
        return _from_text(texts, where)
    short = {date.group(1, 3, 4) for date in dates if date and len(date[4]) == 2}
    if len({year for _, _, year in short}) > len({first for first, _, _ in short}):
        raise MeasurementError(
            f"{where} seems to give the year first, in two digits. Write it with four, like 2025-01-31."
        )
    orders = [True, False] if layout.dayfirst is None else [layout.dayfirst]
    if layout.dayfirst is None and all(date[2] == "." for date in dates if date):
        orders = [True]  # nobody puts the month first with dots
    readings = [
        _from_text(
            [_iso(date, dayfirst) if date else text for date, text in zip(dates, texts, strict=True)], where
        )
        for dayfirst in orders
    ]
    example = next(date[0] for date in dates if date)
    return readings[0] if len(readings) == 1 else _likelier(readings[0], readings[1], example, where, notes)


def _from_numbers(numbers: pd.Index, words: Words, where: str, notes: Notes) -> pd.Index:
    known = numbers.dropna()
    low, high = known.min(), known.max()
    if is_step(words):
        return numbers
    for spelling, digits in (("%Y%m%d%H%M", 12), ("%Y%m%d%H%M%S", 14)):
        if 1990 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 2100:
            return pd.to_datetime(numbers.map("{:.0f}".format), format=spelling, errors="coerce")
    for unit, start in EPOCH_UNITS.items():
        if start <= low <= high < 4 * start:
            notes.add(f"Read as Unix time in {unit}: {{items}}.", where)
            return pd.to_datetime(numbers, unit=unit, utc=True).round("us")
    if 30_000 < low <= high < 70_000 and (known % 1 != 0).any():
        notes.add("Read as a spreadsheet's day numbers: {items}.", where)
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("s")
    return numbers


def _with_offset(text: str, layout: Layout, where: str, notes: Notes) -> str:
    """Turn `CEST` into `+02:00`. An abbreviation that several zones share needs `timezone`."""
    zone = ZONE_NAME.search(text)
    if not zone or ":" not in text:
        return text
    if zone[1] in ZONE_HOURS:
        return text[: zone.start()] + (zone[2] or f"+{ZONE_HOURS[zone[1]]:02}:00")
    if layout.timezone is None:
        notes.ask(
            f"{where} holds {text!r}, and {zone[1]} may be several zones. Give one, like "
            'timezone="America/Chicago".',
            {"timezone": "America/Chicago"},
        )
    return text[: zone.start()]


def _iso(date: re.Match[str], dayfirst: bool) -> str:
    day, month = (date[1], date[3]) if dayfirst else (date[3], date[1])
    if int(month) > 12:
        return "?"
    return f"{date[4] if len(date[4]) == 4 else '20' + date[4]}-{month:0>2}-{day:0>2} {date[5]}".strip()


def _from_text(texts: list[str], where: str) -> pd.DatetimeIndex:
    series = pd.Series(texts, dtype=object)
    ends_day = series.str.contains(r"[ T]24:00")
    series = series.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    times = pd.to_datetime(series, format="ISO8601", utc=True, errors="coerce").astype("datetime64[ns, UTC]")
    # Month names and AM or PM take the slow road. Without a year, pandas would put in this one.
    other = times.isna() & series.str.contains(r"\d{4}|\d-[A-Za-z]{3}-\d\d")
    if other.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times[other] = pd.to_datetime(series[other], format="mixed", utc=True, errors="coerce")
    times = times.where(times.dt.year.between(1900, 2200))
    times += pd.to_timedelta(ends_day.astype(int), unit="D")
    has_offset = series[times.notna()].map(lambda text: bool(OFFSET.search(text))).astype(bool)
    if has_offset.any() and not has_offset.all():
        raise MeasurementError(
            f"{where} mixes times with an offset from UTC ({texts[has_offset.idxmax()]!r}) and without "
            f"({texts[has_offset.idxmin()]!r}). Write them all in one way."
        )
    return pd.DatetimeIndex(times) if has_offset.any() else pd.DatetimeIndex(times).tz_localize(None)


def _likelier(
    day_first: pd.DatetimeIndex, month_first: pd.DatetimeIndex, example: str, where: str, notes: Notes
) -> pd.DatetimeIndex:
    if day_first.equals(month_first):
        return day_first
    valid = day_first.notna(), month_first.notna()
    if (valid[0] >= valid[1]).all() != (valid[1] >= valid[0]).all():
        return day_first if valid[0].sum() > valid[1].sum() else month_first
    for order, times, other in (("day", day_first, month_first), ("month", month_first, day_first)):
        if (valid[0] == valid[1]).all() and _days_follow(times) and not _days_follow(other):
            notes.add(
                f"Dates were read {order} first, since only then do the days follow on: {{items}}.", where
            )
            return times
    notes.ask(
        f"{where} holds dates such as {example!r}, and the others do not tell whether the day or the month "
        "comes first. Give dayfirst=True or dayfirst=False.",
        {"dayfirst": True},
        {"dayfirst": False},
    )
    return day_first.where(valid[0], month_first)


def _days_follow(times: pd.DatetimeIndex) -> bool:
    days = times.dropna().normalize().unique()
    return (days.max() - days.min()).days < len(days)
