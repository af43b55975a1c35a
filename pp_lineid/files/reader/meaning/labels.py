"""Columns that describe their rows, whatever their headers say: meters, registers, units and phases."""

import re

import numpy as np
import pandas as pd

from pp_lineid.files.reader.containers.cells import labels_of
from pp_lineid.files.reader.containers.numbers import BLANKS
from pp_lineid.files.reader.meaning.meters import Directory, key_of
from pp_lineid.files.reader.meaning.namesakes import names_in
from pp_lineid.files.reader.meaning.table import Table, row_groups
from pp_lineid.files.reader.words.meanings import meaning_of
from pp_lineid.files.reader.words.spelling import plain, words_of
from pp_lineid.files.reader.words.vocabulary import (
    DIRECTION_HEADERS,
    DIRECTIONS,
    GROSS,
    KNOWN,
    PHASES,
    QUADRANTS,
    REACTANCES,
    TWO_FACED,
    UNITS,
    Words,
)

DESCRIBING = ("register", "tariff", "phase", "unit")
NUMBERED_PHASES = {"1": "l1", "2": "l2", "3": "l3", "a": "l1", "n": "neutral"}
ROTATING_PHASES = (
    {"r": "l1", "s": "l2", "t": "l3"},
    {"r": "l1", "y": "l2", "b": "l3"},
    {"u": "l1", "v": "l2", "w": "l3"},
)
TARIFF_CODES = {code: f"t{1 + at % 4}" for at, code in enumerate("1234abcd")}
SIGNS: dict[str, Words] = {"+": ("import",), "-": ("export",)}
STREAMS = {"e": ("import",), "b": ("export",), "q": ("q", "import"), "k": ("q", "export")}  # as in NEM12
TOTALS = {"total", "sum", "all", "abc", "l123", "3phase", "gesamt", "summe"}


def find_labels(table: Table, directory: Directory) -> None:
    """Give roles to columns of text by what they hold."""
    for position, header in enumerate(table.cells.headers):  # a bus may be called "Field"
        if (
            table.roles[position] not in (None, "time")
            and directory.has_name(key_of(header))
            and any(re.fullmatch(r"-?\d+[.,]\d+", text) for text in table.sample(position))
        ):
            table.roles[position] = None
    has_values = bool(table.having("value"))
    for position in table.having("meter") if has_values and not table.having("register") else ():
        texts = table.sample(position)
        if not any(map(directory.knows, texts)) and 2 * sum(
            bool(meaning_of(table.glossary(text))) for text in texts
        ) > len(texts):
            table.roles[position] = "register"  # such as sensor.farm_voltage
    for position in table.unknown():
        texts = sorted(set(table.sample(position)))
        if texts == [*SIGNS]:
            _take(table, position, "register")
        if not texts or not all(
            text.lstrip("+-")[:1].isalpha() and text.lower() not in BLANKS for text in texts
        ):
            continue
        labels = [table.label(position, text) for text in texts]
        if all(len(words) == 1 and words[0] in UNITS for words in labels):
            role = "unit" if max(map(len, texts)) > 1 and not table.having("unit") else None
        elif _is_register(labels, table) or (has_values and _are_series(labels, directory)):
            role = "register"
        elif _may_be_directions(table, position, labels):
            role = "register"
            if labels == [*map(words_of, texts)]:  # once the user has named one, the other is its opposite
                table.words[position] = ("direction",)
        else:
            role = "meter" if _names_the_meter(texts, table, directory) else None
        if role:
            _take(table, position, role)


def _take(table: Table, position: int, role: str) -> None:
    table.roles[position] = role
    table.notes.add(f"Taken as the {role}, by what it holds: {{items}}.", table.where(position))


def _is_register(labels: list[Words], table: Table) -> bool:
    labels = [tuple(word for word in words if not word.isdecimal()) for words in labels]  # "KWH 60 Export"
    if not all(meaning_of(words) and KNOWN.issuperset(words) and len("".join(words)) > 1 for words in labels):
        return False
    if not any(word in DIRECTIONS for words in labels for word in words):
        return bool(table.having("value"))
    return _lacks_signs(table)


def _are_series(labels: list[Words], directory: Directory) -> bool:
    """Each names a known meter and a reading, as `farm/voltage` does."""
    return all(any(meaning_of(rest) for _, rest in names_in(words, directory)) for words in labels)


def _may_be_directions(table: Table, position: int, labels: list[Words]) -> bool:
    """By the header, or since one of a few labels is a direction."""
    is_hinted = table.words[position] in (("flow",), ("dir",)) or any(
        len(words) == 1 and words[0] in DIRECTIONS and words[0] not in GROSS for words in labels
    )
    return is_hinted and 2 <= len(labels) <= 3 and _lacks_signs(table)


def _lacks_signs(table: Table) -> bool:
    """Beside signed or directed powers, "production" is the kind of customer."""
    flows = {
        at: meaning for at in table.unknown() if (meaning := meaning_of(table.words[at])) and meaning.unit
    }
    flows = {at: meaning for at, meaning in flows.items() if meaning.quantity == "p"}
    is_signed = any(text[0] == "-" for at in (*flows, *table.having("value")) for text in table.sample(at))
    return not is_signed and not any(meaning.direction for meaning in flows.values())


def _names_the_meter(texts: list[str], table: Table, directory: Directory) -> bool:
    if table.having("meter") or not all(directory.has_name(key_of(text)) for text in texts):
        return False
    is_named = any(next(names_in(words, directory), None) for words in table.words)
    return not is_named and (len(texts) > 1 or not directory.has_name(key_of(table.cells.title)))


