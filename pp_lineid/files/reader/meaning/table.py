"""A table of cells, with the role of each column."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pp_lineid.files.reader.containers.cells import Cells
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.times import read_times, to_utc
from pp_lineid.files.reader.meaning.vocabulary import (
    Glossary,
    Words,
    role_of,
)
from pp_lineid.files.reader.notes import Notes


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
