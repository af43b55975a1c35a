"""What is known of the time over which each reading was taken."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.files.reader.meaning.recording import Recording

STAMPS = np.array([None, "start", "end"], object)


class Window(NamedTuple):
    times: pd.Index
    seconds: float | np.ndarray  # 0 for a sample, NaN if unknown
    stamp: str | None
    is_stated: bool


def window_of(recording: Recording) -> Window:
    seconds: float | np.ndarray = np.nan
    if recording.meaning.window_s is not None:
        seconds = recording.meaning.window_s
    elif recording.spans is not None:
        seconds = recording.spans / np.timedelta64(1, "s")
        seconds = np.where(seconds > 0, seconds, np.nan)
    is_sample = recording.meaning.window_s == 0
    return Window(
        recording.values.index, seconds, None if is_sample else recording.stamp, recording.states_window
    )


def are_telling(windows: Iterable[Window]) -> bool:
    """Whether a file states a window outright, or has samples beside means."""
    kinds = {
        "stated" if each.is_stated else bool(np.any(each.seconds))
        for each in windows
        if not np.isnan(each.seconds).all()
    }
    return "stated" in kinds or kinds == {True, False}


def at_times(windows: list[Window], times: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The seconds, and the stamp's position in STAMPS, from the first window that has each time."""
    seconds, stamps = np.full(len(times), np.nan), np.zeros(len(times), np.int8)
    for window in reversed(windows):
        rows = times.get_indexer(window.times)
        seconds[rows[rows >= 0]] = np.broadcast_to(window.seconds, len(rows))[rows >= 0]
        stamps[rows[rows >= 0]] = list(STAMPS).index(window.stamp)
    return seconds, stamps
