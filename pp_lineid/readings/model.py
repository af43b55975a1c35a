"""Readings by step and channel, in pandapower's units and signs."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.findings import Finding

MOST_READINGS = 60_000_000  # steps times channels; a year of quarter hours on 1,700 channels


class Meter(NamedTuple):
    """Where readings are taken. `side` is empty but on branches."""

    element_type: str
    element: int
    side: str = ""

    def __str__(self) -> str:
        return f"{self.element_type} {self.element}" + (f" ({self.side} side)" if self.side else "")

    def finding(self, kind: str, message: str) -> Finding:
        """A finding whose message starts with this meter's name."""
        return Finding(kind, f"{self} {message}", self.element_type, self.element)


class Channel(NamedTuple):
    """One series of readings. `phase` is empty for balanced readings and totals."""

    kind: str  # v, va, p, q or i
    element_type: str
    element: int
    side: str = ""
    phase: str = ""

    @property
    def meter(self) -> Meter:
        return Meter(self.element_type, self.element, self.side)


@dataclass(frozen=True)
class Readings:
    time: pd.Index  # sorted
    channels: tuple[Channel, ...]
    value: Array  # (steps, channels); NaN is a gap
    std: Array  # the same shape, always positive
    std_is_stated: Array  # by channel: from the table, not from the accuracy class

    def __len__(self) -> int:
        return len(self.time)

    @property
    def conductors(self) -> int:
        return 3 if any(channel.phase for channel in self.channels) else 1

    @cached_property
    def column_of(self) -> dict[Channel, int]:
        return {channel: column for column, channel in enumerate(self.channels)}

    @cached_property
    def columns_of_meter(self) -> dict[Meter, list[int]]:
        columns = defaultdict(list)
        for column, channel in enumerate(self.channels):
            columns[channel.meter].append(column)
        return dict(columns)

    def columns_of_kind(self, *kinds: str) -> Array:
        return np.array([c for c, channel in enumerate(self.channels) if channel.kind in kinds], int)

    def left_out(self, kind: str, fault: str, steps_of_meter: dict[Meter, list[Array]]) -> list[Finding]:
        """A finding for each meter, the one that loses most steps first."""
        lost = {meter: np.unique(np.concatenate(lists)) for meter, lists in sorted(steps_of_meter.items())}
        return [
            meter.finding(
                kind,
                f"{fault} at {len(steps)} of {len(self)} steps, first at {self.time[steps[0]]}. "
                "Those readings are left out.",
            )
            for meter, steps in sorted(lost.items(), key=lambda item: -len(item[1]))
        ]

    def at_steps(self, steps: Array | slice) -> "Readings":
        return replace(self, time=self.time[steps], value=self.value[steps], std=self.std[steps])

    def with_columns(self, columns: Array) -> "Readings":
        """Only these channels, given by position."""
        if np.array_equal(columns, np.arange(len(self.channels))):
            return self
        channels = tuple(self.channels[column] for column in columns)
        return Readings(
            self.time, channels, self.value[:, columns], self.std[:, columns], self.std_is_stated[columns]
        )

    def without_empty_channels(self) -> "Readings":
        return self.with_columns(np.flatnonzero(~np.isnan(self.value).all(axis=0)))
