"""One meter's registers, made into one series for each quantity and phase."""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.conversion import physics
from pp_lineid.files.reader.conversion.angles import with_angles_told
from pp_lineid.files.reader.conversion.choices import POWERS, chosen
from pp_lineid.files.reader.conversion.energy import are_counters, to_power
from pp_lineid.files.reader.conversion.netting import netted, side_by_side
from pp_lineid.files.reader.conversion.physics import Readings
from pp_lineid.files.reader.conversion.power_factor import from_angle, from_apparent, reactive_power
from pp_lineid.files.reader.conversion.units import kv_per_unit, voltage_base
from pp_lineid.files.reader.conversion.windows import Window, window_of
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.meters import GENERATORS, Place
from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.meanings import SHIFTS
from pp_lineid.files.reader.words.vocabulary import PAIRS, UNITS

Key = tuple[str, str | None]  # quantity and phase


class MeterReader:
    """`rise_at_end` says how counters are stamped."""

    def __init__(
        self, place: Place, vn_kv: float, layout: Layout, notes: Notes, *, rise_at_end: bool
    ) -> None:
        self._place, self._vn_kv, self._layout, self._notes = place, vn_kv, layout, notes
        self._rise_at_end, self._is_to_neutral = rise_at_end, False
        self._found: dict[Key, list[Recording]] = defaultdict(list)
        self.windows: dict[str, list[Window]] = defaultdict(list)  # by quantity

    def read(self, recordings: list[Recording]) -> Readings:
        """In pandapower's units, with consumption positive."""
        notes, layout, label = self._notes, self._layout, repr(recordings[0].label)
        recordings = with_angles_told(chosen(recordings, self._place, notes), self._place, notes)
        recordings = [physics.without_placeholders(recording, notes) for recording in recordings]
        energies = [recording for recording in recordings if recording.meaning.is_energy]
        for recording in recordings:
            notes.take(recording.table, recording.name, recording.meaning.in_full())
            if (
                recording.meaning.quantity == "p"
                and self._place.element_type not in GENERATORS
                and not (self._place.reversed or layout.generation_positive)
            ):
                physics.check_for_generation(recording, notes)
        converted = [
            self._converted(recording) for recording in recordings if not recording.meaning.is_energy
        ]
        for recording, is_counter in zip(energies, are_counters(energies, notes), strict=True):
            stamped = replace(recording, stamped_at_end=self._rise_at_end) if is_counter else recording
            converted.append(to_power(self._converted(stamped), is_counter, layout, notes))
        for recording in converted:
            meaning = recording.meaning
            if (
                meaning.quantity in POWERS
                and not meaning.direction
                and not self._place.side
                and layout.generation_positive
            ):
                recording = replace(recording, values=-recording.values)
            self._found[meaning.quantity, meaning.phase].append(recording)
        readings: Readings = {}
        for key, own in self._found.items():
            own = _of_one_interval(own, notes)
            readings[key] = netted(own, notes, is_resampled=layout.resample is not None)
            self.windows[key[0]] += map(window_of, own)
        readings = self._with_powers(self._without_pairs(readings, label), label)
        readings = {key: self._resampled(values, key[0]) for key, values in readings.items() if len(values)}
        readings = {key: values for key, values in readings.items() if len(values)}
        return reversed_powers(readings) if self._place.reversed else readings

    def _converted(self, recording: Recording) -> Recording:
        meaning, factor = recording.meaning, recording.meaning.scale
        if meaning.quantity == "v":
            where = f"The meter {recording.label!r} under {recording.where}"
            volts = recording.values.to_numpy() * factor
            base = voltage_base(volts, meaning.unit, self._vn_kv, self._layout, where, self._notes)
            factor, self._is_to_neutral = factor * base.factor, base.is_to_neutral
        elif meaning.quantity == "pf" and recording.values.abs().median() > 100:
            self._notes.add(
                "These hold no power factor, from 0 to 1 or in per cent: {items}.", recording.where
            )
        elif meaning.unit:
            factor *= UNITS[meaning.unit].factor
        return replace(recording, values=recording.values * factor)

    def _without_pairs(self, readings: Readings, label: str) -> Readings:
        pairs = [
            key
            for key in readings
            if key[1] in PAIRS and (key[1] == "between" or not self._layout.keep_detail)
        ]
        if pairs:
            every = side_by_side(readings.pop(key) for key in pairs)
            readings["v", None] = every.where(every > 0).mean(axis=1).dropna()
            self._notes.add(
                "Voltages between phases were averaged into one balanced reading at {items}.", label
            )
        return readings

    def _with_powers(self, readings: Readings, label: str) -> Readings:
        """Power factors and phase angles become the powers that the meter does not give itself."""
        notes, given = self._notes, {quantity for quantity, _ in readings}
        kv = kv_per_unit(self._vn_kv, self._is_to_neutral, self._layout)
        for phase in (phase for quantity, phase in readings if quantity == "p" and "i" in given):
            if (apparent := physics.apparent_power(readings, phase, *kv)) is not None:
                physics.check_against_currents(readings, apparent, phase, self._found["p", phase][0], notes)
        others = {key: values for key, values in readings.items() if key[0] not in SHIFTS}
        shifts = [
            key for key in readings if key[0] == ("phi" if "phi" in given else "pf") and "q" not in given
        ]
        for key in shifts:
            source, phase = self._found[key][0], key[1]
            # A power factor does not tell which way a line's power flows.
            has_way = key[0] == "phi" or not self._place.side or source.meaning.part == "export"
            apparent = physics.apparent_power(readings, phase, *kv) if "p" not in given and has_way else None
            if ("p", phase) in readings and key[0] == "pf":
                others["q", phase] = reactive_power(readings["p", phase], readings[key], label, notes)
            elif ("p", phase) in readings:
                others["q", phase] = from_angle(
                    readings["p", phase], readings[key], source.meaning, label, notes
                )
            elif apparent is not None:
                name = source.key
                powers = from_apparent(apparent, readings[key], source.meaning, name, label, notes)
                sign = -1 if self._layout.generation_positive and not self._place.side else 1
                # The currents are part of P and Q now.
                others = {own: values for own, values in others.items() if own[0] != "i"}
                others["p", phase], others["q", phase] = sign * powers[0], sign * powers[1]
                self.windows["p"] = self.windows["i"]
                if ("i", None) in readings:
                    how = "three phases" if kv[1] > 1.01 * self._vn_kv else "a single phase"
                    notes.add(
                        f"One voltage and one current were taken as those of {how} at {{items}}.", label
                    )
            else:
                notes.add(
                    "Power factors without an active power of the same phases were left out at {items}.",
                    label,
                )
            self.windows["q"] = self.windows["p"]
        return others

    def _resampled(self, values: pd.Series, quantity: str) -> pd.Series:
        if (step := self._layout.resample) is None:
            return values
        if not isinstance(values.index, pd.DatetimeIndex):
            raise MeasurementError("resample= needs time stamps, but the readings have step numbers.")
        values = values[values > 0] if quantity == "v" else values  # zero stands for "no reading"
        values = values.groupby(values.index.floor(step)).mean()
        self.windows[quantity] = [
            Window(values.index, step.total_seconds(), "start", False),
            *self.windows[quantity],
        ]
        return values


