"""Keeping the emulators at a setpoint, and bringing them back to zero."""

import logging
import math
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from lab_interface.clock import Clock
from lab_interface.devices.emulator import Emulator
from lab_interface.errors import DeviceError, LabError, NotAtZeroError, bullets
from lab_interface.safety.outages import Outages
from lab_interface.setup.lab import Lab, Setpoint, power_text

log = logging.getLogger(__name__)

_FEEDS_PER_WATCHDOG = 3
_RETRY_PAUSE_S = 0.25


class Drive:
    """`tend` makes one try at whatever is owed, so a failing emulator never keeps us from the meters."""

    def __init__(self, lab: Lab, emulators: Mapping[str, Emulator], clock: Clock) -> None:
        self._lab, self._emulators, self._clock = lab, emulators, clock
        self._outages = Outages("emulator", clock, lab.config.timing.silent_s)
        self.target = lab.zero()
        self._unidentified = set(emulators)
        self._uncontrolled = set(emulators)
        self._unwritten: set[str] = set()
        self._unverified = set(emulators)
        self._unarmed = set(emulators)
        self._fed_s = dict.fromkeys(emulators, -math.inf)

    @property
    def is_verified(self) -> bool:
        return not self._unverified

    def aim(self, setpoint: Setpoint) -> None:
        """Every emulator is read back anew, and those whose setpoint changes are written first."""
        changed = {self._lab.channels[k].emulator for k in np.flatnonzero(setpoint != self.target)}
        self._unwritten |= changed
        self._unverified = set(self._emulators)
        self.target = setpoint

    def tend(self, name: str) -> None:
        emulator, now_s = self._emulators[name], self._clock.now_s()
        is_hungry = now_s - self._fed_s[name] >= self._lab.config.timing.watchdog_s / _FEEDS_PER_WATCHDOG
        if name not in self._unverified and not is_hungry:
            return
        try:
            self._write_and_verify(name)
            if is_hungry:
                emulator.feed_watchdog()
                if name in self._unarmed:
                    emulator.verify_watchdog()
                    self._unarmed.discard(name)
                self._fed_s[name] = now_s
        except DeviceError as error:
            self._outages.note(name, error)
        else:
            self._outages.clear(name)
            self._unverified.discard(name)

    def shut_down(self, still_flowing: Callable[[str], str | None]) -> None:
        """Zero every emulator and confirm it. `still_flowing` is a meter's objection, if it has one."""
        timing = self._lab.config.timing
        # Long enough to see a watchdog do what our writes could not.
        deadline_s = self._clock.now_s() + timing.watchdog_s + timing.silent_s
        doubts = self._zero_round(list(self._emulators))
        for name, doubt in doubts.items():
            log.error("Emulator %s is NOT yet confirmed at zero: %s. Still trying.", name, doubt)
        while True:
            flowing = {n: why for n in self._emulators if n not in doubts and (why := still_flowing(n))}
            if not (doubts or flowing) or self._clock.now_s() >= deadline_s:
                break
            self._clock.sleep(_RETRY_PAUSE_S)
            doubts = self._zero_round(list(doubts))
        if doubts := doubts | flowing:
            lines = [self._alarm(name, doubt) for name, doubt in doubts.items()]
            heading = f"DANGER: {', '.join(doubts)} NOT CONFIRMED AT ZERO. Go and switch off by hand."
            raise NotAtZeroError(bullets(heading, lines, most=len(lines)))
        log.info("All emulators are at zero, confirmed by reading back.")

    def _identified(self, name: str) -> Emulator:
        """Not even zero is written to a device that may be another one, nor is its zero believed."""
        if name in self._unidentified:
            self._emulators[name].identify()
            self._unidentified.discard(name)
        return self._emulators[name]

    def _write_and_verify(self, name: str) -> None:
        emulator, kva = self._identified(name), self.target[self._lab.channels_of(name)]
        if name in self._uncontrolled:
            emulator.zero()
        elif name in self._unwritten:
            emulator.write(list(kva))
        if mismatch := _mismatch(emulator, kva):
            if name in self._uncontrolled | self._unwritten:
                raise DeviceError(f"it ignores writes: {mismatch}")
            raise LabError(
                f"Tripped: emulator {name} has left its setpoint: {mismatch}. "
                "Its watchdog ran out, it was restarted, or something else is writing to it."
            )
        self._uncontrolled.discard(name)
        self._unwritten.discard(name)

    def _zero_round(self, names: list[str]) -> dict[str, str]:
        """All are written before any is read. No failure of one, of whatever kind, may spare another."""
        for name in names:
            with suppress(Exception):
                self._identified(name).zero()
        doubts = {}
        for name in names:
            try:
                if mismatch := _mismatch(
                    self._identified(name), self._lab.zero()[self._lab.channels_of(name)]
                ):
                    doubts[name] = mismatch
            except Exception as error:
                doubts[name] = str(error)
        return doubts

    def _alarm(self, name: str, doubt: str) -> str:
        last = "; ".join(power_text(kva) for kva in self.target[self._lab.channels_of(name)])
        watchdog = f"Its watchdog is set to {self._lab.config.timing.watchdog_s} s"
        if name in self._unarmed:
            watchdog = "This run has not armed its watchdog"
        backstop = watchdog if self._emulators[name].has_watchdog else "It has NO watchdog"
        bus = self._lab.config.emulators[name].bus
        return f"{name} at bus {bus}: {doubt}. Its last setpoint was {last}. {backstop}."


def _mismatch(emulator: Emulator, kva: Setpoint) -> str | None:
    held = np.array(emulator.read_back())
    if np.isnan(held).any():
        return "it is not following any setpoint"
    if np.abs(held - kva).max() <= 0.51 * emulator.resolution_kva + 1e-6 * np.abs(kva).max() + 1e-6:
        return None
    worst = np.abs(held - kva).argmax()
    return f"it holds {power_text(held[worst])} instead of {power_text(kva[worst])}"
