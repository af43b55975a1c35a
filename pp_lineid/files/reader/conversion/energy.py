"""From energy to mean power: counters and intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_lineid.files.reader.conversion.units import USUAL_STEPS, spoken
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.recording import VOID, Recording
from pp_lineid.files.reader.notes import Notes

HOUR = pd.Timedelta(hours=1)
SURE_RISES, SUSPECT_RISES = 12, 6  # in a row; the energies of intervals do not do that by chance


def are_counters(energies: list[Recording], notes: Notes) -> list[bool]:
    """Whether each of a meter's registers counts up. One that does not show it goes with the rest."""
    shown = [_counts_up(recording) for recording in energies]
    unsaid = [
        own for own, each in zip(shown, energies, strict=True) if each.meaning.counting in (None, "register")
    ]
    usual = "yes" in unsaid and "no" not in unsaid
    answers = []
    for own, recording in zip(shown, energies, strict=True):
        counting = recording.meaning.counting
        if counting in ("cumulative", "interval"):
            answers.append(counting == "cumulative")
            continue
        if own == "swings" or (own == "maybe" and not {"yes", "no"}.intersection(unsaid)):
            key, meaning = recording.key, recording.meaning
            spelt = meaning.spelt(meaning.unit or "")
            notes.ask(
                f"{recording.where} may be a counter, or the energy of each interval. Say which, like "
                f'columns={{"{key}": "cumulative {spelt}"}}.',
                *({"columns": {key: f"{kind} {spelt}"}} for kind in ("cumulative", "interval")),
            )
        answers.append(own == "yes" or (own == "still" and "yes" in unsaid) or (own != "no" and usual))
    return answers


def _counts_up(recording: Recording) -> str:
    counts = recording.measured.sort_index(kind="stable").to_numpy()
    counts = counts[counts != 0]  # a zero among counter readings is a failed read
    steps = np.diff(counts)
    n_rises, n_falls = (steps > 0).sum(), (steps < 0).sum()
    if n_falls > 0.05 * n_rises:  # a net meter's counter runs both ways
        return "swings" if abs(counts).min() > 200 * abs(steps).max() else "no"
    is_coded = recording.meaning.counting == "register" and len(steps) == len(recording.measured) - 1
    is_high = (
        n_rises
        and counts.max() > (100 if n_rises >= 2 and not is_coded else 20 if is_coded else 1000) * steps.max()
    )
    if n_rises >= (SUSPECT_RISES if is_coded else SURE_RISES) or is_high:
        return "yes"
    if not n_rises and len(steps) == len(recording.measured) - 1:
        return "still"
    return "maybe" if n_rises >= SUSPECT_RISES and len(steps) >= len(recording.measured) - 2 else "unclear"


def to_power(recording: Recording, is_counter: bool, layout: Layout, notes: Notes) -> Recording:
    """Mean power, stamped at the interval's start; a counter's at the end if its recording says so."""
    where, values = recording.where, recording.values
    if is_counter:
        values = values.where(np.isfinite(values)).groupby(level=0).mean()
        values = values.mask(values.eq(0) & values.cummax().gt(0))
        values = values.mask(values.eq(0) & (values.shift(-1) > 100 * values.mask(values.eq(0)).diff().max()))
    found = (
        None if is_counter and recording.spans is None else _stated_interval(recording)
    ) or _steady_spacing(values.index)
    interval = layout.interval or found
    if interval is None:
        notes.ask(
            f"{where} is energy, but its times do not tell how long each interval is. Give it, like "
            'interval="15min". If it changes within the file, split the file there.',
            *({"interval": length} for length in ("15min", "30min", "60min")),
        )
        interval = HOUR
    elif not layout.interval:
        notes.add(f"Energy was turned into power over {spoken(interval)} under {{items}}.", where)
    elif found and found != interval:
        notes.add(
            f"interval= gives {spoken(interval)}, but the stamps give {spoken(found)} under {{items}}. "
            "Unless the energy was counted over just that time, the powers are wrong: leave interval= out.",
            where,
        )
    steady = replace(
        recording, meaning=recording.meaning._replace(window_s=interval.total_seconds()), spans=None
    )
    if is_counter:
        stamp = "end" if recording.stamped_at_end else "start"
        return replace(
            steady, values=_rises(values, interval, recording, notes) / (interval / HOUR), stamp=stamp
        )
    spans: pd.Timedelta | pd.TimedeltaIndex = interval
    if recording.spans is not None and not layout.interval:
        own = pd.TimedeltaIndex(recording.spans).round("min" if interval >= USUAL_STEPS[0] else "s")
        over_clock_change = abs(own - interval) == HOUR
        own = own.where(~over_clock_change & (own > pd.Timedelta(0)), interval)
        if (own != interval).any():
            spans, steady = (
                own,
                replace(steady, meaning=steady.meaning._replace(window_s=None), spans=own.to_numpy()),
            )
    if recording.stamped_at_end and isinstance(values.index, pd.DatetimeIndex):
        notes.add("Energy stamped at its interval's end was moved to the start: {items}.", where)
        values, steady = values.set_axis(values.index - spans), replace(steady, stamp="start")
    return replace(steady, values=values / np.asarray(spans / HOUR))


def _rises(counts: pd.Series, interval: pd.Timedelta, recording: Recording, notes: Notes) -> pd.Series:
    is_next = counts.index.diff() == (interval if isinstance(counts.index, pd.DatetimeIndex) else 1)
    rises = counts.diff()
    is_net = not recording.meaning.direction and (rises < 0).sum() > 0.05 * len(rises)
    is_net = is_net and counts.abs().min() > 20 * rises.abs().max()  # and not reset to zero each day
    rises = rises.where(is_next & ((rises >= 0) | is_net), VOID)
    n_lost = (rises == VOID).sum() - 1
    notes.count(
        "Rises over a gap or a reset were left out: {n}, at {items}.", max(n_lost, 0), repr(recording.label)
    )
    if recording.stamped_at_end:
        notes.add(
            "Read as counters, whose rise since the last reading is the energy: {items}.", recording.where
        )
        return rises
    notes.add(
        "Read as counters, whose rise to the next reading is the energy: {items}. If the voltages are means "
        'of the interval just ended, say so, like columns={{"Time": "end time"}}.',
        recording.where,
    )
    return rises.shift(-1, fill_value=VOID)


def _stated_interval(recording: Recording) -> pd.Timedelta | None:
    if recording.spans is None:
        return pd.Timedelta(seconds=recording.meaning.window_s) if recording.meaning.window_s else None
    usual = pd.Series(recording.spans).mode()
    if not len(usual) or usual.iloc[-1] <= pd.Timedelta(0):
        return None
    return usual.iloc[-1].round("min" if usual.iloc[-1] > pd.Timedelta(seconds=58) else "s")  # 00:14:59


def _steady_spacing(times: pd.Index) -> pd.Timedelta | None:
    spacings = pd.Series(times.unique().sort_values()).diff().dropna()
    if isinstance(times, pd.DatetimeIndex) and len(spacings):
        usual = spacings.mode().iloc[0]
        run_lengths = spacings.groupby(spacings.ne(spacings.shift()).cumsum()).transform("size")
        if not (spacings.ne(usual) & (run_lengths >= 12)).any() and spacings.eq(usual).mean() >= 0.5:
            return usual
    return None
