"""The tables in a workbook of readings."""

import zipfile
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.cells import Cells, NoReadingsError
from pp_lineid.files.reader.containers.headers import Header, Row, blocks
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.glossary import Glossary

BLOCK_BYTES = 2**22


def read_workbook(path: Path, glossary: Glossary, notes: Notes) -> list[Cells]:
    _require_fits(path)
    sheets = dict(_rows(path))
    found: dict[str, list[tuple[Header, list[Row]]]] = {}
    names = {title: path.name if len(sheets) == 1 else f"{path.name}, sheet '{title}'" for title in sheets}
    for title, rows in sheets.items():
        try:
            for item in blocks(rows, glossary, names[title]):
                if isinstance(item, Header):
                    found.setdefault(title, []).append((item, []))
                else:
                    found[title][-1][1].append(item)
        except NoReadingsError:
            notes.add("Left out, since they hold no readings: {items}.", names[title])
    if not found:
        raise NoReadingsError(f"{path.name} has no sheet with a header and readings.")
    return [
        Cells(
            names[title],
            title if len(found) > 1 else path.stem,
            header.names,
            _columns(header, rows),
            None,
            header.above,
        )
        for title, tables in found.items()
        for header, rows in tables
    ]


def _columns(header: Header, rows: list[Row]) -> list[pd.Series]:
    filled = zip_longest(*rows, header.names)  # the names make short columns up to the full width
    return [pd.Series(cells[:-1], dtype=object).infer_objects() for cells in filled][: len(header.names)]


def _require_fits(path: Path) -> None:
    """Counting cells in the bytes is a hundred times faster than loading them."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        limits.require_at_most(unpacked, limits.MOST_WORKBOOK_BYTES, "bytes when unpacked", path.name)
        if unpacked < len("<c></c>") * limits.MOST_WORKBOOK_CELLS:
            return
        n_cells = 0
        for member in (member for member in members if "worksheets/" in member.filename):
            with archive.open(member) as sheet:
                while block := sheet.read(BLOCK_BYTES):
                    n_cells += block.count(b"</c>") or block.count(b"</x:c>")
                    limits.require_at_most(n_cells, limits.MOST_WORKBOOK_CELLS, "cells", path.name)


def _rows(path: Path) -> Iterator[tuple[str, list[tuple[Any, ...]]]]:
    """The rows that are not empty, of each sheet that has any."""
    import openpyxl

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
