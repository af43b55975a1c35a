"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pp_lineid.files.reader.containers.cells import Cells, sample_of
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.spelling import words_of
from pp_lineid.files.reader.words.vocabulary import UNITS

BLANKS = ["", "-", "--", "nan", "na", "n/a", "null", "none", "?", "unavailable", "unknown"]
WITH_UNIT = r"(?P<number>[-+−]?[\d.,'’ ]*\d)[ \xa0]*(?P<unit>[A-Za-z°]+)"
SAMPLE_ROWS = 2000
# A mark is surely decimal unless one to three digits stand before it, the first not 0, and just three behind.
SURELY_DECIMAL = r"(^|[^\d.,])(0?|\d{{4,}}){0}\d|\d{0}(\d{{1,2}}|\d{{4,}})([^\d.,]|$)|{1}\d{{3}}{0}\d"


def decimal_mark(cells: Cells, positions: Sequence[int], given: str | None, notes: Notes) -> str:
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
            notes.ask(
                f"In {cells.name}, the mark in {examples[0].as_py()!r} may be a decimal mark or may separate "
                'thousands, and no other number tells. Give decimal="." or decimal=",".',
                {"decimal": "."},
                {"decimal": ","},
            )
            return "," if "," in examples[0].as_py() else "."
    return "."


def read_numbers(cells: Cells, position: int, decimal: str, unit: str | None, notes: Notes) -> np.ndarray:
    """NaN for a blank cell, and with a note for one without a number. `unit` may follow a number.

    Where most cells name a unit, each is converted from its own to `unit`.
    """
    column = cells.columns[position]
    text = _text_cells(column)
    if text is None:
        is_number = column.dtype.kind in "fiuO"
        values = _floats(column) if is_number else np.full(len(column), np.inf)
    elif unit and unit_in_cells(column):
        values = _with_own_units(text, decimal, unit)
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
        notes.ask(
            f"Most cells of a column hold no number, such as {example}. Give decimal= if the mark is the "
            f'cause, or columns={{"{cells.headers[position]}": "ignore"}}.',
            {"columns": {cells.headers[position]: "ignore"}},
        )
    notes.count("Cells that hold no number were left out: {n}, such as {items}.", unreadable.sum(), example)
    return np.where(unreadable, np.nan, values)


def unit_in_cells(column: pd.Series) -> str | None:
    """The unit that most cells name after their number, as in `1.21 kW`."""
    texts = sample_of(column) if column.dtype.kind in "OU" else []
    units = [_unit_of(parts["unit"]) for text in texts if (parts := re.fullmatch(WITH_UNIT, text))]
    units = [unit for unit in units if unit]
    return max(units, key=units.count) if 2 * len(units) > len(texts) else None


def _unit_of(text: str) -> str | None:
    words = words_of(text)
    return words[0] if len(words) == 1 and words[0] in UNITS else None


def _with_own_units(text: pa.ChunkedArray, decimal: str, unit: str) -> np.ndarray:
    parts = pc.extract_regex(pc.utf8_trim(text, ' \t"'), f"^{WITH_UNIT}$")
    names = pc.struct_field(parts, "unit").combine_chunks().dictionary_encode()
    wanted, factors = UNITS[unit], []
    for own in map(_unit_of, names.dictionary.to_pylist()):
        is_alike = own and (UNITS[own].quantity, UNITS[own].is_energy) == (wanted.quantity, wanted.is_energy)
        factors.append(UNITS[own].factor / wanted.factor if own and is_alike else np.nan)
    factor = np.array([*factors, np.nan])[names.indices.fill_null(-1).to_numpy()]
    bare = parse_numbers(text, decimal)  # only a blank and a zero need no unit
    bare = np.where(np.isnan(bare) | (bare == 0), bare, np.inf)
    return np.where(np.isnan(factor), bare, parse_numbers(pc.struct_field(parts, "number"), decimal) * factor)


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
    if isinstance(column.dtype, pd.CategoricalDtype):
        kinds = [cell if isinstance(cell, str) else None for cell in column.cat.categories]
        codes = column.cat.codes.to_numpy()
        text = pa.array(kinds, pa.string()).take(pa.array(codes, mask=codes < 0))
    elif column.dtype == object:
        text = pa.array([cell if isinstance(cell, str) else None for cell in column], pa.string())
    else:
        text = pa.array(column)
    if text.null_count == len(text):
        return None
    return text if isinstance(text, pa.ChunkedArray) else pa.chunked_array([text])


def _count(texts: Sequence[pa.ChunkedArray], pattern: str) -> int:
    return sum(pc.sum(pc.match_substring_regex(text, pattern)).as_py() or 0 for text in texts)
