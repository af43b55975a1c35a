"""Which meter and which quantity each value column holds."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pp_lineid.files.reader.containers.numbers import unit_in_cells
from pp_lineid.files.reader.meaning.meters import Directory, key_of, key_of_words
from pp_lineid.files.reader.meaning.namesakes import names_in
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.words.company import told_by_company
from pp_lineid.files.reader.words.meanings import Meaning, meaning_of, reason_against
from pp_lineid.files.reader.words.spelling import words_of
from pp_lineid.files.reader.words.vocabulary import (
    DIRECTIONS,
    METER_WORDS,
    TIME_WORDS,
    TWO_FACED,
    UNITS,
    Words,
)


class Found(NamedTuple):
    position: int
    label: str  # the meter that the header, the labels or the title name
    meaning: Meaning


class Columns:
    """Works out what the value columns hold, once for each combination of labels in a row."""

    def __init__(self, table: Table, directory: Directory, label_words: set[str]) -> None:
        self._table, self._directory, self._has_meters = table, directory, bool(table.having("meter"))
        self._title = directory.best_known(
            [value for role, value in table.titles if role == "meter" and directory.has_name(key_of(value))]
            or [table.cells.title]
        )
        self._is_titled = directory.has_name(key_of(self._title))
        # With a column of values, the other headers are about the meter: "Meter type", "Connection power".
        positions = table.having("value") if table.having("register", "unit") else []
        positions = positions or [at for at in table.having("value", None) if not _is_remark(table, at)]
        self._headers = {at: self._header(at) for at in positions}
        if directory.net.bus.empty:  # a file is inspected without its net
            self._is_titled = any(map(_whole_meaning, self._headers.values()))
        words = label_words.union(*self._headers.values())
        self._told = told_by_company(words) if self._has_meters or self._is_titled else {}
        above = {word for role, value in table.titles if role == "unit" for word in table.glossary(value)}
        active = [word for word in above if word in UNITS and UNITS[word].quantity == "p"]
        self._unit_above = active[0] if len(above) == len(active) == 1 else None
        self._known: dict[Words, list[Found]] = {}
        self._used: set[int] = set()
        self._reasons: dict[int, str] = {}
        self._unused_labels: dict[str, Words] = {}

    def channels(self, described: Words, text: str) -> list[Found]:
        """For the rows whose labels have these words and this text."""
        if described not in self._known:
            words = tuple(self._told.get(word, word) for word in described)
            found = self._known[described] = self._without_spare_factors(list(self._read(words, text)))
            self._used.update(each.position for each in found)
            if not found and text:
                self._unused_labels[text] = words
        return self._known[described]

    def account_for_unused(self) -> list[str]:
        """Note what was set aside and why. Returns what is not understood."""
        table, unknown = self._table, []
        unused = [
            (table.cells.headers[at], self._reasons.get(at) or reason_against(table.words[at]))
            for at in table.having(None, "value")
            if at not in self._used and table.words[at]
        ]
        for part, reason in (
            *unused,
            *((text, reason_against(words)) for text, words in self._unused_labels.items()),
        ):
            if reason:
                table.notes.set_aside(table.cells.name, part, reason)
            else:
                table.notes.take(table.cells.name, part, "set aside: not understood")
                unknown.append(repr(part))
        return unknown

    def _header(self, position: int) -> Words:
        words, column = self._table.words[position], self._table.cells.columns[position]
        has_unit = ((meaning := meaning_of(words)) and meaning.unit) or has_unit_by_row(self._table, position)
        unit = unit_in_cells(column) if words and not has_unit else None
        return (*words, unit) if unit else words

    def _read(self, described: Words, text: str) -> Iterator[Found]:
        directed = [at for at, header in self._headers.items() if _is_directed(header)]
        for position, header in self._headers.items():
            header, labels = tuple(self._told.get(word, word) for word in header), described
            if position in directed and _is_directed(labels):  # "Consumption" in a row marked "export"
                header, labels = (
                    (_undirected(header), labels) if len(directed) == 1 else (header, _undirected(labels))
                )
            if not self._table.words[position] or "ignore" in header:
                continue
            if self._has_meters:
                label, meaning = "", meaning_of((*header, *labels))
            else:
                label, meaning = self._with_meter(position, header, labels, text)
            if self._table.roles[position] == "value" and not (labels if meaning is None else meaning.unit):
                label = label if meaning or self._has_meters else self._title
                meaning = self._from_title((*header, *labels)) or meaning
            if meaning and meaning.quantity == "p" and not meaning.unit and self._unit_above:
                meaning = meaning._replace(unit=self._unit_above)
            if meaning and meaning.quantity in ("p", "q") and not meaning.direction:
                meaning = meaning._replace(direction=self._table.cells.direction)
            if meaning:
                yield Found(position, label, meaning)

    def _with_meter(
        self, position: int, header: Words, described: Words, labels: str
    ) -> tuple[str, Meaning | None]:
        """Without a meter column, the header or a label names the meter, or else the title does."""
        directory, text = self._directory, self._table.cells.headers[position]
        if directory.has_name(key_of(text)):
            words = (*described, *(word for word in header[-1:] if word not in self._table.words[position]))
            if meaning := meaning_of(words) or self._from_title(words):
                return text, meaning
        for name, rest in names_in(header, directory):
            if rest and (meaning := _whole_meaning((*rest, *described))):
                return _spelling(name, text), meaning
        for name, rest in names_in(described, directory):
            if meaning := _whole_meaning((*header, *rest)):
                return _spelling(name, labels), meaning
        meaning = meaning_of((*header, *described), digits_are_phases=self._is_titled)
        if meaning is None:
            return text, self._from_title(header) if directory.knows(text) or re.search(r"\d", text) else None
        own = tuple(word for word in meaning.unknown if word not in described and word not in ("meter", "id"))
        named = {key_of_words(name) for name, _ in names_in(meaning.unknown, directory)}
        is_titled = self._is_titled and named <= {key_of(self._title)}
        if own and not (is_titled and not directory.knows(" ".join(own))):
            if is_titled and own in (("1",), ("2",), ("3",)):
                self._ask_about_digit(text, own[0])
            return _spelling(own, text), meaning._replace(
                unknown=tuple(word for word in meaning.unknown if word in described)
            )
        if (
            not is_titled
            and self._table.roles[position] == "value"
            and (own := _without_meter_words(meaning.unknown))
        ):
            return _spelling(own, labels), meaning._replace(unknown=())
        return self._title, meaning

    def _ask_about_digit(self, header: str, digit: str) -> None:
        answers = [
            re.sub(rf"(?<!\d){digit}(?!\d)", new + digit, header) for new in (" L", " tariff ", " bus ")
        ]
        self._table.notes.ask(
            f"In {self._table.cells.name}, the {digit} of '{header}' may be a phase, a tariff or a bus. Say "
            f'which, like columns={{"{header}": "{answers[0]}"}}.',
            *({"columns": {header: " ".join(answer.split())}} for answer in answers),
        )

    def _from_title(self, words: Words) -> Meaning | None:
        """`voltage_V.csv` with a column per meter, or `Unit: W` above the header."""
        table = self._table
        named = () if self._is_titled and not self._has_meters else table.glossary(table.cells.title)
        title = [word for word in named if word not in TIME_WORDS]
        title = title if meaning_of(title) else []
        for role, value in table.titles:
            said = table.glossary(value)
            if role in ("unit", "register") or (len(said) == 1 and said[0] in DIRECTIONS):
                title += said
        return meaning_of((*title, *words)) if meaning_of(title) else None

    def _without_spare_factors(self, found: list[Found]) -> list[Found]:
        """A power factor is not needed beside a reactive power, nor is a second one."""
        reactive = {each.label for each in found if each.meaning.quantity == "q"}
        first = {each[1:]: each.position for each in reversed(found)}
        spare = {
            each.position
            for each in found
            if each.meaning.quantity == "pf" and (each.label in reactive or first[each[1:]] != each.position)
        }
        self._reasons |= dict.fromkeys(spare, "power factors that are not needed")
        return [each for each in found if each.position not in spare]


def has_unit_by_row(table: Table, position: int) -> bool:
    """Whether this column holds several registers, each with its unit behind its numbers."""
    is_mixed = (
        table.roles[position] == "value" and bool(table.having("register")) and not table.having("unit")
    )
    return is_mixed and unit_in_cells(table.cells.columns[position]) is not None


def _is_remark(table: Table, position: int) -> bool:
    """Text under a header that names no reading holds none, whatever the labels in its row say."""
    if table.roles[position] or not table.having("register") or meaning_of(table.words[position]):
        return False
    return all(text[:1].isalpha() for text in table.sample(position))


def _is_directed(words: Words) -> bool:
    return any(word in DIRECTIONS for word in words) and not reason_against(words)


def _undirected(words: Words) -> Words:
    return tuple(word for word in words if word not in DIRECTIONS)


def _without_meter_words(words: Words) -> Words:
    return tuple(word for word in words if word not in METER_WORDS)


def _whole_meaning(words: Words) -> Meaning | None:
    """Only if no word is left over, which might be the rest of another meter's name."""
    meaning = meaning_of(_without_meter_words(words))
    return meaning if meaning and TWO_FACED.issuperset(meaning.unknown) else None


def _spelling(name: Words, header: str) -> str:
    """The name as the header spells it, for messages and for names that differ in punctuation alone."""
    words = list(re.finditer(r"[^\W_]+", header))
    spans = (
        header[first.start() : last.end()] for first, last in zip(words, words[len(name) - 1 :], strict=False)
    )
    return next((span for span in spans if words_of(span) == name), " ".join(name))
