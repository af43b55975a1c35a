"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.containers.cells import Cells
from pp_lineid.files.reader.notes import Notes

BLANKS = ["", "-", "--", "nan", "na", "n/a", "null", "none"]
SAMPLE_ROWS = 2000
# A mark is surely decimal unless one to three digits stand before it, the first not 0, and just three behind.
SURELY_DECIMAL = r"(^|[^\d.,])(0?|\d{{4,}}){0}\d|\d{0}(\d{{1,2}}|\d{{4,}})([^\d.,]|$)|{1}\d{{3}}{0}\d"


def decimal_mark(cells: Cells, positions: Sequence[int], given: str | None) -> str:
    """The one decimal mark of these columns. `1,234` alone could be either."""
    if given:
        return given
    texts = [text for position in positions if (text := _text_cells(cells.columns[position])) is not None]
    samples = [text.take(np.arange(0, len(text), len(text) // SAMPLE_ROWS + 1)) for text in texts]
    for parts in (samples, texts):
        points = _count(parts, SURELY_DECIMAL.format(r"\.", ","))
        commas = _count(parts, SURELY_DECIMAL.format(",", r"\."))
        if points or commas:
            return "," if commas > points else "."
    doubtful = r"\d[.,]\d" if cells.separator in (";", "\t", "|") else r"\d,\d"
    for text in texts:
        if len(examples := text.filter(pc.match_substring_regex(text, doubtful))):
            raise MeasurementError(
                f"In {cells.name}, the mark in {examples[0].as_py()!r} may be a decimal mark or may separate "
                'thousands, and no other number tells. Give decimal="." or decimal=",".'
            )
    return "."


def read_numbers(cells: Cells, position: int, decimal: str, unit: str | None, notes: Notes) -> np.ndarray:
    """NaN for a blank cell, and with a note for one without a number. `unit` may follow a number."""
    column = cells.columns[position]
    text = _text_cells(column)
    if text is None:
        is_number = column.dtype.kind in "fiuO"
        values = _floats(column) if is_number else np.full(len(column), np.inf)
    else:
        values = parse_numbers(text, decimal, unit)
        if column.dtype == object:  # a sheet's column may hold numbers as well as text
            values = np.where(pc.is_null(text).to_numpy(zero_copy_only=False), _floats(column), values)
    unreadable = np.isinf(values)
    if not unreadable.any():
        return values
    example = (
        f"{str(column.iloc[unreadable.argmax()])[:40]!r} under '{cells.headers[position]}' in {cells.name}"
    )
    if unreadable.sum() > np.isfinite(values).sum():
        raise MeasurementError(
            f"Most cells of a column hold no number, such as {example}. Give decimal= if the mark is the "
            f'cause, or columns={{"{cells.headers[position]}": "ignore"}}.'
        )
    notes.count("Cells that hold no number were left out: {n}, such as {items}.", unreadable.sum(), example)
    return np.where(unreadable, np.nan, values)


def parse_numbers(text: pa.ChunkedArray, decimal: str, unit: str | None = None) -> np.ndarray:
    """NaN for a blank, infinity for text that is no number."""
    text = pc.if_else(pc.equal(text, ""), None, text)
    grouping = "," if decimal == "." else "."
    if decimal == "." or not pc.any(pc.match_substring(text, ".")).as_py():
        try:
            return _cast(text if decimal == "." else pc.replace_substring(text, ",", "."))
        except pa.ArrowInvalid:
            pass
    text = pc.utf8_lower(pc.utf8_trim(pc.utf8_normalize(text, "NFKC"), ' \t"='))
    for pattern, replacement in (
        ("[−–]", "-"),
        (rf"(\d) *{re.escape(unit or '')}$", r"\1"),
        (r"^\((.*)\)$", r"-\1"),
        (r"^(.*\d)-$", r"-\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} '’]\d{{3}})+)"
    valid = pc.match_substring_regex(text, rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?$")
    plain = pc.replace_substring(pc.replace_substring_regex(text, f"[{grouping} '’]", ""), decimal, ".")
    blank = pc.is_in(text, pa.array(BLANKS))
    return _cast(pc.if_else(valid, plain, pc.if_else(blank, "nan", "inf")))


def _cast(text: pa.ChunkedArray) -> np.ndarray:
    return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)


def _floats(column: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(numbers) & column.notna().to_numpy(), np.inf, numbers)


def _text_cells(column: pd.Series) -> pa.ChunkedArray | None:
    """The cells that are text, with null for the others; None if the column has no text."""
    if column.dtype.kind not in "OU":
        return None
    if column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype):
        text = pa.array([cell if isinstance(cell, str) else None for cell in column], pa.string())
    else:
        text = pa.array(column)
    if text.null_count == len(text):
        return None
    return text if isinstance(text, pa.ChunkedArray) else pa.chunked_array([text])


def _count(texts: Sequence[pa.ChunkedArray], pattern: str) -> int:
    return sum(pc.sum(pc.match_substring_regex(text, pattern)).as_py() or 0 for text in texts)
