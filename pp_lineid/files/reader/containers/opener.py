"""From a file to its tables of cells."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.archives import unpacking
from pp_lineid.files.reader.containers.captions import by_captions
from pp_lineid.files.reader.containers.cells import Cells, NoReadingsError, frame_cells, readable
from pp_lineid.files.reader.containers.delimited import Outline, outline_of, read_delimited
from pp_lineid.files.reader.containers.headers import Header, count_readings
from pp_lineid.files.reader.containers.text import surveyed_text
from pp_lineid.files.reader.containers.workbooks import read_workbook
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.glossary import Glossary
from pp_lineid.files.reader.words.spelling import text_of

WORKBOOKS, PARQUET = (".xlsx", ".xlsm"), (".parquet", ".pq")
REFUSED_SUFFIXES = {
    **dict.fromkeys((".p", ".pkl", ".pickle"), "is a pickle, and opening a pickle runs code"),
    **dict.fromkeys((".xls", ".ods", ".json", ".mat", ".xml"), "is in a format that is not read"),
}


@dataclass(frozen=True)
class Opener:
    encoding: str | None = None
    names: Collection[str] = ()
    glossary: Glossary = field(default_factory=lambda: Glossary({}))
    notes: Notes = field(default_factory=Notes)
    _outlines: dict[Path, Outline] = field(default_factory=dict)

    def first_table(self, path: Path) -> Cells:
        """Of a file that may be packed."""
        with unpacking(self.notes) as unpacker:
            return self.tables(unpacker.files(path)[0])[0]

    def tables(self, path: Path) -> list[Cells]:
        """One for each header in the file."""
        suffix = path.suffix.lower()
        if suffix in REFUSED_SUFFIXES:
            raise MeasurementError(
                f"{path.name} {REFUSED_SUFFIXES[suffix]}. Save it as CSV, xlsx or Parquet."
            )
        with readable(path):
            if not path.stat().st_size:
                raise NoReadingsError(f"{path.name} is empty.")
            if suffix in PARQUET:
                self.count_readings(path)
                return [frame_cells(_read_parquet(path), path.name, path.stem)]
            if suffix in WORKBOOKS:
                tables = read_workbook(path, self.glossary, self.notes)
            else:
                outline = self._outlines.pop(path, None) or self._outline(path)
                tables = read_delimited(outline, self.glossary, self.notes)
        return [
            table for _, own in groupby(tables, lambda cells: cells.name) for table in self._apart(list(own))
        ]

    def count_readings(self, path: Path) -> int:
        """By the file's outline, without loading its cells; zero where that does not tell."""
        suffix = path.suffix.lower()
        with readable(path):
            if suffix in PARQUET:
                import pyarrow.parquet

                with path.open("rb") as file:
                    outline = pyarrow.parquet.read_metadata(file)
                fields = list(outline.schema.to_arrow_schema())
                is_number = [
                    pa.types.is_floating(each.type) or pa.types.is_integer(each.type) for each in fields
                ]
                return self.require_fits(
                    outline.num_rows, [each.name for each in fields], is_number, path.name
                )
            if suffix in (*WORKBOOKS, *REFUSED_SUFFIXES):
                return 0
            self._outlines[path] = self._outline(path)
            return self._outlines[path].n_readings

    def require_fits(self, n_rows: int, names: list[Any], is_number: list[bool], name: str) -> int:
        """The number of readings in a table with these columns."""
        limits.require_table_fits(n_rows, len(names), name)
        if n_rows * len(names) < limits.MOST_READINGS // 100:
            return n_rows
        header = Header([text_of(each) for each in names], (), 0, 0)
        n_readings = n_rows * count_readings(
            header, [0 if number else "x" for number in is_number], self.glossary
        )
        limits.require_at_most(n_readings, limits.MOST_READINGS, "readings", name)
        return n_readings

    def _outline(self, path: Path) -> Outline:
        return outline_of(surveyed_text(path, self.encoding, self.names, self.notes), self.glossary)

    def _apart(self, tables: list[Cells]) -> list[Cells]:
        """The tables of one file or sheet. One of a single row, whose header begins otherwise, is a title."""
        kept: list[Cells] = []
        longest, titles = max(tables, key=len), tuple[tuple[str, ...], ...]()
        for cells in tables:
            if len(cells) > 1 or cells.headers[0] == longest.headers[0]:
                name = f"{cells.name}, table {len(kept) + 1}" if kept else cells.name
                kept.append(replace(cells, name=name, above=titles + cells.above))
                titles = ()
                continue
            row = [text_of(column.iloc[0]) if len(cells) else "" for column in cells.columns]
            titles += (*cells.above, *zip(cells.headers, row, strict=True))
            self.notes.add(
                "Taken as titles, not as readings: {items}.", f"{cells.headers[0]!r} in {cells.name}"
            )
        return by_captions(kept, self.glossary, self.notes)


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    with path.open("rb") as file:
        names = pyarrow.parquet.read_metadata(file).schema.names
        table = pyarrow.parquet.ParquetFile(file, read_dictionary=names).read(use_threads=False)
    return table.to_pandas(split_blocks=True, self_destruct=True, use_threads=False)
