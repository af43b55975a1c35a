"""The report's tables, as text ready to be shown."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.grid.record import recorded_lines
from pp_lineid.grid.three_phase import numbers, zero_sequence_per_km
from pp_lineid.results import views
from pp_lineid.results.result import Result
from pp_lineid.results.verdict import SIGMAS_95

MISSING = "–"
PER_KM = {"r_ohm_per_km": "R", "x_ohm_per_km": "X"}
ZERO_SEQUENCE_PER_KM = {"r0_ohm_per_km": "R0", "x0_ohm_per_km": "X0"}


class Column(NamedTuple):
    heading: str
    cells: list[str]
    kind: str = "number"  # or "text", or "name" for the user's text, which may wrap
    group: str = ""  # a heading that it shares with its neighbours
    bold_rows: frozenset[int] = frozenset()


class Table(NamedTuple):
    keys: list[int]
    columns: list[Column]
    marked: frozenset[int] = frozenset()


def changed_lines(result: Result, most: int | None = None) -> Table:
    """The values of `net.line` that the result replaces. The section that changes most comes first."""
    lines = views.changed_lines(result)
    gained_ohm = lines.r_ohm - lines.r_recorded_ohm
    weight = gained_ohm.groupby(lines.section).transform("sum").abs()
    order = np.lexsort((-gained_ohm.abs(), lines.section, -weight))
    lines = lines.iloc[order if most is None else np.argsort(-gained_ohm.abs().to_numpy())[:most]]
    rows = result.lines.index.get_indexer(lines.index)
    record = recorded_lines(result._drawing["line"]).iloc[rows]
    new = {column: values[rows] for column, values in result._correction.values.items()}
    share = {part: (lines[f"{part}_std_ohm"] / lines[f"{part}_ohm"]).abs().to_numpy() for part in "rx"}

    columns = _identity(result, lines)
    if result.lines.section[result._correction.changed].duplicated().any():
        columns.append(Column("Section", _texts(lines.section)))
    if "length_km" in new:
        old_m, new_m = 1e3 * numbers(record, "length_km"), 1e3 * new["length_km"]
        columns += _change("Length (m)", old_m, new_m, new_m * share["x"])
    else:
        columns.append(_length(record))
        for column, symbol in PER_KM.items():
            std = np.abs(new[column]) * share[column[0]]
            columns += _change(f"{symbol} (Ω/km)", numbers(record, column), new[column], std)
    unit, factor = views.ohm_unit(lines.r_recorded_ohm)
    columns.append(Column(f"ΔR ({unit})", _numbers(factor * gained_ohm[lines.index], sign="+")))
    return Table(lines.index.tolist(), columns, _suspect(result, lines))


def zero_sequence(result: Result) -> Table | None:
    """R0 and X0 as they go into `net.line`, where the readings gave them. The largest change comes first."""
    lines = views.changed_lines(result)
    if "r0_std_ohm" not in lines or result.params in ("rx", "length") or lines.empty:
        return None
    rows = result.lines.index.get_indexer(lines.index)
    record = recorded_lines(result._drawing["line"]).iloc[rows]
    old = {column: zero_sequence_per_km(record, column)[0] for column in ZERO_SEQUENCE_PER_KM}
    new = {column: result._correction.values[column][rows] for column in ZERO_SEQUENCE_PER_KM}
    gained_ohm = (new["r0_ohm_per_km"] - old["r0_ohm_per_km"]) * numbers(record, "length_km")
    order = np.argsort(-np.abs(gained_ohm), kind="stable")
    lines = lines.iloc[order]
    columns = _identity(result, lines)
    for column, symbol in ZERO_SEQUENCE_PER_KM.items():
        share = (lines[f"{column[:2]}_std_ohm"] / lines[f"{column[:2]}_ohm"]).to_numpy()
        values = new[column][order]
        columns += _change(f"{symbol} (Ω/km)", old[column][order], values, np.abs(values * share))
    return Table(lines.index.tolist(), columns, _suspect(result, lines))


def largest_changes(result: Result, most: int) -> Table:
    """Narrow enough for a notebook."""
    table, left_out = changed_lines(result, most), ("Type", "Buses", "Section", "Length (m)")
    return table._replace(columns=[column for column in table.columns if column.heading not in left_out])


def sections(result: Result) -> Table | None:
    """None where each section is one line."""
    table = views.sections(result)
    if not table.n_lines.gt(1).any():
        return None
    table = table.iloc[np.argsort(-(table.r_ohm - table.r_recorded_ohm).abs().to_numpy(), kind="stable")]
    columns = [
        Column("Section", _texts(table.section)),
        Column("Lines", _texts(table.n_lines)),
        Column("Main line", _texts(table.index)),
        *(column for column in _identity(result, table)[1:] if column.heading != "Buses"),
        *_ohms(table, "{} ({})"),
    ]
    return Table(table.index.tolist(), columns, _suspect(result, table))


def _suspect(result: Result, lines: pd.DataFrame) -> frozenset[int]:
    return frozenset(lines.index[lines.section.isin(result.lines.section.loc[views.suspects(result)])])


def unchanged_lines(result: Result) -> Table:
    kept = ~result._correction.changed
    lines, present = result.lines[kept], result._drawing["line"][kept]
    values = [Column(f"{name} (Ω/km)", _numbers(numbers(present, c))) for c, name in PER_KM.items()]
    return Table(lines.index.tolist(), [*_identity(result, lines), _length(present), *values])


def meters(result: Result) -> Table:
    """The worst remaining error comes first."""
    table = result.validation.sort_values("after_pu", ascending=False, kind="stable")
    paths, group = result.paths.reindex(table.bus), "Voltage error (0.001 pu)"
    columns = [
        Column("Bus", _texts(table.bus)),
        Column("Name", views.names(result._drawing["bus"])[table.bus].tolist(), "name"),
        *(
            [Column("Phase", views.names(table, "phase").tolist(), "text")]
            if table.phase.notna().any()
            else []
        ),
        Column("before", _numbers(1e3 * table.before_pu), group=group),
        Column("after", _numbers(1e3 * table.after_pu), group=group),
        *_ohms(paths, "{} from the supply ({})"),
    ]
    return Table(table.index.tolist(), columns)


def _ohms(table: pd.DataFrame, heading: str) -> list[Column]:
    columns, (unit, factor) = [], views.ohm_unit(table.r_recorded_ohm)
    for part in "rx":
        values = (factor * table[f"{part}_{name}"].to_numpy() for name in ("recorded_ohm", "ohm", "std_ohm"))
        columns += _change(heading.format(part.upper(), unit), *values)
    return columns


def _identity(result: Result, lines: pd.DataFrame) -> list[Column]:
    line = result._drawing["line"].loc[lines.index]
    ends = [f"{a}–{b}" for a, b in zip(line.from_bus, line.to_bus, strict=True)]
    named = [
        Column(heading, texts, "name")
        for heading, column in (("Name", "name"), ("Type", "std_type"))
        if any(texts := views.names(line, column).tolist())
    ]
    status = Column("Status", _texts(lines.status), "text")
    return [Column("Line", _texts(lines.index)), *named, Column("Buses", ends, "text"), status]


def _length(line: pd.DataFrame) -> Column:
    return Column("Length (m)", _numbers(1e3 * numbers(line, "length_km")))


def _change(group: str, old: Array, new: Array, std: Array) -> list[Column]:
    changes = [views.change_text(a, b) or MISSING for a, b in zip(old, new, strict=True)]
    clear = frozenset(np.flatnonzero(views.is_clear_change(old, new, std)).tolist())
    estimates = [with_interval(value, SIGMAS_95 * s) for value, s in zip(new, std, strict=True)]
    return [
        Column("recorded", _numbers(old, digits=4), group=group),
        Column("estimated", estimates, group=group),
        Column("change", changes, group=group, bold_rows=clear),
    ]


def with_interval(value: float, half: float) -> str:
    """Both to the place of the interval's second digit, and the value to three to six digits."""
    if not math.isfinite(value):
        return MISSING
    if not (math.isfinite(half) and half > 0):
        return f"{value:.{_decimals(value, 3)}f}" + (" ± ∞" if half > 0 else "")
    places = max(_decimals(value, 3), min(_decimals(half, 2), _decimals(value, 6)))
    return f"{value:.{places}f} ± {max(half, 10.0**-places):.{places}f}"


def _decimals(value: float, digits: int) -> int:
    return min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), 9) if value else 0


def _numbers(values: Iterable[float], digits: int = 3, sign: str = "") -> list[str]:
    return [f"{v:{sign}.{_decimals(v, digits)}f}" if math.isfinite(v) else MISSING for v in values]


def _texts(values: Iterable[object]) -> list[str]:
    return [str(value) for value in values]
