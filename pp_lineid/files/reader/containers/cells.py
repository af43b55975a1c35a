"""A table as it lies in a file."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from pp_lineid.errors import LineIdError, MeasurementError
from pp_lineid.files.reader.words.spelling import text_of

DATE = re.compile(r"\d{1,4}([./-])\d{1,2}\1\d{2,4}\b(?![.*]\d)|\d{4}-\d\d-\d\dT|\d{1,2}:\d\d(?![.\d])")
CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([AaPp][Mm])?")
NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


class NoReadingsError(MeasurementError):
    """The table is about something else: a sheet of remarks, a list of lines."""


@contextmanager
def readable(path: Path, cure: str = "Check the file, or export it again") -> Iterator[None]:
    """Zip, XML, gzip and Arrow each have their own errors for a damaged file."""
    try:
        yield
    except (LineIdError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).rstrip(".")
        raise MeasurementError(f"Cannot read {path}: {cause}. {cure}.") from error


@dataclass(frozen=True)
class Cells:
    """Headers need not be unique. `title` is the file's or sheet's name: it may name a meter or quantity."""

    name: str
    title: str
    headers: list[str]
    columns: list[pd.Series]
    separator: str | None = None
    above: tuple[tuple[str, ...], ...] = ()  # the rows of titles above the header
    direction: str | None = None  # of flows whose headers and labels give none

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def release(self) -> None:
        """Once all is read from them. A year's cells take as much memory as its table."""
        self.columns.clear()
        pa.default_memory_pool().release_unused()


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


def sample_of(column: pd.Series, n: int = 100) -> list[str]:
    """The texts of some filled cells, from all over the column. Evenly spaced rows might all be midnight."""
    for size in (n, 50 * n):
        is_all = len(column) <= size
        rows = slice(None) if is_all else np.sort(np.random.default_rng(0).integers(len(column), size=size))
        texts = [text for cell in column.iloc[rows].dropna().tolist() if (text := text_of(cell))]
        if texts or is_all:
            break
    return texts[:n]
