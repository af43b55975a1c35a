"""Text files that are no plain table: rows of several widths, titles between rows, or several tables."""

import csv
from array import array
from collections import Counter
from itertools import zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.containers.cells import NUMBER, Cells, sample_of
from pp_lineid.files.reader.containers.headers import Header, Row, blocks
from pp_lineid.files.reader.containers.text import Text
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.glossary import Glossary
from pp_lineid.files.reader.words.meanings import meaning_of, role_of

CHUNK_CELLS = 200_000
COMMON = 0.02  # the share of rows from which a width is a habit of the export, and no accident
BLANK = " \t`\x1a\x00"


class _Block:
    """One table's rows, packed into columns as they come."""

    def __init__(self, header: Header, name: str) -> None:
        self.header, self._name = header, name
        self.widths = array("I")
        self.may_be_cut = False  # in its last row
        self.examples: dict[int, Row] = {}  # by width
        self._rows: list[Row] = []
        self._chunks: list[list[pa.Array]] = [[] for _ in header.names]

    def add(self, row: Row) -> None:
        width = len(self.header.names)
        if len(row) > width and not "".join(row[width:]).strip(BLANK):
            row = row[:width]
        if len(row) != width:
            if not "".join(row).strip(BLANK):
                return
            if sum(cell.count("\n") for cell in row) > 1:
                raise _unclosed(self._name, row)
            self.examples.setdefault(len(row), row)
        self.widths.append(len(row))
        self._rows.append(row)
        if len(self._rows) * width > CHUNK_CELLS:
            self._pack()

    def columns(self, is_kept: np.ndarray) -> list[pd.Series]:
        self._pack()
        columns = (pa.chunked_array(chunks, pa.string()).filter(pa.array(is_kept)) for chunks in self._chunks)
        return [pd.Series(pd.arrays.ArrowExtensionArray(column)) for column in columns]

    def _pack(self) -> None:
        filled = zip_longest(*self._rows, self.header.names, fillvalue="")
        for chunks, cells in zip(self._chunks, filled, strict=False):
            chunks.append(pa.array(cells[:-1], pa.string()))
        self._rows = []


def read_ragged(text: Text, separator: str, glossary: Glossary, notes: Notes) -> list[Cells]:
    name, found = text.path.name, list[_Block]()
    last_line = ""
    with text.open() as file:
        rows = csv.reader(((last_line := line) for line in file), delimiter=separator, skipinitialspace=True)
        try:
            for item in blocks(rows, glossary, name):
                if isinstance(item, Header):
                    found.append(_Block(item, name))
                else:
                    found[-1].add(item)
        except csv.Error:
            raise _unclosed(name, [f"above line {rows.line_num}"]) from None
    found[-1].may_be_cut = not last_line.endswith(("\n", "\r"))
    return [
        Cells(
            name,
            text.path.stem,
            block.header.names,
            _sound_rows(block, name, separator, glossary, notes),
            separator,
            block.header.above,
        )
        for block in found
    ]


def _unclosed(name: str, row: Row) -> MeasurementError:
    return MeasurementError(f"{name} has a quote that is never closed, in the row {','.join(row)[:60]!r}.")


def _sound_rows(
    block: _Block, name: str, separator: str, glossary: Glossary, notes: Notes
) -> list[pd.Series]:
    """Many exports leave off a row's empty last fields. A row that was cut off may end in half a number."""
    names, widths = block.header.names, np.array(block.widths, np.int64)
    counts = Counter(width for width in block.widths if width > 1)
    usual = max(counts, key=lambda width: (counts[width], width == len(names)), default=len(names))
    never_filled = map(glossary, names[max(counts, default=len(names)) :])
    if usual > len(names) or any(
        role_of(words) not in (None, "status") or meaning_of(words) for words in never_filled
    ):
        raise MeasurementError(
            f"{name} has {len(names)} headers, but {usual} fields in its rows. If {separator!r} also "
            "stands inside numbers or names, export the file with another separator or with quotes."
        )
    columns = block.columns(widths <= len(names))
    numeric = [at for at, column in enumerate(columns) if any(map(NUMBER.fullmatch, sample_of(column)))]
    common = [width for width, n in counts.items() if n >= max(2, COMMON * len(widths))]
    is_kept = (widths >= usual) | np.isin(widths, common)
    whole = slice(-1 if block.may_be_cut else None)
    is_kept[whole] |= widths[whole] > max(numeric, default=len(names))
    is_kept &= widths <= len(names)
    if is_kept.all():
        return columns
    notes.count(
        "Rows with too few or too many fields were left out: {n}, such as {items}.",
        (~is_kept).sum(),
        f"{separator.join(block.examples[widths[is_kept.argmin()]])[:60]!r} in {name}",
    )
    return block.columns(is_kept)
