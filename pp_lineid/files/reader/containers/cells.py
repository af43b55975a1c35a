"""A table as it lies in a file, and where its header is."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.meaning.vocabulary import Glossary, meaning_of, role_of, text_of, words_of

HEAD_ROWS = 100
DATE = re.compile(r"\d{1,4}([./-])\d{1,2}\1\d{2,4}\b|\d{4}-\d\d-\d\dT|\d{1,2}:\d\d(?![.\d])")
NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


class NoReadingsError(MeasurementError):
    """The table is about something else: a sheet of remarks, a list of lines."""


@dataclass(frozen=True)
class Cells:
    """Headers need not be unique. `title` is the file's or sheet's name: it may name a meter or quantity."""

    name: str
    title: str
    headers: list[str]
    columns: list[pd.Series]
    separator: str | None = None

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0


def frame_cells(frame: pd.DataFrame, name: str, title: str) -> Cells:
    """The index comes first; if it has no name, its header is empty, as in pandas' CSV files."""
    index = [pd.Series(frame.index.get_level_values(level)) for level in range(frame.index.nlevels)]
    columns = [pd.Series(column.array, copy=False) for _, column in frame.items()]
    labels = [
        label if isinstance(label, tuple) else (label,) for label in (*frame.index.names, *frame.columns)
    ]
    headers = [" ".join(map(text_of, label)).strip() for label in labels]
    return Cells(name, title, [re.sub(r"^Unnamed: \d+$", "", header) for header in headers], index + columns)


def labels_of(column: pd.Series, key: Callable[[str], str] = str) -> tuple[np.ndarray, list[str]]:
    """Each row's position in the list of the column's different texts. A missing cell is the empty text.

    Texts with the same `key` count as the first of them.
    """
    try:
        codes, uniques = pd.factorize(column)
    except TypeError:  # cells that are lists
        codes, uniques = pd.factorize(column.astype(str))
    texts = [*map(text_of, uniques), ""]
    merged = pd.factorize(np.array([*map(key, texts)], dtype=object))[0]
    merged = merged.astype(np.min_scalar_type(len(texts)))  # a year has ten million rows
    return merged[codes], [texts[first] for first in np.unique(merged, return_index=True)[1]]


def plain(text: str) -> str:
    """Without what a retyped label differs in: case, width, spacing and a full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def find_header(rows: Sequence[Sequence[Any]], glossary: Glossary, name: str) -> tuple[list[str], int]:
    """The headers, and the position of the first row below them. Titles above them are passed over.

    A row of units below the header joins it, and so does a row of meters above it where headers repeat.
    """
    texts = [[text_of(cell) for cell in row] for row in rows]

    def rank(at: int) -> tuple[bool, int]:
        names_time = any(role_of(glossary(text)) in ("time", "end") for text in texts[at])
        return names_time, max(position for position, text in enumerate(texts[at]) if text)

    candidates = [at for at, row in enumerate(texts) if any(row[1:]) and not any(map(DATE.match, row))]
    if not candidates:
        raise NoReadingsError(f"{name} has no header with two or more columns in its first {HEAD_ROWS} rows.")
    at = max(candidates, key=rank)
    headers, first = texts[at], at + 1
    while first < min(at + 3, len(texts)) and _continues_header(texts[first]):
        headers, first = _stacked(headers, texts[first]), first + 1
    named = [header for header in headers if header]
    if len(set(named)) < len(named) and at > 0 and _filled(texts[at - 1]) >= 2:
        above = _stacked(texts[at - 1], headers)
        headers = [old if role_of(glossary(old)) else new for old, new in zip(headers, above, strict=False)]
    return headers, first


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _continues_header(row: list[str]) -> bool:
    """It has no number or date, and mostly words for readings: units, quantities or the time."""
    if any(NUMBER.fullmatch(text) or DATE.match(text) for text in row):
        return False
    cells = [words for words in map(words_of, row) if words]
    known = [role_of(words) or ((meaning := meaning_of(words)) and not meaning.unknown) for words in cells]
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
