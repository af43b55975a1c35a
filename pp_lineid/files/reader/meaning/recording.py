"""What every table and format comes down to: one series for each meter and register."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_lineid.files.reader.words.meanings import Meaning

# Stands for a power that was estimated or invalid. Unlike a blank it spoils any sum that it is part of.
VOID = np.inf


@dataclass(frozen=True)
class Recording:
    """One register of one meter, in the file's unit. Meters that share a `label` differ in `identity`."""

    label: str
    identity: str
    meaning: Meaning
    values: pd.Series
    table: str
    header: str
    described: str = ""  # by the labels in its rows
    position: int = 0  # of its column
    spans: np.ndarray | None = None  # each row's interval
    stamped_at_end: bool = False  # so energy is moved to its interval's start
    stamp: str | None = None  # where in its interval the file says that a time stands
    states_window: bool = False  # outright, rather than through its times
    named_by: str = ""  # the label that says what it is, where the header does not

    @property
    def name(self) -> str:
        return f"{self.header} {self.described}".strip()

    @property
    def key(self) -> str:
        """For an entry in `columns`. Without the meter's name, it serves for all meters."""
        text = self.named_by or self.header
        before, label, after = text.partition(self.label) if self.label else ("", "", text)
        is_apart = label and not (before[-1:].isalnum() or after[:1].isalnum())
        return (after.strip(" _.-") or before.strip(" _.-") or text) if is_apart else text

    @property
    def where(self) -> str:
        return f"'{self.name}' in {self.table}"

    @property
    def measured(self) -> pd.Series:
        return self.values[np.isfinite(self.values.to_numpy())]
