"""A table of any shape, cut into one series for each meter and register.

A row per meter and time, a column per channel and a row per register are one case: the meter and the
meaning of a cell are spelt out by its header, by the labels in its row and by the table's title together.
"""

import numpy as np
import pandas as pd

from pp_lineid.errors import listed
from pp_lineid.files.reader.containers.cells import NoReadingsError, labels_of
from pp_lineid.files.reader.containers.numbers import unit_in_cells
from pp_lineid.files.reader.meaning.columns import Columns, has_unit_by_row
from pp_lineid.files.reader.meaning.labels import (
    DESCRIBING,
    find_divider,
    find_labels,
    label_words,
    set_row_numbers_aside,
)
from pp_lineid.files.reader.meaning.meters import Directory, key_of
from pp_lineid.files.reader.meaning.namesakes import ask_about_namesakes
from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.meaning.table import ASIDE, Table, row_groups
from pp_lineid.files.reader.meaning.timing import read_timing
from pp_lineid.files.reader.meaning.values import Run, read_values
from pp_lineid.files.reader.words.spelling import plain
from pp_lineid.files.reader.words.vocabulary import Words


def read_recordings(table: Table, directory: Directory) -> tuple[list[Recording], str | None]:
    """The table's series, and the way of matching meters that its headers suggest."""
    cells = table.cells
    if not len(cells):
        raise NoReadingsError(f"{cells.name} has a header but no rows.")
    find_labels(table, directory)
    set_row_numbers_aside(table)
    series = _series(table)
    timing = read_timing(table, series)
    while find_divider(table, directory, series, timing.times):
        series = _series(table)
    runs, hint = _find_runs(table, directory, series)
    numbers = read_values(table, runs)
    times = timing.in_utc(series, table)
    if timing.times.hasnans:
        has_reading = np.any([~np.isnan(values) for values in numbers.values()], axis=0)
        table.note_rows_without_time(timing.position, has_reading & timing.times.isna())

    recordings, has_time = [], np.asarray(times.notna())
    for run in runs:
        rows = run.rows[has_time[run.rows]]
        recording = Recording(
            run.label,
            run.identity,
            run.meaning,
            pd.Series(numbers[run.position][rows], index=times[rows]),
            cells.name,
            cells.headers[run.position],
            run.described,
            run.position,
            spans=None if timing.spans is None else timing.spans[rows],
            stamped_at_end=timing.side == "end",
            stamp=timing.side or table.preset.stamp or ("end" if timing.ends_days else None),
            states_window=timing.states_window or bool(run.meaning.window_s or table.preset.stamp),
            named_by=run.register if table.roles[run.position] == "value" else "",
        )
        if recording.values.notna().any():
            recordings.append(recording)
        elif len(rows) and (run.label or run.described):
            table.notes.add(
                "Left out, since all cells are blank: {items}.", f"{run.label} under {recording.where}"
            )
    for position, role in enumerate(table.roles):
        if role not in (None, "value", ASIDE):
            table.notes.take(cells.name, cells.headers[position], "end time" if role == "end" else role)
    if not table.having("meter"):
        ask_about_namesakes(recordings, directory, table.notes)
    return recordings, hint


def _series(table: Table) -> np.ndarray:
    """Numbers each row by its meter and register."""
    columns = (table.cells.columns[at] for at in table.having("meter", *DESCRIBING))
    return row_groups([labels_of(column, plain)[0] for column in columns], len(table.cells))


def _find_runs(table: Table, directory: Directory, series: np.ndarray) -> tuple[list[Run], str | None]:
    """Of several meter columns, the best known counts."""
    cells = table.cells
    order = np.argsort(series, kind="stable").astype(np.int32)
    groups = np.split(order, np.cumsum(np.bincount(series))[:-1])
    firsts = [rows[0] for rows in groups]
    meters = {at: labels_of(cells.columns[at].iloc[firsts], plain) for at in table.having("meter")}
    chosen = max(meters, key=lambda at: _share_known(meters[at][1], directory), default=None)
    describing = {at: labels_of(cells.columns[at].iloc[firsts], plain) for at in table.having(*DESCRIBING)}
    words = {at: label_words(table, at, texts) for at, (_, texts) in describing.items()}
    columns = Columns(table, directory, {word for own in words.values() for each in own for word in each})
    with_units, runs = [at for at in table.having("value") if has_unit_by_row(table, at)], []
    for number, rows in enumerate(groups):
        text = " ".join(filter(None, (texts[codes[number]] for codes, texts in describing.values())))
        described = tuple(word for at, (codes, _) in describing.items() for word in words[at][codes[number]])
        described += tuple(filter(None, (unit_in_cells(cells.columns[at].iloc[rows]) for at in with_units)))
        registers = (
            texts[codes[number]] for at, (codes, texts) in describing.items() if table.roles[at] == "register"
        )
        register = max(registers, key=len, default="")
        names = {at: texts[codes[number]] for at, (codes, texts) in meters.items()}
        own = "" if chosen is None else names.pop(chosen)
        runs += [
            Run(position, rows, own or in_header, " ".join(names.values()), meaning, text, register)
            for position, in_header, meaning in columns.channels(described, text)
        ]
    if chosen is not None and _is_named_by_title(meters[chosen][1], table, directory):
        runs = [run._replace(label=cells.title, identity=run.label) for run in runs]
    unknown = columns.account_for_unused()
    if not runs:
        raise NoReadingsError(
            f"{cells.name} has no column or register that is known as a voltage, power, energy or current "
            f"among {listed(unknown or cells.headers)}. Say what they are, like "
            f'columns={{"Spg": "voltage V"}}.'
        )
    if unknown:
        table.notes.add(
            "Columns and registers that were not used: {items}. If one holds readings, name it in columns=.",
            *unknown,
        )
    return runs, None if chosen is None else _hint(table.words[chosen])


def _is_named_by_title(labels: list[str], table: Table, directory: Directory) -> bool:
    """`Farm.csv` may give its one meter by a number that the net does not know."""
    title, named = table.cells.title, [label for label in labels if label]
    if len(named) != 1 or directory.knows(named[0]) or not directory.has_name(key_of(title)):
        return False
    table.notes.add(
        "The one meter of a file was placed by the file's name: {items}.", f"{named[0]!r} as {title!r}"
    )
    return True


def _share_known(labels: list[str], directory: Directory) -> tuple[float, int]:
    """A name counts for more than a number that happens to be a bus index."""
    sample = [label for label in labels[:500] if label]
    named = sum(directory.has_name(key_of(label)) for label in sample)
    return sum(map(directory.knows, sample)) / max(1, len(sample)), named


def _hint(words: Words) -> str | None:
    header = "".join(words)
    hints = {"busname": "bus_name", "nodename": "bus_name", "busindex": "bus_index", "loadname": "load_name"}
    return hints.get(header)
