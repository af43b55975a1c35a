"""From whatever the user hands over to tables of cells."""

import glob
import io
import os
import zipfile
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from pp_lineid.errors import LineIdError, MeasurementError
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.cells import (
    HEAD_ROWS,
    Cells,
    NoReadingsError,
    find_header,
    frame_cells,
)
from pp_lineid.files.reader.containers.delimited import read_delimited
from pp_lineid.files.reader.meaning.vocabulary import Glossary
from pp_lineid.files.reader.notes import Notes

READING_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xlsm", ".parquet", ".pq")
REFUSED_SUFFIXES = {
    **dict.fromkeys((".p", ".pkl", ".pickle"), "is a pickle, and opening a pickle runs code"),
    **dict.fromkeys((".xls", ".ods", ".json", ".zip", ".mat"), "is in a format that is not read"),
}


def reading_files(folder: Path) -> list[Path]:
    """The tables in a folder, without hidden files and Excel's lock files."""
    visible = (path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~$")))
    return [path for path in visible if path.suffix.lower() in READING_SUFFIXES and path.is_file()]


def expand(path: str | os.PathLike[str]) -> list[Path]:
    """The path itself, or the matches of a pattern like `2025-*.csv`: Windows' shells do not expand it."""
    path = Path(path).expanduser()
    if path.exists():
        return [path]
    if matches := sorted(glob.glob(str(path))):  # noqa: PTH207  (Path.glob takes no absolute pattern)
        return [Path(match) for match in matches]
    raise MeasurementError(f"There is no file or folder {path}.")


@dataclass(frozen=True)
class Opener:
    encoding: str | None
    names: Collection[str]
    glossary: Glossary
    notes: Notes

    def tables(self, path: Path) -> list[Cells]:
        """One table, or one for each sheet that has a header."""
        suffix = path.suffix.lower()
        if suffix in REFUSED_SUFFIXES:
            raise MeasurementError(
                f"{path.name} {REFUSED_SUFFIXES[suffix]}. Save it as CSV, xlsx or Parquet."
            )
        try:
            if not path.stat().st_size:
                raise NoReadingsError(f"{path.name} is empty.")
            if suffix in (".xlsx", ".xlsm"):
                return self._sheets(path)
            if suffix in (".parquet", ".pq"):
                return [frame_cells(_read_parquet(path), path.name, path.stem)]
            return [read_delimited(path, self.encoding, self.names, self.glossary, self.notes)]
        except (LineIdError, MemoryError):
            raise
        except Exception as error:  # zip, XML, gzip and Arrow each have their own errors for a damaged file
            cause = getattr(error, "strerror", None) or str(error).rstrip(".")
            raise MeasurementError(
                f"Cannot read {path}: {cause}. Check the file, or export it again."
            ) from error

    def _sheets(self, path: Path) -> list[Cells]:
        sheets = dict(_read_workbook(path))
        tables = []
        for title, rows in sheets.items():
            name = path.name if len(sheets) == 1 else f"{path.name}, sheet '{title}'"
            try:
                headers, first = find_header(rows[:HEAD_ROWS], self.glossary, name)
            except NoReadingsError:
                self.notes.add("Left out, since they hold no readings: {items}.", name)
                continue
            filled = zip_longest(
                *rows[first:], headers
            )  # the headers make short columns up to the full width
            columns = [pd.Series(cells[:-1], dtype=object).infer_objects() for cells in filled]
            tables.append(Cells(name, title, headers, columns[: len(headers)]))
        if not tables:
            raise NoReadingsError(f"{path.name} has no sheet with a header and readings.")
        if len(tables) == 1:
            return [Cells(tables[0].name, path.stem, tables[0].headers, tables[0].columns)]
        return tables


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    with path.open("rb") as file:
        outline = pyarrow.parquet.read_metadata(file)
        limits.require_table_fits(outline.num_rows, outline.num_columns, path.name)
        table = pyarrow.parquet.ParquetFile(file, read_dictionary=outline.schema.names).read(
            use_threads=False
        )
    return table.to_pandas(split_blocks=True, self_destruct=True, use_threads=False)


def _read_workbook(path: Path) -> Iterator[tuple[str, list[tuple[Any, ...]]]]:
    """The rows that are not empty, of each sheet that has any."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.require_at_most(unpacked, limits.MOST_WORKBOOK_BYTES, "bytes when unpacked", path.name)
    with path.open("rb") as file:
        n_cells = 0
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # many programs state them wrongly
            rows, width = [], 0
            for row in sheet.iter_rows(values_only=True):
                if row.count(None) < len(row):
                    rows.append(tuple(row))
                    width = max(width, len(row))
                    limits.require_at_most(
                        n_cells + len(rows) * width, limits.MOST_WORKBOOK_CELLS, "cells", path.name
                    )
            n_cells += len(rows) * width
            if rows:
                yield sheet.title, rows


def is_writer_output(source: Any) -> bool:
    """Whether this is `OutputWriter.output`, with keys such as `res_bus.vm_pu`."""
    return isinstance(source, Mapping) and any(
        str(key).startswith("res_") and "." in str(key) for key in source
    )


def flatten(source: Any, title: str = "") -> Iterator[tuple[str, Any]]:
    """Each frame, path or OutputWriter output in `source`, with the key that it has in a mapping."""
    if not isinstance(source, pd.DataFrame) and is_writer_output(getattr(source, "output", None)):
        source = source.output
    if isinstance(source, pd.DataFrame) or is_writer_output(source):
        yield title, source
    elif isinstance(source, str | os.PathLike):
        yield from ((title, path) for path in expand(source))
    elif isinstance(source, Mapping):
        for key, part in source.items():
            yield from flatten(part, str(key))
    elif isinstance(source, list | tuple | Iterator) and not isinstance(source, io.IOBase):
        for part in source:
            yield from flatten(part, title)
    else:
        raise MeasurementError(
            f"Readings cannot be taken from {type(source).__name__}. Give a DataFrame, a path, an "
            "OutputWriter, or a list of them."
        )
