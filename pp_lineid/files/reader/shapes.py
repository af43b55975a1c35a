"""A table of any shape, cut into one series for each meter and register.

A row per meter and time, a column per channel and a row per register are one case: the meter and the
meaning of a cell are spelt out by its header, by the labels in its row and by the table's title together.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError, listed
from pp_lineid.files.reader.cells import DATE, Cells, NoReadingsError, labels_of, plain
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meters import Directory, key_of, key_of_words
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.numbers import decimal_mark, read_numbers
from pp_lineid.files.reader.times import read_times, to_utc
from pp_lineid.files.reader.vocabulary import (
    TIME_WORDS,
    Glossary,
    Meaning,
    Words,
    meaning_of,
    role_of,
    words_of,
)

NO_CONSUMPTION = re.compile(r"\b(no|geen|kein|pas de) (consumption|verbruik|verbrauch|consommation)\b")
ESTIMATED = re.compile(r"\b(estimated|geschat|geschatzt|estime|ersatzwert|substitute)\b")
LONGEST_NAME = 12  # words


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


@dataclass
class Table:
    """The cells, with the role of each column."""

    cells: Cells
    layout: Layout
    glossary: Glossary
    notes: Notes
    words: list[Words] = field(init=False)
    roles: list[str | None] = field(init=False)

    def __post_init__(self) -> None:
        self.words = [self.glossary(header) for header in self.cells.headers]
        self.roles = [role_of(words) for words in self.words]

    def having(self, *roles: str | None) -> list[int]:
        return [position for position, role in enumerate(self.roles) if role in roles]

    def times(self, role: str, series: np.ndarray) -> pd.Index:
        return to_utc(self.clock_times(role), series, self.layout.timezone, self.cells.name, self.notes)

    def clock_times(self, role: str) -> pd.Index:
        columns = [(position, self.words[position]) for position in self.having(role)]
        return read_times(self.cells, columns, self.layout, self.notes)

    def note_rows_without_time(self, has_reading: np.ndarray) -> None:
        role = "time" if self.having("time") else "end"
        lost = has_reading & self.clock_times(role).isna()
        if lost.any():
            text = self.cells.columns[self.having(role)[0]].iloc[lost.argmax()]
            self.notes.count(
                "Rows without a readable time were left out: {n}, such as {items}.",
                lost.sum(),
                f"{'' if pd.isna(text) else str(text)[:40]!r} in {self.cells.name}",
            )


def row_groups(labels: list[np.ndarray], n_rows: int) -> np.ndarray:
    """Number the different combinations of label codes, in the order of their first rows."""
    groups = np.zeros(n_rows, np.intp)
    for codes in labels:
        groups = pd.factorize(groups * (int(codes.max(initial=0)) + 1) + codes)[0]
    return groups


def read_recordings(table: Table, directory: Directory) -> tuple[list[Recording], str | None]:
    """The table's series, and the way of matching meters that its headers suggest."""
    cells = table.cells
    _find_time(table)
    meters = {position: labels_of(cells.columns[position], plain) for position in table.having("meter")}
    chosen = max(meters, key=lambda at: _share_known(meters[at][1], directory), default=None)
    describing = [
        labels_of(cells.columns[position], plain) for position in table.having("register", "phase", "unit")
    ]
    groups = row_groups([codes for codes, _ in (*meters.values(), *describing)], len(cells))
    order = np.argsort(groups, kind="stable")
    row_sets = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)

    reader = _Columns(table, directory, has_meters=chosen is not None)
    found = []
    for rows in row_sets:
        described = tuple(texts[codes[rows[0]]] for codes, texts in describing)
        for position, label, meaning in reader.channels(described):
            others = " ".join(texts[codes[rows[0]]] for at, (codes, texts) in meters.items() if at != chosen)
            label = label if chosen is None else meters[chosen][1][meters[chosen][0][rows[0]]]
            found.append((position, rows, label, others, meaning, described))
    if not found:
        raise NoReadingsError(
            f"{cells.name} has no column or register that is known as a voltage, power, energy or current. "
            "It has "
            f"{listed(reader.unused or cells.headers)}. Say what they are, like "
            f'columns={{"Spg": "voltage V"}}.'
        )
    reader.note_unused()

    positions = sorted({position for position, *_ in found})
    decimal = decimal_mark(cells, positions, table.layout.decimal)
    units = {position: meaning.unit for position, _, _, _, meaning, described in found if not any(described)}
    numbers = {at: read_numbers(cells, at, decimal, units.get(at), table.notes) for at in positions}
    _apply_status(table, numbers)
    stamped_at_end = not table.having("time")
    times = table.times("end" if stamped_at_end else "time", groups)
    spans = _spans(table)
    if times.hasnans:
        table.note_rows_without_time(np.any([~np.isnan(values) for values in numbers.values()], axis=0))

    recordings, placed = [], np.asarray(times.notna())
    for position, rows, label, others, meaning, described in found:
        rows = rows[placed[rows]]
        values = pd.Series(numbers[position][rows], index=times[rows])
        where = f"'{' '.join(filter(None, (cells.headers[position], *described)))}' in {cells.name}"
        if values.notna().any():
            span = None if spans is None else spans[rows]
            recordings.append(Recording(label, others, meaning, values, span, stamped_at_end, where))
        elif len(rows) and (label or any(described)):
            table.notes.add("Left out, since all their cells are blank: {items}.", f"{label} under {where}")
    return recordings, None if chosen is None else _hint(table.words[chosen])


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