def set_row_numbers_aside(table: Table) -> None:
    """A column `id` that counts the rows names no meter."""
    for position in table.having("meter"):
        if table.words[position] == ("id",) and all(map(str.isdecimal, table.sample(position))):
            times = table.having("time", "end")
            if (
                len(table.cells) > 2
                and table.cells.columns[position].is_unique
                and any(len(set(table.sample(at))) > 1 for at in times)
            ):
                table.set_aside(position, "row numbers")


def find_divider(table: Table, directory: Directory, series: np.ndarray, times: pd.Index) -> bool:
    """Where a meter's times come more than once, find the column that tells those rows apart."""
    candidates = [at for at in table.unknown() if table.words[at] and not _is_reading(table, at)]
    if not candidates:
        return False
    rows = np.flatnonzero(times.isin(times[:: len(times) // 50 + 1].dropna()))
    keys = [series[rows], pd.factorize(times[rows])[0]]
    n_distinct = row_groups(keys, len(rows)).max(initial=0) + 1
    if len(rows) < 1.3 * n_distinct:
        return False
    divided = {}
    for position in candidates:
        codes, texts = labels_of(table.cells.columns[position].iloc[rows])
        n_left = len(rows) - 1 - row_groups([*keys, codes], len(rows)).max()
        if 2 * (len(texts) - 1) <= len(rows) and 2 * n_left <= len(rows) - n_distinct:
            divided[position] = n_left, len(texts)
    if not divided:
        return False
    position = min(divided, key=divided.__getitem__)
    texts = table.sample(position)
    is_meter = 2 * sum(directory.has_name(key_of(text)) for text in texts) > len(texts)
    _take(table, position, "meter" if is_meter else "register")
    return True


def _is_reading(table: Table, position: int) -> bool:
    texts = table.sample(position)
    is_numeric = any(text.lstrip("+-")[:1].isdecimal() for text in texts)
    return is_numeric and bool(meaning_of(table.words[position]) or not all(map(str.isdecimal, texts)))


def label_words(table: Table, position: int, texts: list[str]) -> list[Words]:
    """The words of each of a column's labels. What a letter or digit means depends on the others."""
    labels = [table.label(position, text) for text in texts]
    codes, role = {"".join(words) for words in labels} - {""}, table.roles[position]
    if role == "tariff":
        return [tuple(TARIFF_CODES.get(word, word) for word in words) for words in labels]
    if role == "phase":
        return _phases(table, position, texts, labels)
    if any(word in DIRECTION_HEADERS for word in table.words[position]) or {*texts} == {*SIGNS, ""}:
        return [_direction(table, position, text, words) for text, words in zip(texts, labels, strict=True)]
    is_australian = {"e1", "b1"} <= codes or ("nmi",) in table.words
    if is_australian and all(re.fullmatch("[ebqk][1-9]", code) for code in codes):
        return [(*STREAMS[code[0]], f"t{code[1]}") if (code := "".join(words)) else () for words in labels]
    if codes < {"a", "b", "c"} and role == "register":  # channels A and B
        return [tuple(f"label {word}" for word in words) for words in labels]
    return labels


def _direction(table: Table, position: int, text: str, words: Words) -> Words:
    words = words or SIGNS.get(text, ())
    if text and not any(
        word in (*DIRECTIONS, *REACTANCES, *QUADRANTS, *TWO_FACED, "in", "net", "ignore") for word in words
    ):
        table.notes.ask(
            f"{table.where(position)} holds {text!r}, which is no known direction. Say which it is, like "
            f'columns={{"{text}": "export"}}.',
            *({"columns": {text: way}} for way in ("export", "import", "ignore")),
        )
        return ()
    return words


def _phases(table: Table, position: int, texts: list[str], labels: list[Words]) -> list[Words]:
    codes = {"".join(words) for words in labels} - {"", "n"} - TOTALS
    meanings = NUMBERED_PHASES | next(
        (letters for letters in ROTATING_PHASES if codes <= letters.keys() and not codes <= {"s", "b"}), {}
    )
    if codes == {"1", "3"}:
        header = table.cells.headers[position]
        table.notes.ask(
            f"{table.where(position)} holds only 1 and 3, which may be the number of phases. If so, give "
            f'columns={{"{header}": "ignore"}}; otherwise columns={{"1": "L1", "3": "L3"}}.',
            {"columns": {header: "ignore"}},
            {"columns": {"1": "L1", "3": "L3"}},
        )
    if {"0", "2"} <= codes <= {"0", "1", "2"}:
        table.notes.ask(
            f"{table.where(position)} holds 0, which may be the first phase or the total. Say what each "
            'number is, like columns={"0": "L1", "1": "L2", "2": "L3"}.',
            {"columns": {"0": "L1", "1": "L2", "2": "L3"}},
            {"columns": {"0": "total"}},
        )
    phases: list[Words] = []
    for text, words in zip(texts, labels, strict=True):
        code = "".join(words)
        if plain(text) in ("?", "single") or code == "1phase":
            phases.append(("singlephase",))
        elif code in meanings or code in TOTALS:
            phases.append((meanings.get(code, "total"),))
        elif not words or "ignore" in words or "neutral" in words or any(word in PHASES for word in words):
            phases.append(words)
        else:  # kept as an unknown word, so that two such labels of one meter are not mixed
            phases.append((f"phase {code}",))
            table.notes.add(
                "These name no phase, so their readings have none: {items}.",
                f"{text!r} under {table.where(position)}",
            )
    return phases
