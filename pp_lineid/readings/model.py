"""Readings by step and channel, in pandapower's units and signs."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.findings import Finding

MOST_READINGS = 60_000_000  # steps times channels; a year of quarter hours on 1,700 channels
PAIRS = ("ab", "bc", "ca")
UNKNOWN_PHASE = "?"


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
    device: str = ""  # tells meters apart where one place has several

    @property
    def meter(self) -> Meter:
        return Meter(self.element_type, self.element, self.side)


@dataclass(frozen=True)
class Readings:
    time: pd.Index  # sorted
    channels: tuple[Channel, ...]  # where the model takes each series to be
    value: Array  # (steps, channels); NaN is a gap
    std: Array  # the same shape, always positive
    std_is_stated: Array  # by channel: from the table, not from the accuracy class
    class_std: Array  # by channel: the relative deviation that its meter's class allows
    labels: tuple[Channel, ...]  # where the table has each series. They name it, whatever is repaired
    # Over windows longer than the meters' own, which differ. A power then only says what to expect.
    is_averaged: bool = False

    def __len__(self) -> int:
        return len(self.time)

    @property
    def conductors(self) -> int:
        return 3 if any(label.phase for label in self.labels) else 1

    @cached_property
    def column_of(self) -> dict[Channel, int]:
        return {channel: column for column, channel in enumerate(self.channels)}

    @cached_property
    def column_of_label(self) -> dict[Channel, int]:
        return {label: column for column, label in enumerate(self.labels)}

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
        return replace(
            self,
            channels=tuple(self.channels[column] for column in columns),
            labels=tuple(self.labels[column] for column in columns),
            value=self.value[:, columns],
            std=self.std[:, columns],
            std_is_stated=self.std_is_stated[columns],
            class_std=self.class_std[columns],
        )

    def without_empty_channels(self) -> "Readings":
        return self.with_columns(np.flatnonzero(~np.isnan(self.value).all(axis=0)))

    def relabelled(self, changes: Mapping[Channel, Mapping[str, Any]]) -> "Readings":
        """`changes` gives, by label, the fields of its channel that take other values."""
        pairs = zip(self.labels, self.channels, strict=True)
        return replace(
            self, channels=tuple(c._replace(**changes[k]) if k in changes else c for k, c in pairs)
        )

    def beside(self, other: "Readings") -> "Readings":
        """With the channels of `other`, which has the same steps."""
        return replace(
            self,
            channels=self.channels + other.channels,
            labels=self.labels + other.labels,
            value=np.hstack([self.value, other.value]),
            std=np.hstack([self.std, other.std]),
            std_is_stated=np.append(self.std_is_stated, other.std_is_stated),
            class_std=np.append(self.class_std, other.class_std),
        )

    def one_for_each_place(self) -> "Readings":
        """With the mean of the meters that read the same thing, for methods that know no meters."""
        if not any(channel.device for channel in self.channels):
            return self
        channels = tuple(sorted({channel._replace(device="") for channel in self.channels}))
        is_member = np.array([[c[:5] == place[:5] for place in channels] for c in self.channels], float)
        is_read = ~np.isnan(self.value)
        count = np.where(is_read @ is_member > 0, is_read @ is_member, np.nan)
        std = np.sqrt(np.where(is_read, self.std**2, 0) @ is_member) / count
        first = is_member.argmax(axis=0)
        return replace(
            self.with_columns(first),
            channels=channels,
            labels=channels,
            value=np.nan_to_num(self.value) @ is_member / count,
            std=np.where(np.isnan(std), self.std[:, first], std),
        )


class Window(NamedTuple):
    """What a series says, or is inferred, of the time that each reading covers. NaN is unknown."""

    interval_s: float = np.nan  # from one stamp to the next
    late_s: float = 0.0  # how far its stamps lie after those of its `Readings`
    width_s: float = np.nan  # 0 for a sample
    centre: float = np.nan  # after the stamp, as a share of the width: 0.5 if the stamp starts the window


class Series(NamedTuple):
    """Channels that are read at the same interval, and their windows by label."""

    readings: Readings
    windows: dict[Channel, Window]