def _apply_status(table: Table, numbers: dict[int, np.ndarray]) -> None:
    """Some exports leave a cell blank where nothing flowed, and say so in a column of their own."""
    for position in table.having("status") if len(numbers) == 1 else ():
        codes, texts = labels_of(table.cells.columns[position])
        statuses = [" ".join(table.glossary(text)) for text in texts]
        ((at, values),) = numbers.items()
        is_zero = np.array([bool(NO_CONSUMPTION.search(status)) for status in statuses])[codes] & np.isnan(
            values
        )
        is_estimate = np.array([bool(ESTIMATED.search(status)) for status in statuses])[codes]
        is_ignored = np.array([status == "ignore" for status in statuses])[codes]
        numbers[at] = np.where(is_ignored, np.nan, np.where(is_zero, 0.0, values))
        name = table.cells.name
        table.notes.count(
            'Blank cells marked "no consumption" were read as zero: {n} in {items}.', is_zero.sum(), name
        )
        table.notes.count(
            "Rows whose status is to be ignored were left out: {n} in {items}.", is_ignored.sum(), name
        )
        table.notes.count(
            "Rows marked as estimated were kept: {n} in {items}. To leave them out, map their status to "
            '"ignore" in columns=.',
            is_estimate.sum(),
            name,
        )


