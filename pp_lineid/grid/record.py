"""Writes estimates into `net.line`, together with the record that they replace, and puts that record back.

Both go into one text column as JSON, because text alone keeps every digit through each of pandapower's
file formats, and a column follows its line through every reindexing.
"""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array, from_sequences, positive_sequence, zero_sequence
from pp_lineid.errors import NetError
from pp_lineid.grid.edits import Draft, undo_edits
from pp_lineid.grid.from_net import build_grid, check_net
from pp_lineid.grid.model import Grid
from pp_lineid.grid.three_phase import (
    ZERO_SEQUENCE_DEFAULTS,
    line_zero_sequence_ohm,
    numbers,
    zero_sequence_per_km,
)

COLUMN = "lineid_record"
FORMAT = 1
RESULT_TABLE = "res_line_params"
Entry = dict[
    str, Any
]  # format; recorded and written values by column; their types; r_matrix and x_matrix in ohm/km


def read_entries(line: pd.DataFrame) -> dict[int, Entry]:
    """By position. A value that the user has changed since it was written is the new record."""
    if COLUMN not in line:
        return {}
    entries, current = {}, {}
    for row, text in enumerate(line[COLUMN].tolist()):
        if not isinstance(text, str) or not text:
            continue
        entry = entries[row] = _parse(text, line.index[row])
        for column, written in list(entry["written"].items()):
            if column not in current:
                current[column] = numbers(line, column).tolist()
            if not abs(current[column][row] - written) <= 1e-11 * abs(written) + 1e-14:  # files round
                del entry["recorded"][column], entry["written"][column]
                entry.pop("r_matrix", None)
                entry.pop("x_matrix", None)
    return entries


def _parse(text: str, index: object) -> Entry:
    try:
        entry = json.loads(text)
        version = int(entry["format"])
        if version <= FORMAT and set(entry["recorded"]) != set(entry["written"]):
            raise ValueError
    except (ValueError, TypeError, KeyError):
        raise NetError(
            f"net.line.{COLUMN} of line {index} is damaged. Empty that cell to take the line's values as its "
            "record."
        ) from None
    if version > FORMAT:
        raise NetError(
            f"line {index} was corrected by a later pp-lineid (format {version}). Upgrade pp-lineid."
        )
    return entry


def recorded_lines(line: pd.DataFrame, rows: Array | None = None) -> pd.DataFrame:
    """The line table with the record back in place, in the rows marked or in all. It may be `line` itself."""
    entries = {row: entry for row, entry in read_entries(line).items() if rows is None or rows[row]}
    if not entries:
        return line
    line = line.copy()
    for column in sorted({column for entry in entries.values() for column in entry["recorded"]}):
        changes = {
            row: entry["recorded"][column] for row, entry in entries.items() if column in entry["recorded"]
        }
        _set(line, column, list(changes), np.array(list(changes.values()), float))
        _retype(line, column, {entry.get("types", {}).get(column) for entry in entries.values()} - {None})
    _set(line, COLUMN, list(entries), np.full(len(entries), None))
    return line


def _retype(line: pd.DataFrame, column: str, types: set[str]) -> None:
    """Back to the type that the column had, if its values all fit that."""
    if len(types) == 1 and line[column].notna().all():
        typed = line[column].astype(types.pop())
        line[column] = typed if (typed == line[column]).all() else line[column]


def _set(line: pd.DataFrame, column: str, rows: Array | list[int], values: Array) -> None:
    as_object = values.dtype == object or (column in line and line[column].dtype == object)
    if column in line:
        full = line[column].to_numpy(object, copy=True) if as_object else numbers(line, column)
    else:
        full = np.full(len(line), None if as_object else np.nan)
    full[rows] = values
    line[column] = pd.Series(full, line.index, object if as_object else float)


def corrected_lines(
    line: pd.DataFrame, changed: Array, values: dict[str, Array], per_km: Array | None = None
) -> pd.DataFrame:
    """A new line table: the changed lines go back to their record, then take `values`. Arrays are by line.

    NaN leaves a value as it is. `per_km` holds full matrices to keep beside the columns.
    """
    values = _zero_sequence_to_keep(line, changed, "length_km" in values) | values
    line = recorded_lines(line, changed).copy()
    entries = read_entries(line)
    for column, new in values.items():
        if not len(rows := np.flatnonzero(~np.isnan(new))):
            continue
        old, dtype = numbers(line, column).tolist(), str(line[column].dtype) if column in line else "float64"
        _set(line, column, rows, new[rows])
        for row, value in zip(rows.tolist(), new[rows].tolist(), strict=True):
            entry = entries.setdefault(row, {"format": FORMAT, "recorded": {}, "written": {}})
            entry["recorded"].setdefault(column, None if math.isnan(old[row]) else old[row])
            entry["written"][column] = value
            if dtype not in ("float64", "object"):
                entry.setdefault("types", {})[column] = dtype
    if per_km is not None:
        for row in np.flatnonzero(changed).tolist():
            entries[row] |= {"r_matrix": per_km[row].real, "x_matrix": per_km[row].imag}
    encode = json.JSONEncoder(check_circular=False, default=np.ndarray.tolist).encode
    _set(line, COLUMN, list(entries), np.array([encode(entry) for entry in entries.values()], object))
    return line


