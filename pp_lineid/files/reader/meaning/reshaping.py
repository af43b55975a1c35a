"""Tables that are not one row for each time: a row for each day, or several tables side by side."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_lineid.files.reader.containers.cells import CLOCK, DATE, Cells, labels_of, sample_of
from pp_lineid.files.reader.containers.headers import LEAST_CLOCKS
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.meaning.time_columns import DAYTIME, time_columns
from pp_lineid.files.reader.words.meanings import meaning_of
from pp_lineid.files.reader.words.spelling import words_of


def with_row_per_time(cells: Cells) -> Cells:
    """Columns headed 0:30, 1:00 and so on, or 1 to 24, become the columns `time` and `value`."""
    clocks = [at for at, header in enumerate(cells.headers) if CLOCK.match(header)]
    names, header = [cells.headers[at] for at in clocks], "value"
    if len(clocks) < LEAST_CLOCKS:
        if not (numbered := _numbered_intervals(cells)):
            return cells
        header, clocks = numbered
        names = [f"{minute // 60}:{minute % 60:02}" for minute in range(0, 1440, 1440 // len(clocks))]
    ends_day = bool(re.fullmatch(r"(0?0|24):00(:00)?|12:00(:00)? ?AM", names[-1]))
    if ends_day:
        names[-1] = "24:00"
    rows, slots = np.divmod(np.arange(len(cells) * len(clocks)), len(clocks))
    values = pd.concat([cells.columns[at] for at in clocks], ignore_index=True).take(
        slots * len(cells) + rows
    )
    others = [at for at in range(len(cells.headers)) if at not in clocks]
    columns = [
        *(cells.columns[at].take(rows) for at in others),
        pd.Series(names, dtype="category").take(slots),
        values,
    ]
    return replace(
        cells,
        headers=[*(cells.headers[at] for at in others), "end time" if ends_day else "time", header],
        columns=[column.reset_index(drop=True) for column in columns],
    )


def _numbered_intervals(cells: Cells) -> tuple[str, list[int]] | None:
    """Beside a date without a time of day: the headers' common text, and their positions."""
    if len(cells.headers) < 25 or not len(cells):
        return None
    numbered = {at: re.fullmatch(r"(\D*)(\d{1,3})", header) for at, header in enumerate(cells.headers)}
    matches = {at: match for at, match in numbered.items() if match}
    numbers, stems = [int(match[2]) for match in matches.values()], {match[1] for match in matches.values()}
    dates = [
        text
        for at, match in numbered.items()
        if not match and DATE.match(text := str(cells.columns[at].iloc[0]))
    ]
    is_daily = dates and not any(
        DAYTIME.search(text) for at in numbered.keys() - matches for text in sample_of(cells.columns[at])
    )
    if (
        not is_daily
        or len(stems) > 1
        or len(numbers) not in (24, 48, 96)
        or numbers != [*range(1, len(numbers) + 1)]
    ):
        return None
    stem = stems.pop()
    return stem.strip() if meaning_of(words_of(stem)) else "value", list(matches)


def side_by_side(table: Table) -> list[Cells]:
    """The tables in this one, where each group of readings has stamps of its own; else none."""
    cells = table.cells
    found = [column for column in time_columns(table) if column.kind == "stamp"]
    starts = sorted({column.positions[0] for column in found})
    if len(starts) < 2 or any(column.side for column in found):
        return []
    groups = [range(start, end) for start, end in zip(starts, [*starts[1:], len(cells.headers)], strict=True)]
    is_alike = len({cells.headers[start] for start in starts}) == 1
    if not all(any(is_alike or meaning_of(table.words[at]) for at in group[1:]) for group in groups):
        return []
    first, *others = (labels_of(cells.columns[start]) for start in starts)
    if all(texts == first[1] and np.array_equal(codes, first[0]) for codes, texts in others):
        return []
    table.notes.add("Each group of columns was read with the times to its left: {items}.", cells.name)
    shared = [at for at in range(len(cells.headers)) if at < starts[0] or len(table.having("meter")) == 1]
    shared = [at for at in shared if table.roles[at] == "meter" or at < starts[0]]
    tables = []
    for number, group in enumerate(groups, start=1):
        positions = sorted({*shared, *group})
        tables.append(
            replace(
                cells,
                name=f"{cells.name}, group {number}",
                headers=[cells.headers[at] for at in positions],
                columns=[cells.columns[at] for at in positions],
            )
        )
    return tables