class _Columns:
    """Works out what the value columns hold, once for each combination of labels in a row."""

    def __init__(self, table: Table, directory: Directory, *, has_meters: bool) -> None:
        self._table, self._directory, self._has_meters = table, directory, has_meters
        self._title = table.glossary(table.cells.title)
        self._known: dict[Words, list[tuple[int, str, Meaning]]] = {}
        self._used: set[int] = set()
        self._unused_labels: dict[str, None] = {}

    def channels(self, described: Words) -> list[tuple[int, str, Meaning]]:
        """Each value column's position, the meter that its header names, and its meaning."""
        if described not in self._known:
            words = tuple(
                word for text, role in self._roles_of(described) for word in self._label(text, role)
            )
            found = self._known[described] = list(self._read(words))
            self._used.update(position for position, _, _ in found)
            self._require_distinct(found)
            if not found and any(described) and "ignore" not in words:
                self._unused_labels[repr(" ".join(described).strip())] = None
        return self._known[described]

    @property
    def unused(self) -> list[str]:
        table = self._table
        columns = (
            at for at in table.having(None) if at not in self._used and "ignore" not in table.words[at]
        )
        return [*(repr(table.cells.headers[at]) for at in columns if table.words[at]), *self._unused_labels]

    def note_unused(self) -> None:
        if self.unused:
            self._table.notes.add(
                "Columns and registers that were not used: {items}. If one holds readings, name it in "
                "columns=.",
                *self.unused,
            )

    def _roles_of(self, described: Words) -> Iterator[tuple[str, str | None]]:
        positions = self._table.having("register", "phase", "unit")
        return zip(described, (self._table.roles[position] for position in positions), strict=True)

    def _label(self, text: str, role: str | None) -> Words:
        words = self._table.glossary(text)
        if role != "phase":
            return words
        numbered = {
            "1": "l1",
            "2": "l2",
            "3": "l3",
            "a": "l1",
            "r": "l1",
            "s": "l2",
            "t": "l3",
            "n": "neutral",
        }
        return tuple(numbered.get(word, word) for word in words)

    def _read(self, described: Words) -> Iterator[tuple[int, str, Meaning]]:
        table = self._table
        titled = self._directory.has_name(key_of(table.cells.title))
        # With a column of values, the other headers are about the meter: "Meter type", "Connection power".
        positions = table.having("value") if table.having("register", "unit") else []
        for position in positions or table.having("value", None):
            header = table.words[position]
            if not header or "ignore" in header:
                continue
            if self._has_meters:
                label, meaning = "", meaning_of((*header, *described))
                if meaning is None and table.roles[position] == "value" and not described:
                    meaning = self._from_title(header)
            else:
                label, meaning = self._with_meter(position, described, titled)
            if meaning:
                yield position, label, meaning

    def _with_meter(self, position: int, described: Words, titled: bool) -> tuple[str, Meaning | None]:
        """In a table without a meter column, the header names the meter, or else the title does."""
        table = self._table
        header, text = table.words[position], table.cells.headers[position]
        if self._directory.has_name(key_of(text)) and (
            meaning := meaning_of(described) or self._from_title(described)
        ):
            return text, meaning
        for length in range(min(len(header) - 1, LONGEST_NAME), 0, -1):
            for start in range(len(header) - length + 1):
                name = header[start : start + length]
                if self._directory.has_name(key_of_words(name)):
                    meaning = meaning_of((*header[:start], *header[start + length :], *described))
                    if meaning and not meaning.unknown:
                        return _spelling(name, text), meaning
        meaning = meaning_of((*header, *described), digits_are_phases=titled)
        if meaning is None:
            return text, self._from_title(header) if self._directory.knows(text) or _has_digit(text) else None
        own = [word for word in meaning.unknown if word not in described and word not in ("meter", "id")]
        if own and not (titled and not self._directory.knows(" ".join(own))):
            return _spelling(tuple(own), text), meaning
        return table.cells.title, meaning

    def _from_title(self, words: Words) -> Meaning | None:
        """`voltage_V.csv` with a column per meter."""
        title = [word for word in self._title if word not in TIME_WORDS]
        return meaning_of((*title, *words)) if meaning_of(title) else None

    def _require_distinct(self, found: list[tuple[int, str, Meaning]]) -> None:
        seen: dict[tuple[object, ...], int] = {}
        headers = self._table.cells.headers
        for position, label, meaning in found:
            first = seen.setdefault(
                (key_of(label), meaning.describe(), meaning.phase, meaning.tariff), position
            )
            if first != position and meaning.phase != "between":
                raise MeasurementError(
                    f"In {self._table.cells.name}, both '{headers[first]}' and '{headers[position]}' read as "
                    f"{meaning.describe()}. Tell them apart, or leave one out with "
                    f'columns={{"{headers[position]}": "ignore"}}.'
                )


def _has_digit(text: str) -> bool:
    return any(character.isdecimal() for character in text)


def _spelling(name: Words, header: str) -> str:
    """The name as the header spells it, for messages and for names that differ in punctuation alone."""
    words = list(re.finditer(r"[^\W_]+", header))
    spans = (
        header[first.start() : last.end()] for first, last in zip(words, words[len(name) - 1 :], strict=False)
    )
    return next((span for span in spans if words_of(span) == name), " ".join(name))
