"""A table of cells, with the role of each column."""

import re
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from pp_lineid.files.reader.containers.cells import Cells, sample_of
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.presets import NO_PRESET, preset_for
from pp_lineid.files.reader.words.glossary import Glossary
from pp_lineid.files.reader.words.meanings import role_of
from pp_lineid.files.reader.words.spelling import plain, words_of
from pp_lineid.files.reader.words.vocabulary import Words

ASIDE = "aside"  # the role of a column that has been dealt with


class Table:
    def __init__(self, cells: Cells, layout: Layout, notes: Notes) -> None:
        self.cells, self.notes, self.preset = cells, notes, preset_for(cells.headers)
        if self.preset is not NO_PRESET:
            notes.add(f"Read as an export of {self.preset.name}: {{items}}.", cells.name)
        self.layout = self.preset.under(layout)
        self.glossary = Glossary(layout.columns, self.preset.columns, cells.headers)
        self.words = [self.glossary(header) for header in _with_minima(cells.headers)]
        self.roles = [role_of(words) for words in self.words]
        self._samples: dict[int, list[str]] = {}

    def having(self, *roles: str | None) -> list[int]:
        return [position for position, role in enumerate(self.roles) if role in roles]

    def unknown(self) -> list[int]:
        """The columns without a role, but for those that the user ignores."""
        return [position for position in self.having(None) if "ignore" not in self.words[position]]

    def sample(self, position: int) -> list[str]:
        if position not in self._samples:
            self._samples[position] = sample_of(self.cells.columns[position])
        return self._samples[position]

    def label(self, position: int, text: str) -> Words:
        """The words of a cell that describes its row. A preset knows the codes of each column."""
        words = self.glossary(text)
        codes = self.preset.cells.get(words_of(self.cells.headers[position]), {})
        return words_of(codes[plain(text)]) if plain(text) in codes and words == words_of(text) else words

    def where(self, position: int) -> str:
        return f"'{self.cells.headers[position]}' in {self.cells.name}"

    def set_aside(self, position: int, reason: str) -> None:
        self.roles[position] = ASIDE
        self.notes.set_aside(self.cells.name, self.cells.headers[position], reason)

    @cached_property
    def titles(self) -> list[tuple[str | None, str]]:
        """What stands above the header, such as `Meter: Farm`, as the role of its key and its value."""
        pairs = []
        for row in self.cells.above:
            parts = [part.strip() for cell in row for part in re.split(r"(?<!\d)[:=]", cell, maxsplit=1)]
            parts = ["", *filter(None, parts)]
            pairs += [(role_of(self.glossary(key)), value) for key, value in pairwise(parts)]
        return pairs

    def note_rows_without_time(self, position: int, is_lost: np.ndarray) -> None:
        if is_lost.any():
            text = self.cells.columns[position].iloc[is_lost.argmax()]
            self.notes.count(
                "Rows without a readable time were left out: {n}, such as {items}.",
                is_lost.sum(),
                f"{'' if pd.isna(text) else str(text)[:40]!r} in {self.cells.name}",
            )


def _with_minima(headers: list[str]) -> list[str]:
    """`U 10 min` is a mean over ten minutes, unless `U 10 max` stands beside it."""
    spelt = {header.casefold() for header in headers}

    def is_minimum(header: str) -> bool:
        return header.count("min") == 1 and any(
            header.replace("min", twin) in spelt for twin in ("max", "avg")
        )

    return [
        re.sub(r"(?i)(?<=\d)([-_ ]?)min(?![a-z])", r"\1 minimum", header)
        if is_minimum(header.casefold())
        else header
        for header in headers
    ]


def row_groups(labels: list[np.ndarray], n_rows: int) -> np.ndarray:
    """Number the different combinations of label codes, in the order of their first rows."""
    groups, n_groups = np.zeros(n_rows, np.int64), 1
    for codes in labels:
        n_codes = int(codes.max(initial=0)) + 1
        if n_groups * n_codes > 2**62:
            groups, n_groups = pd.factorize(groups)[0], n_rows
        groups *= n_codes
        groups += codes
        n_groups *= n_codes
    return pd.factorize(groups, size_hint=1024)[0].astype(np.int32)
