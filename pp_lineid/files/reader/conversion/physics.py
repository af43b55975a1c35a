"""Checks of a meter's readings against each other."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_lineid.files.reader.conversion.netting import side_by_side
from pp_lineid.files.reader.meaning.recording import VOID, Recording
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.vocabulary import GENERATING

Readings = dict[tuple[str, str | None], pd.Series]  # by quantity and phase
SLACK = 1.25  # a sampled current beside a mean power is this far off on average
THOUSANDFOLD = (250, 4000)
PLACEHOLDERS = (-999, -9999, -99999, -999999, 9999, 99999, 999999, -(2**15), 2**16 - 1, -(2**31), 2**32 - 1)


def apparent_power(
    readings: Readings, phase: str | None, phase_kv: float, total_kv: float
) -> pd.Series | None:
    """V times I in MVA. The factors turn per unit into kV, for one phase and for no phase."""
    voltage = readings.get(("v", phase), readings.get(("v", None)))
    if voltage is not None and ("i", phase) in readings:
        return (
            voltage.where(voltage > 0) * readings["i", phase] * (phase_kv if phase else total_kv)
        ).dropna()
    phases = [own for quantity, own in readings if quantity == "i" and own] if phase is None else []
    parts = [apparent_power(readings, own, phase_kv, total_kv) for own in phases]
    if not parts or any(part is None for part in parts):
        return None
    return side_by_side(parts).sum(axis=1, skipna=False).dropna()


def check_against_currents(
    readings: Readings, apparent: pd.Series, phase: str | None, recording: Recording, notes: Notes
) -> None:
    """A power cannot exceed V times I. One current may stand for three, so it may be three times as much."""
    powers = [readings[quantity, phase] for quantity in "pq" if (quantity, phase) in readings]
    both = side_by_side([apparent.abs(), *powers]).dropna().to_numpy()
    if not len(both) or not both[:, 0].any() or not both[:, 1].any():
        return
    ratio = np.linalg.norm(both[:, 1:], axis=1).sum() / both[:, 0].sum()
    most = SLACK * (1 if phase or sum(quantity == "i" for quantity, _ in readings) > 1 else 3)
    if THOUSANDFOLD[0] < max(ratio, 1 / ratio) < THOUSANDFOLD[1]:
        key, meaning = recording.key, recording.meaning
        units = [prefix + ("Wh" if meaning.is_energy else "W") for prefix in ("", "k", "M")]
        notes.ask(
            f"{recording.where} is {ratio:.3g} times voltage times current, so a unit is off by a thousand. "
            'Give the right one in columns=, or map the current to "ignore".',
            *({"columns": {key: meaning.spelt(unit)}} for unit in units if unit.lower() != meaning.unit),
        )
    elif ratio > most or ratio < (0.5 if len(powers) == 2 else 0.1):
        notes.add(
            "The power does not fit voltage times current at {items}. Check the units, the interval and any "
            "current transformer's ratio.",
            f"{recording.label!r} ({ratio:.2g} times as much)",
        )


def without_placeholders(recording: Recording, notes: Notes) -> Recording:
    """Loggers write numbers such as -9999 where they have no reading."""
    values = recording.values
    is_marked = np.isin(values.to_numpy(), PLACEHOLDERS)
    if not is_marked.any() or is_marked.all():
        return recording
    is_marked &= values.abs() > 3 * values[~is_marked & np.isfinite(values)].abs().max()
    notes.count(
        "Numbers that stand for a missing reading, such as -9999, were left out: {n} under {items}.",
        is_marked.sum(),
        recording.where,
    )
    return replace(
        recording, values=values.mask(is_marked, VOID if recording.meaning.quantity in ("p", "q") else np.nan)
    )


def check_for_generation(recording: Recording, notes: Notes) -> None:
    """A flow that is named after a generator, or is zero each night and positive by day, may be fed in."""
    values, meaning = recording.measured, recording.meaning
    if meaning.direction or not meaning.unknown or (values < 0).any():
        return
    if named := [word for word in meaning.unknown if word in GENERATING]:
        key, cause = named[0], "is named after a generator, but is never negative"
    elif _follows_sun(values):
        key, cause = " ".join(meaning.unknown), "is zero at night and flows by day, as solar power does"
    else:
        return
    notes.ask(
        f'{recording.where} {cause}. Say which way it flows, like columns={{"{key}": "export"}}.',
        *({"columns": {key: way}} for way in ("export", "import")),
    )


def _follows_sun(values: pd.Series) -> bool:
    if not isinstance(values.index, pd.DatetimeIndex):
        return False
    hours = values.index.hour
    night, noon = values[(hours < 3) | (hours > 21)], values[(hours > 9) & (hours < 15)]
    return min(len(night), len(noon)) >= 5 and not night.any() and (noon > 0).mean() > 0.5
