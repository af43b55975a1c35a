"""The values in which a corrected net differs from its record."""

from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.grid import edits, record
from pp_lineid.grid.three_phase import ZERO_SEQUENCE_DEFAULTS, numbers
from pp_lineid.results.impact.copies import contents, net_from
from pp_lineid.results.result import Result
from pp_lineid.results.views import SIGMAS_95, changed_lines

COLUMNS = {
    **{"element_type": object, "element": "int64", "name": object, "origin_id": object, "column": object},
    **{"recorded": float, "corrected": float},
}
# The part of `result.lines` whose relative deviation each column has.
PART_OF_COLUMN = {"length_km": "r"} | {f"{part}_ohm_per_km": part for part in ("r", "x", "r0", "x0")}
DESCRIBING = {"bus": ["vn_kv"], "line": ["from_bus", "to_bus", *PART_OF_COLUMN]}  # a row that was added


def labels(table: pd.DataFrame, column: str, elements: Any) -> list[str | None]:
    """Names and ids as text, which a spreadsheet leaves alone."""
    values = table[column].reindex(elements) if column in table else [None] * len(elements)
    return [None if pd.isna(value) is True else str(value) for value in values]


def changed_values(net: Any, earlier: Any = None) -> pd.DataFrame:
    """All that pp-lineid has written into the net. True and False are 1 and 0.

    What it had written into `earlier` is a change too where it is back at the record.
    """
    original, rows = net_from(contents(net)), []
    record.restore_line_params(original)
    for name in edits.EDITED_TABLES:
        if name not in net:
            continue
        table, before = net[name], net[name] if earlier is None else earlier[name]
        is_added = ~table.index.isin(original[name].index)
        written = _written_columns(table, name) | _written_columns(before, name)
        for column in table.columns[table.columns.isin([*written, *DESCRIBING.get(name, ())])]:
            new, old = numbers(table, column), _at(original[name], column, table.index)
            differs = ~np.isnan(new) & ((new != old) | (new != _at(before, column, table.index)))
            differs &= ~is_added | (column in DESCRIBING.get(name, ()))
            elements = table.index[differs]
            about = zip(
                elements, *(labels(table, key, elements) for key in ("name", "origin_id")), strict=True
            )
            rows += [
                (name, *own, column, *pair)
                for own, *pair in zip(about, old[differs], new[differs], strict=True)
            ]
    changes = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
    return changes.sort_values(["element_type", "element"], ignore_index=True)


def _written_columns(table: pd.DataFrame, name: str) -> set[str]:
    entries = [*edits.read_entries(table, name).values(), *record.read_entries(table).values()]
    return {column for entry in entries for column in entry["written"]}


def _at(table: pd.DataFrame, column: str, elements: Any) -> Array:
    return np.append(numbers(table, column), np.nan)[table.index.get_indexer(elements)]


def change_table(result: Result) -> pd.DataFrame:
    given, corrected = result._net_contents, net_from(result._net_contents)
    lines = result.lines if result._stands_by_lines else None
    result._correction.write(corrected, lines, result._sure_proposals, [])
    changes = changed_values(corrected, net_from(given))
    estimated = changed_lines(result).iloc[: 0 if lines is None else None]
    share, previous = np.full((2, len(changes)), np.nan)
    is_impedance = np.zeros(len(changes), bool)
    for (name, column), rows in changes.groupby(["element_type", "column"]).indices.items():
        elements, part = changes.element.to_numpy()[rows], PART_OF_COLUMN.get(column)
        previous[rows] = _at(given[name], column, elements)
        if name == "line" and column in result._correction.values:
            is_impedance[rows] = np.isin(elements, result.lines.index)
        if name == "line" and part:
            with np.errstate(all="ignore"):
                share[rows] = _at(estimated, f"{part}_std_ohm", elements) / _at(
                    estimated, f"{part}_ohm", elements
                )
    half_width = SIGMAS_95 * np.abs(share * changes.corrected)
    low = changes.corrected - half_width
    is_measure = changes.element_type.eq("line") & changes.column.isin(
        [*PART_OF_COLUMN, *ZERO_SEQUENCE_DEFAULTS]
    )
    is_added = changes.element.isin(changes.element[changes.column.eq("to_bus") & changes.recorded.isna()])
    is_outside = half_width.notna() & ~((changes.recorded - changes.corrected).abs() <= half_width)
    is_written = np.where(is_impedance, result._has_written_lines, result._has_written_structure)
    moved = result.lines.section.loc[
        result.findings.element[result.findings.kind == "changed_since"].tolist()
    ]
    has_moved = changes.element.map(result.lines.section).isin(moved)
    is_outside |= has_moved & ((previous - changes.corrected).abs() > half_width)
    return changes.assign(
        low=low.mask((low < 0) & (changes.corrected > 0), 0.0),
        high=changes.corrected + half_width,
        previous=previous,
        written=is_written | (previous == changes.corrected),
        significant=~is_measure | is_added | is_outside,
    )
