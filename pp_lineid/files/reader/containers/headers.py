"""Where a table's header is, and where another table begins below it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from pp_lineid.files.reader.containers.cells import CLOCK, DATE, NUMBER, NoReadingsError
from pp_lineid.files.reader.containers.numbers import BLANKS
from pp_lineid.files.reader.words.glossary import Glossary
from pp_lineid.files.reader.words.meanings import meaning_of, reason_against, role_of
from pp_lineid.files.reader.words.spelling import text_of, words_of

HEAD_ROWS = 100
LEAST_CLOCKS = 12  # in a header whose columns are the times of a day
HOLDS_TIME = r'^[\s"]*-?\d|\d:\d\d'
FILE_NAME = r"\w\.(json|xlsx|csv|parquet|toml)$"
Row = Sequence[Any]


class Header(NamedTuple):
    names: list[str]
    above: tuple[tuple[str, ...], ...]
    first: int  # the position of the first row below it
    time_at: int | None  # the column by which a row of readings is known


def find_header(rows: Sequence[Row], glossary: Glossary, name: str) -> Header:
    """The first table's header. Titles above it are passed over."""
    texts = [[text_of(cell) for cell in row] for row in rows]

    def rank(at: int) -> tuple[bool, int]:
        width = max(position for position, text in enumerate(texts[at]) if text)
        return time_position(texts[at], glossary) is not None, width

    candidates = [at for at, row in enumerate(texts) if any(row[1:]) and may_be_header(row)]
    if not candidates:
        raise NoReadingsError(f"{name} has no header with two or more columns in its first {HEAD_ROWS} rows.")
    for at in candidates:  # a second table may be wider than the first
        if _heads_readings(texts[at], [row for row in texts[at + 1 : at + 8] if any(row)][:4], glossary):
            candidates = [other for other in candidates if other <= at]
            break
    return _header_at(texts, max(candidates, key=rank), glossary)


def _heads_readings(row: list[str], below: list[list[str]], glossary: Glossary) -> bool:
    if (position := time_position(row, glossary)) is not None:
        return sum(_holds_time(each, position) for each in below) >= 2
    are_readings = [any(map(DATE.match, each)) and any(map(NUMBER.fullmatch, each)) for each in below[:2]]
    return sum(are_readings) == 2 and not any(map(NUMBER.fullmatch, row))


def blocks(rows: Iterable[Row], glossary: Glossary, name: str) -> Iterator[Header | Row]:
    """Each header, followed by the rows of its table."""
    rest = iter(rows)
    ahead = list(islice(rest, HEAD_ROWS))
    header = find_header(ahead, glossary, name)
    yield header
    ahead, titles = ahead[header.first :][::-1], list[Row]()

    def unread() -> Iterator[Row]:
        while (row := ahead.pop() if ahead else next(rest, None)) is not None:
            yield row

    for row in unread():
        if header.time_at is None or _holds_time(row, header.time_at) or len(titles) > HEAD_ROWS:
            yield from titles
            yield row
            titles = []
        elif _begins_table([text_of(cell) for cell in row], header, glossary, bool(titles)):
            below = list(islice(unread(), 3))
            around = [[text_of(cell) for cell in each] for each in (*titles, row, *below)]
            header = _header_at(around, len(titles), glossary)
            ahead += below[header.first - len(titles) - 1 :][::-1]
            titles = []
            yield header
        else:
            titles.append(row)
    yield from titles


def count_readings(header: Header, row: Row, glossary: Glossary) -> int:
    """How many readings a row like this one holds, as far as its outline tells."""
    n_named = n_unknown = 0
    for name, cell in zip(header.names, row, strict=False):
        words, is_number = glossary(name), bool(re.match(r"$|[-+]?[.,]?\d", text_of(cell)))
        role, meaning = role_of(words), meaning_of(words)
        n_named += role == "value" or bool(not role and meaning and (is_number or meaning.unit))
        n_unknown += bool(name and is_number and not role and not reason_against(words))
    return n_named or max(1, n_unknown)


def _holds_time(row: Row, position: int) -> bool:
    if position >= len(row) or row[position] is None:
        return False
    text = str(row[position])
    return text[:1].isdecimal() or bool(re.search(HOLDS_TIME, text))


def may_be_header(row: list[str]) -> bool:
    dated = [text for text in row if DATE.match(text)]
    return not dated or (len(dated) >= LEAST_CLOCKS and all(map(CLOCK.match, dated)))


def time_position(row: list[str], glossary: Glossary) -> int | None:
    named = (at for at, text in enumerate(row) if text and not NUMBER.fullmatch(text))
    return next((at for at in named if role_of(glossary(row[at])) in ("time", "end")), None)


def _begins_table(row: list[str], last: Header, glossary: Glossary, follows_gap: bool) -> bool:
    if sum(map(bool, row)) < 2 or not may_be_header(row):
        return False
    at = last.time_at or 0
    own = row[at] if at < len(row) else ""
    if own == last.names[at] != "" or time_position(row, glossary) is not None:
        return True
    if own == "" or any(map(NUMBER.fullmatch, row)):
        return False
    if follows_gap and all(text[:1].isalpha() and text.lower() not in BLANKS for text in row if text):
        return True
    return any((meaning := meaning_of(glossary(text))) and meaning.unit for text in row)


def _header_at(texts: list[list[str]], at: int, glossary: Glossary) -> Header:
    """A row of units below the header joins it, and so does a row of meters above it where headers repeat."""
    names, first = texts[at], at + 1
    while first < min(at + 3, len(texts)) and _continues_header(texts[first]):
        names, first = _stacked(names, texts[first]), first + 1
    named = [name for name in names if name]
    if len(set(named)) < len(named) and at > 0 and sum(map(bool, texts[at - 1])) >= 2:
        above = _stacked(texts[at - 1], names)
        names = [old if role_of(glossary(old)) else new for old, new in zip(names, above, strict=False)]
    below = next(filter(any, texts[first:]), [])[: len(names)]
    dated = (position for position, text in enumerate(below) if DATE.match(text))
    time_at = next(chain(dated, [time_position(names, glossary)]))
    return Header(names, tuple(tuple(row) for row in texts[:at] if any(row)), first, time_at)


def _continues_header(row: list[str]) -> bool:
    """It has no number or date, and mostly words for readings: units, quantities or the time."""
    if any(NUMBER.fullmatch(text) or DATE.match(text) for text in row):
        return False
    cells = [words for words in map(words_of, row) if words]
    known = [
        role_of(words) or reason_against(words) or ((meaning := meaning_of(words)) and not meaning.unknown)
        for words in cells
    ]
    if any(re.search(FILE_NAME, text) for text in row):  # a row of a fleet's manifest
        return False
    return bool(cells) and 2 * sum(map(bool, known)) >= len(cells)


def _stacked(upper: list[str], lower: list[str]) -> list[str]:
    """An upper cell also covers the empty ones to its right, as a merged cell does."""
    width, headers, covering = max(len(upper), len(lower)), [], ""
    for above, below in zip(
        upper + [""] * (width - len(upper)), lower + [""] * (width - len(lower)), strict=True
    ):
        covering = above or covering
        is_time = role_of(words_of(below)) == "time" and role_of(words_of(above)) != "time"
        headers.append(below if is_time else f"{covering} {below}".strip() if below else above)
    return headers
