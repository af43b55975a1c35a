"""From a meter's units to pandapower's: volts to per unit, energy to power."""

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.shapes import Recording
from pp_lineid.files.reader.meaning.vocabulary import UNITS
from pp_lineid.files.reader.notes import Notes

HOUR = pd.Timedelta(hours=1)
USUAL_STEPS = pd.to_timedelta([1, 2, 5, 10, 15, 20, 30, 60], unit="min")
VOLTAGE_BAND = 0.25  # any wider, and line-to-line and line-to-neutral would overlap


def per_unit_factor(
    values: np.ndarray, unit: str | None, vn_kv: float, layout: Layout, where: str, notes: Notes
) -> float:
    """The typical reading tells line-to-line from line-to-neutral, and the unit if none is given."""
    live = values[values > 0]
    if unit == "pu" or not len(live):
        return 1.0
    typical = float(np.median(live))
    bases_v = {"line to line": 1e3 * vn_kv, "line to neutral": 1e3 * vn_kv / np.sqrt(3)}
    if layout.nominal_v:  # other voltage levels may still go by their rating
        bases_v = {"": layout.nominal_v, **bases_v}
    bases = {} if unit == "kv" else {"per unit": 1.0}  # a header "v" may be the symbol, not the unit
    for name in [unit] if unit else ["v", "kv"]:
        symbol = {"v": "V", "kv": "kV"}[name]
        bases |= {f"{symbol} {kind}".strip(): base / UNITS[name].factor for kind, base in bases_v.items()}
    fitting = [name for name, base in bases.items() if abs(typical / base - 1) < VOLTAGE_BAND]
    is_split_phase = not layout.nominal_v and 0.22 <= vn_kv <= 0.25 and 108 < typical < 130
    if not fitting or is_split_phase:
        raise MeasurementError(
            f"{where} reads about {typical:.4g}, which is neither the line-to-line nor the line-to-neutral "
            f"voltage of its {vn_kv:g} kV bus. Check the meter's bus and unit, or give the reading that "
            "stands for 1 pu, like nominal_v=120."
        )
    if not (unit and layout.nominal_v):
        notes.add(f"Voltages at {vn_kv:g} kV buses were read as {fitting[0]}.")
    return 1 / bases[fitting[0]]


def is_cumulative(energies: list[Recording]) -> bool:
    """Whether a meter's energy registers count up for ever, rather than for one interval."""
    rises = []
    for recording in energies:
        counts = recording.values.dropna().sort_index().to_numpy()
        steps = np.diff(counts[counts != 0])  # a zero among counter readings is a failed read
        if (steps < 0).sum() > 0.05 * (steps > 0).sum():
            return False
        n_rises = (steps > 0).sum()
        rises.append(n_rises >= 12 or (n_rises >= 2 and counts.max() > 100 * steps.max()))
    return any(rises)


def to_power(
    recording: Recording, values: pd.Series, cumulative: bool, layout: Layout, notes: Notes
) -> pd.Series:
    """Mean power, stamped at the interval's start; a counter's at the end if its recording says so."""
    where = recording.where
    if cumulative:
        values = values.groupby(level=0).mean()
        values = values.mask(values.eq(0) & values.cummax().gt(0))
        values = values.mask(values.eq(0) & (values.shift(-1) > 100 * values.mask(values.eq(0)).diff().max()))
    interval = layout.interval or _stated_interval(recording) or _steady_spacing(values.index)
    if interval is None:
        raise MeasurementError(
            f"{where} is energy, but its times do not tell how long each interval is. Give it, like "
            'interval="15min". If it changes within the file, split the file there.'
        )
    if not layout.interval:
        notes.add(f"Energy was turned into power over {spoken(interval)} under {{items}}.", where)
    elif (stamped := _stated_interval(recording) or _steady_spacing(values.index)) and stamped != interval:
        notes.add(
            f"interval= gives {spoken(interval)}, but the stamps give {spoken(stamped)} under {{items}}. "
            "Unless the energy was counted over just that time, the powers are wrong: leave interval= out.",
            where,
        )
    if cumulative:
        return _rises(values, interval, recording, notes) / (interval / HOUR)
    if recording.stamped_at_end and isinstance(values.index, pd.DatetimeIndex):
        notes.add("Energy stamped at its interval's end was moved to the start: {items}.", where)
        values = values.set_axis(values.index - interval)
    if layout.interval or recording.spans is None:
        return values / (interval / HOUR)
    spans = pd.TimedeltaIndex(recording.spans).round("min" if interval >= USUAL_STEPS[0] else "s")
    over_clock_change = abs(spans - interval) == HOUR
    return values / (spans.where(~over_clock_change & (spans > pd.Timedelta(0)), interval) / HOUR).to_numpy()


def _rises(counts: pd.Series, interval: pd.Timedelta, recording: Recording, notes: Notes) -> pd.Series:
    is_next = counts.index.diff() == (interval if isinstance(counts.index, pd.DatetimeIndex) else 1)
    rises = counts.diff().where(is_next & (counts.diff() >= 0))
    if recording.stamped_at_end:
        notes.add(
            "Read as counters, whose rise since the last reading is the energy: {items}.", recording.where
        )
        return rises.iloc[1:]
    notes.add(
        "Read as counters, whose rise to the next reading is the energy: {items}. If the voltages are means "
        'of the interval just ended, say so, like columns={{"Time": "end time"}}.',
        recording.where,
    )
    return rises.shift(-1).iloc[:-1]


def _stated_interval(recording: Recording) -> pd.Timedelta | None:
    if recording.spans is None:
        return None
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


def spoken(duration: pd.Timedelta) -> str:
    seconds = duration.total_seconds()
    return f"{seconds / 60:g} min" if seconds >= 60 else f"{seconds:g} s"
