"""A register at zero is only a promise. The meters have the last word on whether the power is gone."""

import math
from typing import NamedTuple

import numpy as np

from lab_interface.clock import Clock
from lab_interface.devices.meter import Sample
from lab_interface.safety.idle import Idle, Powers
from lab_interface.safety.watch import kva_of
from lab_interface.setup.lab import Lab
from lab_interface.setup.profile import VOLTAGES
from lab_interface.setup.sites import Sites

_FEWEST_READINGS = 3
_STEADY_SHARE, _PROGRESS_SHARE = 0.25, 0.5  # of limits.tolerance_kva
_POSSIBLE_PU = (0.1, 2.0)  # a wrong word order makes any value tiny, which would pass for zero power


class Reading(NamedTuple):
    after_s: float  # the meter has renewed it since then
    heard_s: float
    kva: Powers


class Witnesses:
    """An emulator's own meters speak first. If they cannot, those on the lines that feed it do."""

    def __init__(self, lab: Lab, sites: Sites, idle: Idle, clock: Clock) -> None:
        self._lab, self._sites, self._idle, self._clock = lab, sites, idle, clock
        self._tolerance_kva = lab.config.limits.tolerance_kva
        self._own = {name: sites.own_meters(name) for name in lab.config.emulators}
        self._all = {name: own + sites.feeder_meters(name) for name, own in self._own.items()}
        self.meters = list(dict.fromkeys(meter for meters in self._all.values() for meter in meters))
        self._last: dict[str, tuple[float, Sample]] = {}
        self._readings: dict[str, list[Reading]] = {meter: [] for meter in self.meters}
        self._lowest_kva = dict.fromkeys(self.meters, math.inf)
        self.progress_s = clock.now_s()  # when a meter last came nearer to rest

    def sees(self, emulator: str) -> bool:
        return bool(self._all[emulator])

    def hear(self, meter: str, sample: Sample) -> None:
        if meter not in self._readings:
            return
        now_s, before = self._clock.now_s(), self._last.get(meter)
        self._last[meter] = now_s, sample
        if before is None or (sample == before[1] and not self._lab.config.meters[meter].may_repeat):
            return
        v_pu = max(sample.values.get(name, 0) for name in VOLTAGES) / self._sites.meters[meter].nominal_v
        if not _POSSIBLE_PU[0] < v_pu < _POSSIBLE_PU[1]:
            return
        kva = kva_of(sample.with_totals(), meter, self._lab)
        self._readings[meter].append(Reading(before[0], now_s, kva))
        excess_kva, lowest_kva = float(np.nansum(self._idle.excess_kva(meter, kva))), self._lowest_kva[meter]
        if excess_kva < lowest_kva - _PROGRESS_SHARE * self._tolerance_kva:
            self._lowest_kva[meter], self.progress_s = excess_kva, now_s

    def latest_excess_kva(self, emulator: str) -> float:
        """At the nearest meter that has spoken; NaN if none has."""
        for meter in self._all[emulator]:
            if readings := self._usable(meter, emulator, -math.inf):
                return self._excess_kva(meter, emulator, readings[-1])
        return math.nan

    def doubt(self, emulator: str, since_s: float) -> str | None:
        """Why the readings made since then do not show the emulator at rest, if so."""
        objections, is_confirmed = [], False
        for meter in self._all[emulator]:
            readings = self._usable(meter, emulator, since_s)
            if readings and self._excess_kva(meter, emulator, readings[-1]) > self._tolerance_kva:
                objections.append(self._idle.objection(meter, readings[-1].kva))
                if meter in self._own[emulator]:
                    return objections[-1]
            is_confirmed = is_confirmed or self._has_settled(meter, emulator, readings)
        if is_confirmed or not self.sees(emulator):
            return None
        silence = f"meter {self._all[emulator][0]} gives no fresh, settled reading to confirm it"
        return ", and ".join([silence] * bool(self._own[emulator] or not objections) + objections[:1])

    def _has_settled(self, meter: str, emulator: str, readings: list[Reading]) -> bool:
        settle_s = self._lab.config.timing.settle_s
        starts = range(len(readings) - _FEWEST_READINGS, -1, -1)
        start = next((k for k in starts if readings[-1].heard_s - readings[k].heard_s >= settle_s), None)
        if start is None:
            return False
        window = readings[start:]
        if max(self._excess_kva(meter, emulator, reading) for reading in window) > self._tolerance_kva:
            return False
        kva = np.array([reading.kva[self._phases(emulator)] for reading in window])
        drift_kva = np.abs(kva[: len(kva) // 2].mean(axis=0) - kva[len(kva) // 2 :].mean(axis=0))
        return bool(drift_kva.max() <= _STEADY_SHARE * self._tolerance_kva + self._other_kva(meter, emulator))

    def _usable(self, meter: str, emulator: str, since_s: float) -> list[Reading]:
        phases = self._phases(emulator)
        return [r for r in self._readings[meter] if r.after_s >= since_s and np.isfinite(r.kva[phases]).all()]

    def _excess_kva(self, meter: str, emulator: str, reading: Reading) -> float:
        # What an enabled converter draws for itself ends with on_stop.
        may_change = bool(self._other_kva(meter, emulator) or self._lab.profiles[emulator].on_stop)
        excess_kva = self._idle.excess_kva(meter, reading.kva, others_may_change=may_change)
        return float(excess_kva[self._phases(emulator)].max())

    def _other_kva(self, meter: str, emulator: str) -> float:
        """Loads along a feeder come and go. At the emulator's own bus, that would have tripped the run."""
        return 0.0 if meter in self._own[emulator] else self._lab.config.meters[meter].other_load_kva

    def _phases(self, emulator: str) -> list[int]:
        return list(np.flatnonzero(self._lab.shares[self._lab.channels_of(emulator)].any(axis=0)))
