"""How long each row's interval is."""

import numpy as np
import pandas as pd

from pp_lineid.files.reader.containers.cells import labels_of
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.words.spelling import WINDOW, words_of

MINUTE, DAY = pd.Timedelta(minutes=1), pd.Timedelta(days=1)
USUAL_MINUTES = (5, 10, 15, 20, 30, 60)
UNITS_S = {"s": 1, "sec": 1, "seconds": 1, "min": 60, "mins": 60, "minutes": 60}


def spans_between(starts: pd.DatetimeIndex, ends: pd.DatetimeIndex, *, is_clock: bool) -> np.ndarray:
    """12:00 to 12:14 is a quarter hour. An end that is a time of day may lie in the next day."""
    spans = ends - starts
    if is_clock:
        spans = spans.where(spans > -DAY / 2, spans % DAY)
    spacings = pd.Series(starts.unique().sort_values()).diff().dropna()
    is_inclusive = (spans + MINUTE).isin(pd.to_timedelta(USUAL_MINUTES, unit="min")) & ~spans.isin(
        spacings.mode()
    )
    return spans.where(~is_inclusive, spans + MINUTE).to_numpy()


def inclusive_ends_mended(ends: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Intervals that end at 12:14, 12:29 and so on include that minute."""
    distinct = ends.unique().dropna().sort_values()
    if len(distinct) < 2:
        return ends
    step, later = distinct.diff().min(), distinct + MINUTE
    return ends + MINUTE if step / MINUTE in USUAL_MINUTES and (later == later.floor(step)).all() else ends


def stated_durations(table: Table) -> np.ndarray | None:
    """From a column that holds `PT15M`, `15 min`, or 900 under a header with its unit."""
    others = [at for at in table.unknown() if all(map(_seconds, table.sample(at) or [""]))]
    for position in (*table.having("duration"), *others):
        codes, texts = labels_of(table.cells.columns[position])
        unit_s = next((UNITS_S[word] for word in table.words[position] if word in UNITS_S), np.nan)
        seconds = np.array(
            [int(text[:6]) * unit_s if text.isdecimal() else _seconds(text) or np.nan for text in texts]
        )
        if np.isfinite(seconds).any():
            table.roles[position] = "duration"
            return pd.to_timedelta(seconds, unit="s").to_numpy()[codes]
        table.set_aside(position, "durations without a unit")
    return None


def _seconds(text: str) -> int | None:
    words = words_of(text) if text[-1:].isalpha() else ()
    return int(parts[1]) if len(words) == 1 and (parts := WINDOW.fullmatch(words[0])) else None
