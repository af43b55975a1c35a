"""The live bench, moved one sample at a time under the guard: ramp, settle, average, rest."""

import logging
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from lab_interface.errors import LabError
from lab_interface.safety.following import average
from lab_interface.safety.guard import Guard
from lab_interface.safety.pause import Pause
from lab_interface.safety.shutdown import patience_s
from lab_interface.safety.watch import Sweep
from lab_interface.safety.witnesses import Witnesses
from lab_interface.setup.lab import Setpoint, power_text

T = TypeVar("T")
log = logging.getLogger(__name__)

_WINDOW_TRIES = 3


class _PauseWantedError(Exception):
    pass


class Rig:
    def __init__(self, guard: Guard) -> None:
        self.guard, self.lab, self._clock = guard, guard.stand.lab, guard.stand.clock
        self._timing, self._limits = self.lab.config.timing, self.lab.config.limits
        self._drive, self._following = guard.drive, guard.following
        self._pause: Pause | None = None

    def take_control(self) -> list[Sweep]:
        """Start the emulators at zero, arm their watchdogs, and return what the meters show at rest."""
        while not self._drive.is_verified:
            self.guard.tick(watch=False)
        for _ in range(self._settle_count):  # what they held before is dying away
            self.guard.tick(watch=False)
        self.settle()
        sweeps = self.sample(self._settle_count * 2)
        idle, kva = self.guard.idle, average([sweep.kva for sweep in sweeps])
        for row, name in enumerate(self.lab.config.meters):
            if not self._following.sees[row].any():
                continue
            if (np.abs(kva[row]) > self._limits.tolerance_kva).any():
                log.warning(
                    "With the emulators set to zero, meter %s shows %s. This is taken for another load.",
                    name,
                    power_text(np.nansum(kva[row])),
                )
            if idle.has_record and (idle.excess_kva(name, kva[row]) > self._limits.tolerance_kva).any():
                raise LabError(
                    f"Tripped: the emulators are set to zero, but power still flows at meter {name}. "
                    "Resume once it has stopped."
                )
        idle.kva = kva
        return sweeps

    def ramp_to(self, setpoint: Setpoint) -> None:
        start = self._drive.target
        steps = math.ceil(np.abs(setpoint - start).max() / self._limits.ramp_step_kva - 1e-9)
        for step in range(1, steps + 1):
            self.hold(setpoint if step == steps else start + (setpoint - start) * step / steps)

    def hold(self, setpoint: Setpoint) -> Sweep:
        """Returns once every emulator has read back the setpoint and every meter has shown the outcome."""
        self.guard.await_poll()  # or a resend would bring the step forward
        self._drive.aim(setpoint)
        sweep = self._sweep()
        while not self._drive.is_verified:
            sweep = self._sweep()
        return sweep

    def settle(self) -> str | None:
        """Wait until the meters are steady at the setpoint. If they never are, say what stands in the way."""
        progress_s, furthest_kva = self._clock.now_s(), 0.0
        recent = self.sample(self._settle_count)
        first = recent[0]
        while problem := self.deviation(recent[-1]) or self._following.movement(recent):
            # A slow converter has as long as it keeps going.
            gone_kva = np.nansum(np.abs(recent[-1].kva - first.kva))
            if gone_kva > furthest_kva + self._limits.tolerance_kva:
                progress_s, furthest_kva = self._clock.now_s(), gone_kva
            if self._clock.now_s() - progress_s > self._timing.settle_timeout_s:
                return problem
            recent = [*recent[1:], self._sweep()]
        return None

    def settle_or_trip(self) -> None:
        if problem := self.settle():
            raise self._unsettled(problem)

    def measure(self, setpoint: Setpoint) -> tuple[float, list[Sweep]]:
        """The start of one undisturbed window at the setpoint, and its sweeps."""
        self.ramp_to(setpoint)
        for _ in range(_WINDOW_TRIES):
            self.settle_or_trip()
            start_s = self._clock.now_s()
            sweeps = self.sample(round(self._timing.window_s / self._timing.sample_s))
            self.hold(setpoint)
            if not (problem := next(filter(None, map(self.deviation, sweeps)), "")):
                return start_s, sweeps
            log.warning("Measuring this setpoint again, because for a moment %s.", problem)
        raise self._unsettled(problem)

    def sample(self, count: int) -> list[Sweep]:
        return [self._sweep() for _ in range(count)]

    def deviation(self, sweep: Sweep) -> str | None:
        return self._following.deviation(sweep, self._drive.target)

    def await_rest(
        self, patience_s: float, look: Callable[[Witnesses], None] | None = None
    ) -> dict[str, str]:
        """Why the meters do not show each emulator at rest, once they have stopped getting nearer to it."""
        since_s = self._clock.now_s()
        witnesses = Witnesses(self.lab, self.guard.sites, self.guard.idle, self._clock)
        while True:
            for meter, sample in self._sweep().samples.items():
                witnesses.hear(meter, sample)
            if look:
                look(witnesses)
            doubts = {n: why for n in self.lab.config.emulators if (why := witnesses.doubt(n, since_s))}
            if not doubts or self._clock.now_s() - witnesses.progress_s > patience_s:
                return doubts

    def pausing_for(self, pause: Pause, action: Callable[[], T], on_pause: Callable[[bool], None]) -> T:
        """A pause breaks the action off, and it begins anew afterwards."""
        while True:
            try:
                self._pause = pause
                return action()
            except _PauseWantedError:
                self._pause = None
                self.ramp_to(self.lab.zero())
                self.hold(self.lab.zero())
                for name, doubt in self.await_rest(patience_s(self._timing)).items():
                    raise LabError(f"Tripped: emulator {name} is set to zero, but {doubt}.") from None
                pause.is_at_zero = True
                on_pause(True)
                self.guard.until(pause.may_go_on.wait)
                pause.is_at_zero = False
                on_pause(False)
            finally:
                self._pause = None

    @property
    def _settle_count(self) -> int:
        return max(4, round(self._timing.settle_s / self._timing.sample_s))

    def _sweep(self) -> Sweep:
        while True:
            if self._pause and not self._pause.may_go_on.is_set():
                raise _PauseWantedError
            if sweep := self.guard.tick():
                return sweep

    def _unsettled(self, problem: str) -> LabError:
        where = self.lab.describe(self._drive.target)
        return LabError(f"Tripped: the bench does not settle with {where}: {problem}.")