def reversed_powers(readings: Readings) -> Readings:
    return {key: -values if key[0] in POWERS else values for key, values in readings.items()}


def _of_one_interval(recordings: list[Recording], notes: Notes) -> list[Recording]:
    """Daily sums beside quarter hours are not needed, and registers of different intervals do not add up."""
    energies = [
        each for each in recordings if each.meaning.is_energy and each.meaning.window_s and len(each.values)
    ]
    if len({each.meaning.window_s for each in energies}) < 2:
        return recordings
    energies.sort(key=lambda each: each.meaning.window_s or 0)
    spare: list[Recording] = []
    for fine, coarse in combinations(energies, 2):
        if (
            fine.meaning.window_s == coarse.meaning.window_s
            or not fine.values.index.isin(coarse.values.index).any()
        ):
            continue
        if not any(
            each.meaning.register == coarse.meaning.register
            and each.meaning.window_s == fine.meaning.window_s
            for each in energies
        ):
            raise MeasurementError(
                f"{fine.where} and {coarse.where} have different intervals, so they cannot be netted or "
                'added. Export both with one interval, or map one to "ignore" in columns=.'
            )
        notes.set_aside(coarse.table, coarse.name, "sums over longer intervals")
        spare.append(coarse)
    return [recording for recording in recordings if not any(recording is other for other in spare)]
