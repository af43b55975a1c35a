"""A table of any shape, cut into one series for each meter and register.

A row per meter and time, a column per channel and a row per register are one case: the meter and the
meaning of a cell are spelt out by its header, by the labels in its row and by the table's title together.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.errors import listed
from pp_lineid.files.reader.containers.cells import DATE, NoReadingsError, labels_of, plain
from pp_lineid.files.reader.containers.numbers import decimal_mark, read_numbers
from pp_lineid.files.reader.meaning.columns import DESCRIBING, Columns
from pp_lineid.files.reader.meaning.meters import Directory, key_of
from pp_lineid.files.reader.meaning.statuses import apply_statuses
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.meaning.vocabulary import (
    Meaning,
    Words,
)


@dataclass(frozen=True)
class Recording:
    """One register of one meter, in the file's unit. Meters that share a `label` differ in `identity`."""

    label: str
    identity: str
    meaning: Meaning
    values: pd.Series
    spans: np.ndarray | None  # from each row's time to its end time
    stamped_at_end: bool
    where: str


def row_groups(labels: list[np.ndarray], n_rows: int) -> np.ndarray:
    """Number the different combinations of label codes, in the order of their first rows."""
    groups = np.zeros(n_rows, np.intp)
    for codes in labels:
        groups = pd.factorize(groups * (int(codes.max(initial=0)) + 1) + codes)[0]
    return groups


class _Run(NamedTuple):
    """The cells of one column that are one register of one meter."""

    position: int
    rows: np.ndarray
    label: str
    identity: str
    meaning: Meaning
    described: tuple[str, ...]


def read_recordings(table: Table, directory: Directory) -> tuple[list[Recording], str | None]:
    """The table's series, and the way of matching meters that its headers suggest."""
    cells = table.cells
    _find_time(table)
    runs, groups, hint = _find_runs(table, directory)
    positions = sorted({run.position for run in runs})
    decimal = decimal_mark(cells, positions, table.layout.decimal)
    units = {run.position: run.meaning.unit for run in runs if not any(run.described)}
    numbers = {at: read_numbers(cells, at, decimal, units.get(at), table.notes) for at in positions}
    if table.having("status"):
        is_flow = {at: np.zeros(len(cells), bool) for at in positions}
        for run in runs:
            is_flow[run.position][run.rows] = run.meaning.quantity in ("p", "q")
        apply_statuses(table, numbers, is_flow)
    at_end = not table.having("time")
    times, spans = table.times("end" if at_end else "time", groups), _spans(table)
    if times.hasnans:
        table.note_rows_without_time(np.any([~np.isnan(values) for values in numbers.values()], axis=0))

    recordings, has_time = [], np.asarray(times.notna())
    for run in runs:
        rows = run.rows[has_time[run.rows]]
        values = pd.Series(numbers[run.position][rows], index=times[rows])
        where = f"'{' '.join(filter(None, (cells.headers[run.position], *run.described)))}' in {cells.name}"
        if values.notna().any():
            span = None if spans is None else spans[rows]
            recordings.append(Recording(run.label, run.identity, run.meaning, values, span, at_end, where))
        elif len(rows) and (run.label or any(run.described)):
            table.notes.add("Left out, since all cells are blank: {items}.", f"{run.label} under {where}")
    return recordings, hint


def _find_runs(table: Table, directory: Directory) -> tuple[list[_Run], np.ndarray, str | None]:
    """Also numbers each row by its meter and register. Of several meter columns, the best known counts."""
    cells = table.cells
    meters = {at: labels_of(cells.columns[at], plain) for at in table.having("meter")}
    chosen = max(meters, key=lambda at: _share_known(meters[at][1], directory), default=None)
    describing = [labels_of(cells.columns[at], plain) for at in table.having(*DESCRIBING)]
    groups = row_groups([codes for codes, _ in (*meters.values(), *describing)], len(cells))
    order = np.argsort(groups, kind="stable")
    columns, runs = Columns(table, directory, has_meters=chosen is not None), []
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        described = tuple(texts[codes[rows[0]]] for codes, texts in describing)
        names = {at: texts[codes[rows[0]]] for at, (codes, texts) in meters.items()}
        own = "" if chosen is None else names.pop(chosen)
        runs += [
            _Run(position, rows, own or in_header, " ".join(names.values()), meaning, described)
            for position, in_header, meaning in columns.channels(described)
        ]
    if not runs:
        raise NoReadingsError(
            f"{cells.name} has no column or register that is known as a voltage, power, energy or current "
            f"among {listed(columns.unused or cells.headers)}. "
            'Say what they are, like columns={"Spg": "voltage V"}.'
        )
    columns.note_unused()
    return runs, groups, None if chosen is None else _hint(table.words[chosen])


def _find_time(table: Table) -> None:
    """Where no header speaks of time, take a column that holds dates, or else an index without a header."""
    cells = table.cells
    if not len(cells):
        raise NoReadingsError(f"{cells.name} has a header but no rows.")
    if table.having("time", "end"):
        return
    for position in table.having(None):
        column = cells.columns[position].iloc[:20].dropna()
        if "ignore" not in table.words[position] and len(column) and all(DATE.match(str(c)) for c in column):
            table.roles[position] = "time"
            table.notes.add("Taken as the time: {items}.", f"'{cells.headers[position]}' in {cells.name}")
            return
    if (
        cells.headers[0]
        or table.having("meter", "register")
        or not labels_of(cells.columns[0].iloc[:1])[1][0]
    ):
        raise NoReadingsError(
            f"{cells.name} has no column of times or steps among "
            f"{listed(map(repr, filter(None, cells.headers)))}. "
            'Name it, like columns={"Zeitraum": "time"}.'
        )
    table.roles[0] = "time"


def _share_known(labels: list[str], directory: Directory) -> tuple[float, int]:
    """A name counts for more than a number that happens to be a bus index."""
    sample = [label for label in labels[:500] if label]
    named = sum(directory.has_name(key_of(label)) for label in sample)
    return sum(map(directory.knows, sample)) / max(1, len(sample)), named


def _hint(words: Words) -> str | None:
    header = "".join(words)
    hints = {"busname": "bus_name", "nodename": "bus_name", "busindex": "bus_index", "loadname": "load_name"}
    return hints.get(header)


def _spans(table: Table) -> np.ndarray | None:
    if not (table.having("time") and table.having("end")):
        return None
    start, end = table.clock_times("time"), table.clock_times("end")
    comparable = isinstance(start, pd.DatetimeIndex) and start.dtype == end.dtype
    return (end - start).to_numpy() if comparable else None
