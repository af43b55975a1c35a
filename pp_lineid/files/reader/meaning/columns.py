"""Which meter and which quantity each value column holds."""

import re
from collections.abc import Iterator

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.meaning.meters import Directory, key_of, key_of_words
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.meaning.vocabulary import (
    TIME_WORDS,
    Meaning,
    Words,
    meaning_of,
    words_of,
)

DESCRIBING = ("register", "tariff", "phase", "unit")
CODES: dict[str | None, dict[str, str]] = {
    "phase": {"1": "l1", "2": "l2", "3": "l3", "a": "l1", "r": "l1", "s": "l2", "t": "l3", "n": "neutral"},
    "tariff": {code: f"t{1 + at % 4}" for at, code in enumerate("1234abcd")},
}
LONGEST_NAME = 12  # words


class Columns:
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
            found = self._known[described] = _without_spare_factors(list(self._read(words)))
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
        positions = self._table.having(*DESCRIBING)
        return zip(described, (self._table.roles[position] for position in positions), strict=True)

    def _label(self, text: str, role: str | None) -> Words:
        words = self._table.glossary(text)
        return tuple(CODES.get(role, {}).get(word, word) for word in words)

    def _read(self, described: Words) -> Iterator[tuple[int, str, Meaning]]:
        table = self._table
        titled = self._directory.has_name(key_of(table.cells.title))
        # With a column of values, the other headers are about the meter: "Meter type", "Connection power".
        positions = table.having("value") if table.having("register", "unit") else []
        for position in positions or table.having("value", None):
            header = table.words[position]
            if not header or "ignore" in header:
                continue
            if self._has_meters and "q4" in (*header, *described):
                raise MeasurementError(
                    f"In {table.cells.name}, Q1 to Q4 seem to be quadrants rather than phases. Say so, like "
                    'columns={"Q1": "Q import T1", "Q2": "Q import T2", '
                    '"Q3": "Q export T1", "Q4": "Q export T2"}.'
                )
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
            unknown = tuple(word for word in meaning.unknown if word in described)
            return _spelling(tuple(own), text), meaning._replace(unknown=unknown)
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


def _without_spare_factors(found: list[tuple[int, str, Meaning]]) -> list[tuple[int, str, Meaning]]:
    """A power factor is not needed beside a reactive power, nor is a second one."""
    reactive = {label for _, label, meaning in found if meaning.quantity == "q"}
    first = {(label, meaning): position for position, label, meaning in reversed(found)}
    return [
        (position, label, meaning)
        for position, label, meaning in found
        if meaning.quantity != "pf" or (label not in reactive and first[label, meaning] == position)
    ]


def _has_digit(text: str) -> bool:
    return any(character.isdecimal() for character in text)


def _spelling(name: Words, header: str) -> str:
    """The name as the header spells it, for messages and for names that differ in punctuation alone."""
    words = list(re.finditer(r"[^\W_]+", header))
    spans = (
        header[first.start() : last.end()] for first, last in zip(words, words[len(name) - 1 :], strict=False)
    )
    return next((span for span in spans if words_of(span) == name), " ".join(name))