def _zero_sequence_to_keep(line: pd.DataFrame, changed: Array, is_length: bool) -> dict[str, Array]:
    """Balanced readings say nothing of it, so what was written before stays.

    A new length scales the record's own values, and then only those stay that the record lacks.
    """
    kept = {column: np.full(len(line), np.nan) for column in ZERO_SEQUENCE_DEFAULTS}
    for row, entry in read_entries(line).items():
        for column in kept.keys() & entry["written"].keys():
            if changed[row] and (not is_length or entry["recorded"][column] is None):
                kept[column][row] = entry["written"][column]
    return kept


def new_values(line: pd.DataFrame, grid: Grid, z_ohm: Array, changed: Array, params: str) -> dict[str, Array]:
    """The columns that give the changed lines `z_ohm`, where `grid` was built from `line`."""
    km = np.where(changed, numbers(line, "length_km") / np.fmax(numbers(line, "parallel"), 1), np.nan)
    recorded, z1 = positive_sequence(grid.lines.z_ohm), positive_sequence(z_ohm)
    with np.errstate(all="ignore"):  # lines out of service may have any values
        if params == "length":
            values = {
                "length_km": np.where(changed, numbers(line, "length_km") * np.abs(z1 / recorded), np.nan)
            }
        else:
            # What the load flow adds for the conductor's temperature must not be written into the record.
            heating = np.where(recorded.real != 0, recorded.real / (numbers(line, "r_ohm_per_km") * km), 1.0)
            values = {"r_ohm_per_km": z1.real / km / heating, "x_ohm_per_km": z1.imag / km}
        if grid.conductors == 1:
            return values
        for column in ZERO_SEQUENCE_DEFAULTS:  # runpp_3ph needs them on every line
            filled, was_missing = zero_sequence_per_km(line, column)
            values[column] = np.where(was_missing, filled, np.nan)
        if params not in ("length", "rx"):
            z0 = zero_sequence(z_ohm) / km
            for column, part in (("r0_ohm_per_km", z0.real), ("x0_ohm_per_km", z0.imag)):
                values[column] = np.where(changed, part, values[column])
    return values


def restore_line_params(net: Any) -> None:
    """Put the record back into the net, exactly, and remove what pp-lineid added to it.

    That undoes the lines' values and the proposals that were written, also after the net was saved and
    loaded. A value that you have edited since stays as it is. A net that was never corrected is unchanged.

    Parameters
    ----------
    net : pandapowerNet
        It is changed in place, or not at all if an error is raised.
    """
    check_net(net)
    entries, draft = read_entries(net.line).values(), Draft(net)
    added = {column for entry in entries for column, value in entry["recorded"].items() if value is None}
    line = recorded_lines(net.line)
    draft["line"] = line.drop(columns=[COLUMN, *(c for c in added if line[c].isna().all())], errors="ignore")
    undo_edits(draft)
    draft.hand_over()
    net.pop(RESULT_TABLE, None)


def with_stored_matrices(grid: Grid, line: pd.DataFrame) -> Grid:
    """Lines whose full matrix is kept in `line` get it in place of the transposed one."""
    if grid.conductors == 1 or COLUMN not in line:
        return grid
    z_ohm, km = grid.lines.z_ohm.copy(), numbers(line, "length_km") / np.fmax(numbers(line, "parallel"), 1)
    for row, entry in read_entries(line).items():
        if "r_matrix" in entry:
            z_ohm[row] = (np.array(entry["r_matrix"]) + 1j * np.array(entry["x_matrix"])) * km[row]
    return replace(grid, lines=replace(grid.lines, z_ohm=z_ohm))


def line_matrices(net: Any) -> dict[int, Array]:
    """The 3×3 complex impedance in ohms of each whole line.

    Parameters
    ----------
    net : pandapowerNet

    Returns
    -------
    dict
        By index of `net.line`: the full matrix where one was written, and else the transposed one of the
        line's columns.
    """
    check_net(net)
    grid = with_stored_matrices(build_grid(net, conductors=3)[0], net.line)
    return dict(zip(net.line.index.tolist(), grid.lines.z_ohm, strict=True))


def as_matrices(z_ohm: Array, line: pd.DataFrame) -> Array:
    """Balanced impedances get the zero sequence of `line`."""
    return z_ohm if z_ohm.shape[-1] == 3 else from_sequences(line_zero_sequence_ohm(line), z_ohm[:, 0, 0])
