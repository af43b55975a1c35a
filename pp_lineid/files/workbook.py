"""A net's Excel file: its cells with the types that they have, and what saving it afresh would lose."""

import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

PARTS = {
    "xl/comments": "comments",
    "xl/charts/": "charts",
    "xl/media/": "pictures",
    "xl/pivotTables/": "pivot tables",
}
FLAG_FORMULAS = ("=TRUE()", "=FALSE()")  # how LibreOffice saves a plain true or false
FLAGS = {"true": True, "false": False}


def read_sheets(path: Path) -> dict[str, pd.DataFrame]:
    """Text stays text, unless its column is one of numbers or flags. Left alone, pandas makes 7 of "007"."""
    # Only an empty cell is missing: "NA" and "null" are names or JSON.
    sheets = pd.read_excel(
        path, sheet_name=None, engine="openpyxl", dtype=object, keep_default_na=False, na_values=[""]
    )
    types = dict(_usual_types())
    if "dtypes" in sheets:
        types |= {(row.element, row.column): str(row.dtype) for row in sheets["dtypes"].itertuples()}

    def typed(name: str, column: pd.Series) -> pd.Series:
        if types.get((name, column.name), "").lower().startswith(("float", "int", "uint", "bool")):
            column = column.map(lambda cell: FLAGS.get(cell.lower(), cell) if isinstance(cell, str) else cell)
            with suppress(ValueError, TypeError):
                return pd.to_numeric(column)
        return column.infer_objects()

    tables = {}
    for name, sheet in sheets.items():
        table = pd.DataFrame({header: typed(name, column) for header, column in sheet.iloc[:, 1:].items()})
        if len(sheet.columns):
            first = sheet.columns[0]
            index = pd.Index(sheet[first].tolist(), name=None if first == "Unnamed: 0" else first)
            table = table.reindex(sheet.index).set_axis(index)
        tables[name] = table
    return tables


@cache
def _usual_types() -> dict[tuple[str, str], str]:
    """By sheet and column, for a workbook that does not state them."""
    import pandapower as pp

    net = pp.create_empty_network()
    tables = {name: table for name, table in net.items() if isinstance(table, pd.DataFrame)}
    tables["parameters"] = pd.DataFrame([{key: value for key, value in net.items() if np.isscalar(value)}])
    for name, kinds in net.std_types.items():
        tables[f"{name}_std_types"] = pd.DataFrame(list(kinds.values()))
    return {
        (name, column): str(kind) for name, table in tables.items() for column, kind in table.dtypes.items()
    }


def own_sheets(names: list[str]) -> list[str]:
    """Those that are the user's, rather than pandapower's or a result."""
    known = {*(sheet for sheet, _ in _usual_types()), "dtypes", "user_pf_options"}
    return [
        name
        for name in names
        if name not in known and not name.startswith("res_") and not name.endswith(("_std_types", "_geodata"))
    ]


def losses(old: Path, new: Path) -> list[str]:
    """What the workbook `old` holds beside the net, and `new` lacks. Formatting does not count."""
    with zipfile.ZipFile(old) as archive:
        members = archive.namelist()
    lost = [f"its {what}" for start, what in PARTS.items() if any(name.startswith(start) for name in members)]
    before, after = dict(_cells(old)), dict(_cells(new))
    own = own_sheets(list({sheet for sheet, _ in before}))
    for (sheet, place), (value, is_formula) in before.items():
        if is_formula and value not in FLAG_FORMULAS:
            lost.append(f"the formula in {sheet}!{place}")
        elif sheet in own and not is_formula and not _is_same(value, after.get((sheet, place), [None])[0]):
            lost.append(f"the cell {sheet}!{place}")
    return lost


def _is_same(old: Any, new: Any) -> bool:
    if isinstance(old, float) and isinstance(new, int | float):
        return abs(new - old) <= 1e-14 * abs(old)  # Excel saves a digit more than openpyxl
    return bool(old == new)


def _cells(path: Path) -> Iterator[tuple[tuple[str, str], tuple[Any, bool]]]:
    """The sheet and place of each filled cell; its content, and whether that is a formula."""
    import openpyxl

    with path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True).worksheets:
            sheet.reset_dimensions()  # many programs state them wrongly
            for cell in (cell for row in sheet.iter_rows() for cell in row if cell.value not in (None, "")):
                yield (sheet.title, cell.coordinate), (cell.value, cell.data_type == "f")
