"""CSV and its relatives: the separator and the header are found from the file."""

import csv
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.cells import NUMBER, Cells, NoReadingsError
from pp_lineid.files.reader.containers.headers import (
    HEAD_ROWS,
    HOLDS_TIME,
    Header,
    count_readings,
    find_header,
    may_be_header,
    time_position,
)
from pp_lineid.files.reader.containers.ragged import read_ragged
from pp_lineid.files.reader.containers.text import Text
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.glossary import Glossary

SEPARATORS = "\t;|,"


class Outline(NamedTuple):
    text: Text
    separator: str
    header: Header
    n_head_lines: int
    rows: list[list[str]]  # the first few below the header
    n_readings: int


def outline_of(text: Text, glossary: Glossary) -> Outline:
    """Refuses a file that is too large, before memory grows."""
    name, lines, n_letters = text.path.name, list[str](), 0
    with text.open() as file:
        for line in islice(file, HEAD_ROWS):
            lines.append(line)
            if (n_letters := n_letters + len(line)) > limits.MOST_LINE_BYTES and len(lines) > 3:
                break
    if not any(map(str.strip, lines)):
        raise NoReadingsError(f"{name} is empty.")
    splits = {separator: _split(lines, separator) for separator in SEPARATORS}
    separator = _separator(splits, glossary)
    rows = [row for row, _ in splits[separator]]
    limits.require_table_fits(text.n_lines, max(map(len, rows), default=0), name)
    header = find_header(rows, glossary, name)
    below = [row for row in rows[header.first :] if any(row)]
    n_head_lines = splits[separator][header.first - 1][1]
    n_readings = (text.n_lines - n_head_lines) * count_readings(header, below[0] if below else [], glossary)
    limits.require_at_most(n_readings, limits.MOST_READINGS, "readings", name)
    return Outline(text, separator, header, n_head_lines, below, n_readings)


def read_delimited(outline: Outline, glossary: Glossary, notes: Notes) -> list[Cells]:
    """Every cell as text. Arrow reads a plain table; any other file is read row by row."""
    text, separator, header = outline[:3]
    columns = _read_plain(outline)
    if columns is None:
        return read_ragged(text, separator, glossary, notes)
    return [Cells(text.path.name, text.path.stem, header.names, columns, separator, header.above)]


def _split(lines: list[str], separator: str) -> list[tuple[list[str], int]]:
    """Each row, with the number of lines up to its end."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return [(row, reader.line_num) for row in reader]
    except csv.Error:
        return []


def _separator(splits: dict[str, list[tuple[list[str], int]]], glossary: Glossary) -> str:
    """The one that cuts most rows and sets a header for the time apart. A comma may be the decimal mark."""
    cut = {separator: [row for row, _ in rows if len(row) > 1] for separator, rows in splits.items()}
    most = max(map(len, cut.values()))

    def support(separator: str) -> tuple[bool, bool, bool, int]:
        rows = cut[separator]
        names_time = any(time_position(row, glossary) is not None for row in rows[:-1] if may_be_header(row))
        n_alike = max(Counter(map(len, rows)).values(), default=0)
        return 2 * len(rows) >= most, names_time, separator != "," and len(rows) >= 0.8 * most, n_alike

    return max(cut, key=support)


def _read_plain(outline: Outline) -> list[pd.Series] | None:
    """None unless every row has the header's width and a time."""
    names = outline.header.names
    if not outline.rows or any(len(row) != len(names) for row in outline.rows):
        return None
    # Labels and times repeat, so each is kept once: a year has ten million rows.
    is_label = [bool(cell) and not NUMBER.fullmatch(cell.strip()) for cell in outline.rows[0]]
    kinds = [pa.dictionary(pa.int32(), pa.string()) if label else pa.string() for label in is_label]
    fields = [str(position) for position in range(len(names))]
    with _utf8_body(outline) as body:
        try:
            table = pyarrow.csv.read_csv(
                body,
                pyarrow.csv.ReadOptions(
                    column_names=fields, block_size=limits.MOST_LINE_BYTES, use_threads=False
                ),
                pyarrow.csv.ParseOptions(delimiter=outline.separator, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(column_types=dict(zip(fields, kinds, strict=True))),
            )
        except pa.ArrowInvalid:
            return None
    time_at = outline.header.time_at
    for chunk in [] if time_at is None else table.column(time_at).chunks:
        times = chunk.dictionary if pa.types.is_dictionary(chunk.type) else chunk
        if len(times) and not pc.all(pc.match_substring_regex(times, HOLDS_TIME)).as_py():
            return None
    pa.default_memory_pool().release_unused()  # what parsing took
    return [
        column.to_pandas() if label else pd.Series(pd.arrays.ArrowExtensionArray(column))
        for column, label in zip(table.columns, is_label, strict=True)
    ]


@contextmanager
def _utf8_body(outline: Outline) -> Iterator[pa.NativeFile]:
    """The rows below the header, in the one encoding that Arrow reads by itself."""
    text = outline.text
    with text.open() as file, tempfile.TemporaryDirectory() as folder:
        head = "".join(islice(file, outline.n_head_lines))
        path, start = text.path, len(head.encode(text.encoding)) if text.is_utf8 else 0
        if not text.is_utf8:
            with (path := Path(folder, "body")).open("w", encoding="utf-8", newline="") as copy:
                shutil.copyfileobj(file, copy)
        with pa.OSFile(str(path)) as body:
            body.seek(start)
            yield body
