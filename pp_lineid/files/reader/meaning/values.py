"""The numbers in a table's value columns, with statuses and multipliers applied."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_lineid.files.reader.containers.numbers import decimal_mark, read_numbers
from pp_lineid.files.reader.meaning.columns import has_unit_by_row
from pp_lineid.files.reader.meaning.statuses import apply_statuses
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.words.meanings import Meaning


class Run(NamedTuple):
    """The cells of one column that are one register of one meter."""

    position: int
    rows: np.ndarray
    label: str
    identity: str
    meaning: Meaning
    described: str
    register: str


def read_values(table: Table, runs: list[Run]) -> dict[int, np.ndarray]:
    """By the column's position."""
    cells, notes = table.cells, table.notes
    by_column = defaultdict(list)
    for run in runs:
        by_column[run.position].append(run)
    decimal = decimal_mark(cells, sorted(by_column), table.layout.decimal, notes)
    numbers = {at: _column(table, at, own, decimal) for at, own in sorted(by_column.items())}
    if not table.having("multiplier", "multiply", "status"):
        return numbers
    is_flow = {at: np.zeros(len(cells), bool) for at in numbers}
    for run in runs:
        is_flow[run.position][run.rows] = run.meaning.quantity in ("p", "q")
    for position in table.having("multiplier", "multiply"):
        factor, header = read_numbers(cells, position, decimal, None, notes), cells.headers[position]
        if table.roles[position] == "multiply":
            numbers = {at: np.where(is_flow[at], values * factor, values) for at, values in numbers.items()}
        elif (np.nan_to_num(factor, nan=1) != 1).any():
            notes.ask(
                f"{table.where(position)} may or may not be in the powers and energies already. If it is, "
                f'give columns={{"{header}": "ignore"}}; otherwise "multiply".',
                *({"columns": {header: answer}} for answer in ("ignore", "multiply")),
            )
    apply_statuses(table, numbers, is_flow)
    return numbers


def _column(table: Table, position: int, runs: list[Run], decimal: str) -> np.ndarray:
    cells, units = table.cells, {run.meaning.unit for run in runs}
    if not has_unit_by_row(table, position):
        return read_numbers(cells, position, decimal, units.pop() if len(units) == 1 else None, table.notes)
    values = np.full(len(cells), np.nan)
    for run in runs:
        own = replace(
            cells, headers=[cells.headers[position]], columns=[cells.columns[position].iloc[run.rows]]
        )
        values[run.rows] = read_numbers(own, 0, decimal, run.meaning.unit, table.notes)
    return values
