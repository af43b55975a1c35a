"""Gathers the readings of an interchange format, one by one, into recordings."""

import re
from array import array
from collections import defaultdict
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.files.reader import limits
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.meters import Directory
from pp_lineid.files.reader.meaning.recording import VOID, Recording
from pp_lineid.files.reader.meaning.zones import to_utc
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.meanings import Meaning

HOUR_S = 3600
NUMBER = re.compile(r"[-+]?(\d{1,15}([.,]\d*)?|[.,]\d+)([eE][-+]?\d\d?)?", re.ASCII)


class Track(NamedTuple):
    """One register of one meter. The first of the meter's `names` that is known counts."""

    names: tuple[str, ...]
    header: str
    meaning: Meaning
    stamp: str | None = "start"
    is_utc: bool = True


class Collector:
    def __init__(self, name: str, title: str, layout: Layout, notes: Notes) -> None:
        self.name, self.title, self.layout, self.notes = name, title, layout, notes
        self.tracks: dict[Track, tuple[array[int], array[float]]] = defaultdict(
            lambda: (array("q"), array("d"))
        )
        self._n_readings = 0

    def add(self, track: Track, times_s: list[int], values: list[float]) -> None:
        """The times are seconds since 1970."""
        self._n_readings += len(values)
        limits.require_at_most(self._n_readings, limits.MOST_READINGS, "readings", self.name)
        own = self.tracks[track]
        own[0].extend(times_s)
        own[1].extend(values)

    def number(self, text: str) -> float:
        """VOID for a blank, and with a note for anything else that is no number."""
        if NUMBER.fullmatch(text):
            return float(text.replace(",", "."))
        if text:
            self.leave_out("Values that are no number", f"{text[:20]!r} in {self.name}")
        return VOID

    def leave_out(self, what: str, where: str = "", n: int = 1) -> None:
        self.notes.count(
            f"{what} were left out: {{n}}, such as {{items}}."
            if where
            else f"{what} were left out: {{n}} in {{items}}.",
            n,
            where or self.name,
        )

    def set_aside(self, part: str, reason: str) -> None:
        self.notes.set_aside(self.name, part, reason)

    def winter_offset_s(self) -> int:
        """For stamps with W or S: that of the user's zone if it has summer time, else of central Europe."""
        offsets = {
            pd.Timestamp(2025, month, 1, tz=self.layout.timezone or "UTC").utcoffset() for month in (1, 7)
        }
        if len(offsets) == 2:
            return int(min(offsets).total_seconds())
        self.notes.add("Winter time was taken as UTC+1 in {items}. Elsewhere, give timezone=.", self.name)
        return HOUR_S

    def recordings(self, directory: Directory) -> list[Recording]:
        """A file with one meter may be named after it."""
        found, titles = [], [self.title] if len({track.names[0] for track in self.tracks}) == 1 else []
        for position, (track, (times_s, numbers)) in enumerate(self.tracks.items()):
            times = pd.to_datetime(np.array(times_s), unit="s", utc=track.is_utc).as_unit("ns")
            times = to_utc(times, np.zeros(len(times), int), self.layout.timezone, self.name, self.notes)
            values = pd.Series(np.array(numbers), index=times)
            values = values[times.notna() & ~times.duplicated(keep="last")]  # a later record is a correction
            if track.meaning.quantity not in ("p", "q"):
                values = values[np.isfinite(values)]
            if len(values):
                label, at_end = directory.best_known((*track.names, *titles)), track.stamp == "end"
                found.append(
                    Recording(
                        label,
                        track.names[0],
                        track.meaning,
                        values,
                        self.name,
                        track.header,
                        position=position,
                        stamped_at_end=at_end,
                        stamp=track.stamp,
                        states_window=True,
                    )
                )
        return found


def seconds_of(digits: str) -> int | None:
    """Since 1970, of YYYYMMDD with or without hhmm and ss. None if that is no time."""
    if not re.fullmatch(r"(19[89]|20\d)\d{5}(\d{4}(\d\d)?)?", digits, re.ASCII):
        return None
    month, day, hour, minute, second = (int(digits[at : at + 2] or 0) for at in range(4, 14, 2))
    try:
        return int(
            datetime(
                int(digits[:4]), month, day, hour % 24 if hour == 24 else hour, minute, second, tzinfo=UTC
            ).timestamp()
        ) + 24 * HOUR_S * (hour == 24)
    except ValueError:
        return None
