"""Bringing meters whose clocks differ a little onto the same time stamps."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_lineid.files.reader.conversion.units import USUAL_STEPS, spoken
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.notes import Notes

MOST_SHIFT = 0.25  # of a step; any further, and it is unclear which step a reading belongs to
NEARLY_ALL = 0.95


def aligned(recordings: list[Recording], layout: Layout, notes: Notes) -> list[Recording]:
    """Only series with the same step are aligned with each other."""
    if layout.keep_detail:
        return recordings
    recordings, by_step = list(recordings), defaultdict(list)
    for at, recording in enumerate(recordings):
        if step := _usual_step(recording.values.index):
            recordings[at] = _rounded(recording, step, notes)
            by_step[step].append(at)
    for step, members in by_step.items():
        offset = _common_offset([_typical_offset(recordings[at], step) for at in members], step)
        for at in members:
            recordings[at] = _moved(recordings[at], step, offset, layout, notes, is_alone=len(members) == 1)
    return recordings


def _nanoseconds(times: pd.Index) -> np.ndarray:
    return pd.DatetimeIndex(times).as_unit("ns").asi8


def _usual_step(times: pd.Index) -> pd.Timedelta | None:
    if not isinstance(times, pd.DatetimeIndex):
        return None
    spacings = np.diff(np.sort(_nanoseconds(times), kind="stable"))
    if len(spacings := spacings[spacings > 0]) < 2:
        return None
    spacing = np.median(spacings)
    return next((step for step in USUAL_STEPS if abs(spacing - step.value) < 0.1 * step.value), None)


def _lags(nanoseconds: np.ndarray, step: pd.Timedelta, offset: int = 0) -> np.ndarray:
    """How far each time lies after the nearest one of the grid, or before it."""
    half = step.value // 2
    return (nanoseconds - offset + half) % step.value - half


def _shifted_back(recording: Recording, lags: np.ndarray) -> Recording:
    values = recording.values
    return replace(recording, values=values.set_axis(values.index - pd.to_timedelta(lags, unit="ns")))


def _rounded(recording: Recording, step: pd.Timedelta, notes: Notes) -> Recording:
    """Stamps with odd seconds near a whole step stand for that step."""
    times = _nanoseconds(recording.values.index)
    if not (times % USUAL_STEPS[0].value).any():
        return recording
    lags = _lags(times, step)
    if (abs(lags) <= 0.1 * step.value).mean() <= NEARLY_ALL:
        return recording
    notes.add(f"Time stamps were rounded to {spoken(step)} under {{items}}.", recording.where)
    return _shifted_back(recording, lags)


def _typical_offset(recording: Recording, step: pd.Timedelta) -> int:
    """The offset from the clock's steps that most stamps have; zero if they scatter."""
    lags = _lags(_nanoseconds(recording.values.index), step)
    middle = np.partition(lags, len(lags) // 2)[len(lags) // 2]
    return int(middle) if (lags == middle).mean() >= 0.5 else 0


def _common_offset(offsets: list[int], step: pd.Timedelta) -> int:
    """The one within reach of the most series. Whole steps of the clock win, unless no series is on them."""
    counts, every = Counter(offsets), np.array(offsets)

    def merit(offset: int) -> tuple[int, bool, int]:
        n_in_reach = int((abs(_lags(every, step, offset)) <= MOST_SHIFT * step.value).sum())
        return n_in_reach, offset == 0, counts[offset]

    return max(sorted(counts), key=merit)


def _moved(
    recording: Recording, step: pd.Timedelta, offset: int, layout: Layout, notes: Notes, *, is_alone: bool
) -> Recording:
    lags = _lags(_nanoseconds(recording.values.index), step, offset)
    share_on_grid, in_reach = (lags == 0).mean(), abs(lags) <= MOST_SHIFT * step.value
    if share_on_grid > NEARLY_ALL:
        return recording
    if in_reach.mean() > NEARLY_ALL:
        notes.add(
            f"Stamps that lie up to a quarter of a step off the common {spoken(step)} steps were moved onto "
            "them, at {items}.",
            repr(recording.label),
        )
        return _shifted_back(recording, np.where(in_reach, lags, 0))
    if share_on_grid < 0.5 and layout.resample is None and not is_alone:
        notes.add(
            f"Stamps lie between the other readings' {spoken(step)} steps at {{items}}, so each step lacks "
            f'some readings. resample="{step.seconds // 60}min" puts all on one grid.',
            repr(recording.label),
        )
    return recording
