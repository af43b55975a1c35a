"""Writing tables as CSV, xlsx or Parquet, so that text stays text in a spreadsheet."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_lineid.errors import LineIdError, OptionError
from pp_lineid.files.atomic import replacing

if TYPE_CHECKING:
    from pandapower import pandapowerNet

TABLE_SUFFIXES = (".csv", ".xlsx", ".parquet")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
XLSX_MOST_ROWS = 1_048_575
XLSX_MOST_DIGITS = 15


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` atomically, in the format that the suffix names. The index is written if it has a name.

    In CSV, text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    suffix = require_suffix(path, TABLE_SUFFIXES, "a table")
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    with writing(path) as scratch:
        if suffix == ".csv":
            # The byte-order mark is what makes Excel read UTF-8. Plain ASCII is better off without.
            inert = _with_text(frame, _inert)
            encoding = "utf-8" if _is_ascii(inert) else "utf-8-sig"
            inert.to_csv(scratch, index=False, encoding=encoding, lineterminator="\r\n")
        elif suffix == ".xlsx":
            write_sheets({"table": frame}, scratch, index=False, for_people=True)
        else:
            _with_one_type_per_column(frame).to_parquet(scratch, index=False)


def line_table(net: "pandapowerNet", lines: pd.DataFrame) -> pd.DataFrame:
    """A result's `lines` for people: with each line's name, id, ends and type in front."""
    columns = ["name", *["origin_id"] * ("origin_id" in net.line), "from_bus", "to_bus", "std_type"]
    about = net.line.reindex(index=lines.index, columns=columns)
    return about.join(lines.drop(columns=about.columns, errors="ignore")).rename_axis("line")


def require_suffix(path: str | os.PathLike[str], suffixes: tuple[str, ...], what: str) -> str:
    """Return the path's suffix in lower case, if it is one of `suffixes`."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise OptionError(f"Cannot write {what} to {path}: the name must end in {' or '.join(suffixes)}.")
    return suffix


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """`replacing`, with the system's refusals put in words."""
    try:
        with replacing(path) as scratch:
            yield scratch
    except OSError as error:
        raise LineIdError(
            f"Cannot write {path}: {error.strerror or error}. Check that the folder is writable, "
            "that the disk has room and that no other program holds the file open."
        ) from error


def write_sheets(
    sheets: Mapping[str, pd.DataFrame], path: Path, *, index: bool, for_people: bool = False
) -> None:
    """Write a workbook without formulas."""
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    for name, frame in sheets.items():
        if len(frame) > XLSX_MOST_ROWS:
            raise OptionError(
                f"The {len(frame):,} rows of '{name}' do not fit into a sheet. Use another format."
            )
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as workbook:
        for name, frame in sheets.items():
            zoned = frame.select_dtypes("datetimetz")  # Excel has no time zones
            frame = frame.assign(**{column: zoned[column].astype("string") for column in zoned})
            frame = _with_text(frame, lambda text: ILLEGAL_CHARACTERS_RE.sub("\ufffd", text))
            frame.to_excel(workbook, sheet_name=name, index=index)
            for row in workbook.sheets[name].iter_rows():
                for cell in row:
                    if cell.data_type in ("f", "e"):
                        cell.data_type = "s"
                    elif isinstance(cell.value, int) and abs(cell.value) >= 10**XLSX_MOST_DIGITS:
                        cell.value = str(cell.value)  # as a number, a meter's code would lose its end
            if for_people:
                _lay_out(workbook.sheets[name])


def _lay_out(sheet: Any) -> None:
    """A header that stays in view and filters, and columns as wide as their text."""
    sheet.freeze_panes, sheet.auto_filter.ref = "A2", sheet.dimensions
    for cells in sheet.iter_cols(max_row=min(sheet.max_row, 200)):
        longest = max((len(cell.value) for cell in cells if isinstance(cell.value, str)), default=0)
        sheet.column_dimensions[cells[0].column_letter].width = min(max(longest + 4, 12), 60)


def _inert(text: str) -> str:
    return f"'{text}" if text.lstrip(" ").startswith(FORMULA_STARTS) else text


def _text_positions(frame: pd.DataFrame) -> list[int]:
    return [position for position, dtype in enumerate(frame.dtypes) if dtype.kind in "OU"]


def _with_text(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """A copy in which `change` is applied to each header and cell that is text."""

    def changed(cell: object) -> object:
        return change(cell) if isinstance(cell, str) else cell

    frame = frame.copy(deep=False)
    for position in _text_positions(frame):
        cells = [changed(cell) for cell in frame.iloc[:, position]]
        frame.isetitem(position, pd.Series(cells, index=frame.index, dtype=object))
    return frame.rename(columns=changed)


def _is_ascii(frame: pd.DataFrame) -> bool:
    columns = [frame.columns, *(frame.iloc[:, position] for position in _text_positions(frame))]
    return all(cell.isascii() for column in columns for cell in column if isinstance(cell, str))


def _with_one_type_per_column(frame: pd.DataFrame) -> pd.DataFrame:
    """Parquet refuses a column that mixes numbers and text, as pandapower's names often do."""
    mixed = [name for name in frame if pd.api.types.infer_dtype(frame[name]) in ("mixed", "mixed-integer")]
    return frame.astype(dict.fromkeys(mixed, "string")).rename(columns=str)
