"""The live bench, moved one sample at a time: ramp, settle, average, and always return to zero."""

import logging
import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from lab_interface.clock import Clock
from lab_interface.devices.meter import Sample
from lab_interface.devices.station import Station
from lab_interface.errors import LabError
from lab_interface.records.journal import Mean
from lab_interface.safety.drive import Drive
from lab_interface.safety.idle import Idle
from lab_interface.safety.signals import StopRequest
from lab_interface.safety.watch import Sweep, Watch
from lab_interface.setup.lab import Lab, Setpoint, power_text
from lab_interface.setup.network import Network, own_meters

log = logging.getLogger(__name__)

_LONGEST_SLEEP_S = 0.5  # between looks at the stop request
_FOLLOWING_SHARE = 0.05  # of the setpoint, on top of limits.tolerance_kva
_SETTLED_SHARE, _SETTLED_PU = 0.01, 0.005
_WINDOW_TRIES = 3


class Rig:
    """Entering it takes control of the emulators; leaving it, in whatever way, returns them to zero."""

    def __init__(
        self, lab: Lab, network: Network, station: Station, clock: Clock, stop: StopRequest, idle: Idle
    ) -> None:
        self.lab, self._station, self._clock, self._stop = lab, station, clock, stop
        self._timing, self._limits = lab.config.timing, lab.config.limits
        self._drive = Drive(lab, station.emulators, clock)
        self._watch = Watch(lab, network, station.meters, clock)
        self._idle = idle
        self._due_s = clock.now_s()
        self._meter_names = list(network.meters)
        # Which meters see each channel's power directly.
        self._sees = np.array(
            [[name in own_meters(lab, network, c.emulator) for c in lab.channels] for name in network.meters]
        )
        self._beside_emulator = self._sees.sum(axis=1, keepdims=True) > 0
        ratings = [
            lab.config.emulators[c.emulator].rating_kva / len(lab.channels_of(c.emulator))
            for c in lab.channels
        ]
        self._rated_kva = self._sees @ (np.array(ratings)[:, None] * lab.shares)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._drive.shut_down(self._still_flowing)

    def take_control(self) -> None:
        """Zero the emulators and arm their watchdogs."""
        # Unwatched: a killed run may have left the bench beyond its limits.
        while not self._drive.is_verified:
            self._tick(watch=False)
        for _ in range(self._settle_count):
            self._tick(watch=False)

    def learn_idle(self) -> list[Sweep]:
        """What the meters show at rest."""
        self.settle()
        sweeps = self.sample(self._settle_count * 2)
        kva = average([sweep.kva for sweep in sweeps])
        rows = np.flatnonzero(self._beside_emulator)
        if names := [self._meter_names[row] for row in rows if self._idle.objection(int(row), kva[row])]:
            raise LabError(
                f"Tripped: the emulators read back zero, but power still flows at meter {', '.join(names)}. "
                "Resume once it has stopped."
            )
        for row in rows[(np.abs(kva[rows]) > self._limits.tolerance_kva).any(axis=1)]:
            log.warning(
                "With the emulators set to zero, meter %s shows %s. This is taken for another load.",
                self._meter_names[row],
                power_text(np.nansum(kva[row])),
            )
        self._idle.learn(kva)
        return sweeps

    def ramp_to(self, setpoint: Setpoint) -> None:
        start = self._drive.target
        steps = math.ceil(np.abs(setpoint - start).max() / self._limits.ramp_step_kva - 1e-9)
        for step in range(1, steps + 1):
            self._hold(setpoint if step == steps else start + (setpoint - start) * step / steps)

    def settle(self) -> str | None:
        """Wait until the meters are steady at the setpoint. If they never are, say what stands in the way."""
        start_s = self._clock.now_s()
        recent = self.sample(self._settle_count)
        while problem := self._not_following(recent[-1]) or self._moving(recent):
            if self._clock.now_s() - start_s > self._timing.settle_timeout_s:
                return problem
            recent = [*recent[1:], self._sweep()]
        return None

    def measure(self, setpoint: Setpoint) -> tuple[float, list[Sweep]]:
        """The start of one undisturbed window at the setpoint, and its sweeps."""
        self.ramp_to(setpoint)
        for _ in range(_WINDOW_TRIES):
            if problem := self.settle():
                break
            start_s = self._clock.now_s()
            sweeps = self.sample(round(self._timing.window_s / self._timing.sample_s))
            self._hold(setpoint)
            if not (problem := next(filter(None, map(self._not_following, sweeps)), None)):
                return start_s, sweeps
            log.warning("Measuring this setpoint again, because for a moment %s.", problem)
        raise LabError(f"Tripped: the bench does not settle with {self.lab.describe(setpoint)}: {problem}.")

    def sample(self, count: int) -> list[Sweep]:
        return [self._sweep() for _ in range(count)]

    @property
    def _settle_count(self) -> int:
        return max(4, round(self._timing.settle_s / self._timing.sample_s))

    def _hold(self, setpoint: Setpoint) -> None:
        """Returns once every emulator has read back the setpoint and every meter has shown the outcome."""
        self._drive.aim(setpoint)
        self._sweep()
        while not self._drive.is_verified:
            self._sweep()

    def _sweep(self) -> Sweep:
        while True:
            self._tick(watch=True)
            if sweep := self._watch.take_sweep():
                self._trip_above_rating(sweep)
                return sweep

    def _trip_above_rating(self, sweep: Sweep) -> None:
        """A wrong gain or word order can make a small setpoint a large one that still reads back right."""
        shown = np.abs(sweep.kva - self._idle.kva)
        allowed = self._limits.tolerance_kva + (1 + _FOLLOWING_SHARE) * self._rated_kva
        for row, column in np.argwhere((shown > allowed) & (self._rated_kva > 0)):
            raise LabError(
                f"Tripped: meter {self._meter_names[row]} shows {shown[row, column]:.3g} kVA, above the "
                "rating of the emulator beside it. Check the gain and word order in the emulator's profile."
            )

    def _tick(self, *, watch: bool) -> None:
        while (left_s := self._due_s - self._clock.now_s()) > 0:
            self._stop.check()
            self._clock.sleep(min(left_s, _LONGEST_SLEEP_S))
        self._due_s = self._clock.now_s() + self._timing.sample_s
        for name in self._station.emulators:
            self._stop.check()
            self._drive.tend(name)
        for name in self._meter_names if watch else ():
            self._stop.check()
            self._watch.poll(name)

    def _not_following(self, sweep: Sweep) -> str | None:
        wanted = self._sees @ (self._drive.target[:, None] * self.lab.shares)
        shown = sweep.kva - self._idle.kva
        allowed = self._limits.tolerance_kva + _FOLLOWING_SHARE * np.abs(wanted)
        for row, column in np.argwhere((np.abs(shown - wanted) > allowed) & self._beside_emulator):
            return (
                f"meter {self._meter_names[row]} shows {power_text(shown[row, column])} "
                f"instead of {power_text(wanted[row, column])}"
            )
        return None

    def _moving(self, recent: list[Sweep]) -> str | None:
        halves = recent[: len(recent) // 2], recent[len(recent) // 2 :]
        kva_then, kva_now = (average([sweep.kva for sweep in half]) for half in halves)
        v_then, v_now = (average([sweep.v_pu for sweep in half]) for half in halves)
        allowed_kva = self._limits.tolerance_kva / 10 + _SETTLED_SHARE * np.abs(kva_now)
        moving = (np.abs(kva_now - kva_then) > allowed_kva) | (np.abs(v_now - v_then) > _SETTLED_PU)
        for row, _ in np.argwhere(moving):
            return f"meter {self._meter_names[row]} keeps moving; if that is noise, raise timing.settle_s"
        return None

    def _still_flowing(self, emulator: str) -> str | None:
        """A register at zero is only a promise: where a meter can tell, it has the last word."""
        for row in np.flatnonzero(self._sees[:, self.lab.channels_of(emulator)].any(axis=1)):
            if objection := self._idle.objection(int(row), self._watch.witness(self._meter_names[row])):
                return f"it reads back zero, but {objection}"
        return None


def average(arrays: Sequence[NDArray]) -> NDArray:
    """The mean of what is there, and NaN where nothing is."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmean(arrays, axis=0)


def window_means(samples: Sequence[Sample]) -> tuple[dict[str, Mean], dict[str, str]]:
    """One meter's means with their standard errors, and the reason for each quantity that has none."""
    means, gaps = {}, {}
    for name in [*samples[0].values, *samples[0].gaps]:
        values = [sample.values[name] for sample in samples if name in sample.values]
        reasons = Counter(sample.gaps[name] for sample in samples if name in sample.gaps)
        if "overflow" in reasons:  # the rest are the lowest values, so their mean would be biased
            gaps[name] = "overflow"
        elif len(values) <= len(samples) / 2:
            gaps[name] = reasons.most_common(1)[0][0]
        else:
            standard_error = np.std(values, ddof=1) / math.sqrt(len(values))
            means[name] = Mean(float(np.mean(values)), float(standard_error), len(values))
    return means, gaps
