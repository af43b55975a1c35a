"""One meter's registers, made into one series for each quantity and phase."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.conversion import units
from pp_lineid.files.reader.conversion.power_factor import reactive_power
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.meters import Place
from pp_lineid.files.reader.meaning.shapes import Recording
from pp_lineid.files.reader.meaning.vocabulary import UNITS, Meaning
from pp_lineid.files.reader.notes import Notes

POWERS = ("p", "q")
OFTEN = 0.2
Readings = dict[tuple[str, str | None], pd.Series]  # by quantity and phase


class Register(NamedTuple):
    is_energy: bool
    direction: str | None
    tariff: str | None


def read_meter(
    recordings: list[Recording],
    place: Place,
    vn_kv: float,
    layout: Layout,
    notes: Notes,
    *,
    rise_at_end: bool,
) -> Readings:
    """In pandapower's units, with consumption positive. `rise_at_end` says how counters are stamped."""
    label = repr(recordings[0].label)
    _check_unknown_words(recordings, notes)
    for recording in recordings:
        if recording.meaning.quantity == "pf" and recording.values.abs().median() > 100:
            notes.add("These hold no power factor, from 0 to 1 or in per cent: {items}.", recording.where)
    energies = [recording for recording in recordings if _is_energy(recording)]
    cumulative = units.is_cumulative([energy for energy in energies if not energy.meaning.counting])
    found: dict[tuple[str, str | None], dict[Register, list[pd.Series]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for recording in recordings:
        meaning = recording.meaning
        counts_up = meaning.counting == "cumulative" if meaning.counting else cumulative
        stamped = replace(recording, stamped_at_end=rise_at_end) if counts_up else recording
        values = _in_pandapower_units(stamped, vn_kv, counts_up, layout, notes)
        is_signed = meaning.quantity in POWERS and not meaning.direction and not place.side
        register = Register(_is_energy(recording), meaning.direction, meaning.tariff)
        found[meaning.quantity, meaning.phase or place.phase][register].append(
            -values if is_signed and layout.generation_positive else values
        )
    readings: Readings = {}
    for (quantity, phase), registers in found.items():
        if phase == "between" and quantity == "v" and sum(other == "v" for other, _ in found) == 1:
            every = pd.concat([values for parts in registers.values() for values in parts])
            readings["v", None] = every[every > 0].groupby(level=0).mean()
            notes.add("Voltages between phases were averaged into one balanced reading at {items}.", label)
        elif phase == "between":
            notes.add("Readings between two phases were left out at {items}.", label)
        elif phase is None and all((quantity, each) in found for each in "abc"):
            notes.add("Totals were left out where each phase has a reading of its own: {items}.", label)
        else:
            distinct = {register: _one_per_time(parts, label, notes) for register, parts in registers.items()}
            readings[quantity, phase] = _netted(distinct, label, notes)
    readings = _without_power_factors(readings, label, notes)
    readings = {key: _resampled(values, key[0], layout) for key, values in readings.items()}
    readings = {key: values for key, values in readings.items() if len(values)}
    return reversed_powers(readings) if place.reversed else readings


def reversed_powers(readings: Readings) -> Readings:
    return {key: -values if key[0] in POWERS else values for key, values in readings.items()}


def side_by_side(series: Iterable[pd.Series]) -> pd.DataFrame:
    return pd.concat(list(series), axis=1, ignore_index=True, sort=True)


def _check_unknown_words(recordings: list[Recording], notes: Notes) -> None:
    """A word that is not understood may be the one that tells export from import."""
    seen: dict[Meaning, Recording] = {}
    for recording in recordings:
        meaning = recording.meaning
        if meaning.unknown:
            notes.add(
                "Read with some words passed over: {items}.", f"{recording.where} as {meaning.describe()}"
            )
        other = seen.setdefault(meaning._replace(unknown=()), recording)
        if other.meaning != meaning and other.values.index.isin(recording.values.index).any():
            words = " ".join(meaning.unknown or other.meaning.unknown)
            raise MeasurementError(
                f"Both {other.where} and {recording.where} read as {meaning.describe()} of one meter. Say "
                f'what tells them apart, like columns={{"{words}": "export"}}.'
            )


def _is_energy(recording: Recording) -> bool:
    return recording.meaning.unit is not None and UNITS[recording.meaning.unit].is_energy


def _in_pandapower_units(
    recording: Recording, vn_kv: float, counts_up: bool, layout: Layout, notes: Notes
) -> pd.Series:
    meaning, values = recording.meaning, recording.values
    if meaning.quantity == "v":
        where = f"The meter {recording.label!r} under {recording.where}"
        return values * units.per_unit_factor(values.to_numpy(), meaning.unit, vn_kv, layout, where, notes)
    if meaning.quantity == "pf":
        return values
    if meaning.unit is None:
        example = {"p": "P kW", "q": "Q kvar", "i": "current A", "va": "angle deg"}[meaning.quantity]
        raise MeasurementError(
            f"{recording.where} reads as {meaning.describe()}, but has no unit. Put it into the header, or "
            f'give it like columns={{"its header": "{example}"}}.'
        )
    values = values * UNITS[meaning.unit].factor
    if not _is_energy(recording):
        return values
    return units.to_power(recording, values, counts_up, layout, notes)


def _one_per_time(parts: list[pd.Series], label: str, notes: Notes) -> pd.Series:
    values = pd.concat(parts).sort_index(kind="stable")
    notes.count("Cells without a reading were taken as gaps: {n}, at {items}.", values.isna().sum(), label)
    values = values.dropna()
    if values.index.is_unique:
        return values
    by_time, n_repeats = values.groupby(level=0), values.index.duplicated().sum()
    n_differing = (by_time.max() != by_time.min()).sum()
    notes.count("Readings that repeat another's time were merged with it: {n}, at {items}.", n_repeats, label)
    notes.count("Repeated readings that disagree were averaged: {n} times, at {items}.", n_differing, label)
    return by_time.mean()


def _netted(registers: dict[Register, pd.Series], label: str, notes: Notes) -> pd.Series:
    """Power is preferred to energy, and a signed value to import and export."""
    nets = []
    for is_energy in (False, True):
        signed, drawn, fed = (_all_tariffs(registers, is_energy, way) for way in (None, "drawn", "fed"))
        if fed is not None and (fed <= 0).all():  # already written as a negative number
            fed = -fed
        if signed is not None and fed is not None and drawn is None and (signed >= 0).all():
            signed, drawn = None, signed  # "power" beside "power export"
        if signed is not None:
            nets.append(signed)
        if drawn is not None and fed is not None:
            nets.append(_difference(drawn, fed, label, notes))
        elif drawn is not None and not nets:
            nets.append(drawn)
        elif fed is not None and not nets:
            nets.append(-fed)
    if len(nets) > 1:
        notes.add(
            "Where a meter gives one flow in two ways, power was preferred to energy, and a signed value to "
            "import and export: {items}.",
            label,
        )
    return reduce(pd.Series.combine_first, nets)


def _all_tariffs(
    registers: dict[Register, pd.Series], is_energy: bool, direction: str | None
) -> pd.Series | None:
    tariffs = {key.tariff: values for key, values in registers.items() if key[:2] == (is_energy, direction)}
    if not tariffs or None in tariffs:
        return tariffs.get(None)
    return side_by_side(tariffs.values()).sum(axis=1)


def _difference(drawn: pd.Series, fed: pd.Series, label: str, notes: Notes) -> pd.Series:
    """Some exports leave out what is zero: of both registers, or of the export alone."""

    def is_silent(own: pd.Series, other: pd.Series) -> pd.Series:
        return own.isna() & other.ne(0) & (own.ne(0).all() and own.isna().mean() > OFTEN)

    drawn, fed = drawn.align(fed)
    silent = [is_silent(drawn, fed) & fed.ne(0).all(), is_silent(fed, drawn)]
    net = drawn.mask(silent[0], 0.0) - fed.mask(silent[1], 0.0)
    n_silent, n_lost = silent[0].sum() + silent[1].sum(), net.isna().sum()
    notes.add("Import and export were netted at {items}.", label)
    notes.count(
        "A blank beside a flow the other way was read as zero: {n} times, at {items}.", n_silent, label
    )
    notes.count("Times with only one of import and export were left out: {n}, at {items}.", n_lost, label)
    return net.dropna()


def _without_power_factors(readings: Readings, label: str, notes: Notes) -> Readings:
    """They become reactive powers, unless the meter gives those itself."""
    others = {key: values for key, values in readings.items() if key[0] != "pf"}
    has_reactive = any(quantity == "q" for quantity, _ in others)
    for phase in (phase for quantity, phase in readings if quantity == "pf" and not has_reactive):
        if ("p", phase) in others:
            others["q", phase] = reactive_power(others["p", phase], readings["pf", phase], label, notes)
        else:
            notes.add(
                "Power factors without an active power of the same phases were left out at {items}.", label
            )
    return others


def _resampled(values: pd.Series, quantity: str, layout: Layout) -> pd.Series:
    if layout.resample is None:
        return values
    if not isinstance(values.index, pd.DatetimeIndex):
        raise MeasurementError("resample= needs time stamps, but the readings have step numbers.")
    values = values[values > 0] if quantity == "v" else values  # zero stands for "no reading"
    return values.groupby(values.index.floor(layout.resample)).mean()
