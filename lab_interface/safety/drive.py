"""Keeping the emulators at a setpoint."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lab_interface.clock import Clock
from lab_interface.devices.emulator import Emulator
from lab_interface.errors import DeviceError, LabError, RefusedError
from lab_interface.safety.outages import Outages
from lab_interface.setup.lab import Lab, Setpoint, power_text
from lab_interface.setup.watchdogs import ROUNDING, Feeding, feeding

log = logging.getLogger(__name__)

_RESENDS_PER_PERIOD = 2  # so that one may come late


@dataclass
class _State:
    feeding: Feeding
    is_started: bool = False
    is_written: bool = False
    is_verified: bool = False
    is_armed: bool = False
    fed_s: float = -math.inf
    resend_due_s: float = math.inf
    retry_due_s: float | None = None  # while it is failing


class Drive:
    """Each call makes one try at whatever is owed, so a failing emulator never keeps us from the meters."""

    def __init__(self, lab: Lab, emulators: Mapping[str, Emulator], clock: Clock) -> None:
        self._lab, self._emulators, self._clock = lab, emulators, clock
        self._outages = Outages("emulator", clock)
        self._states = {name: _State(feeding(lab.config, name)) for name in emulators}
        self.target = lab.zero()
        self.is_silent = False

    @property
    def is_verified(self) -> bool:
        return all(state.is_verified for state in self._states.values())

    @property
    def failing(self) -> list[str]:
        return [name for name, state in self._states.items() if state.retry_due_s is not None]

    @property
    def due_s(self) -> float:
        """When the next feed, resend or retry is owed."""
        return min(map(self._due_s, self._states))

    def aim(self, setpoint: Setpoint) -> None:
        """Every emulator is read back anew, and those whose setpoint changes are written first."""
        for k in np.flatnonzero(setpoint != self.target):
            self._states[self._lab.channels[k].emulator].is_written = False
        for state in self._states.values():
            state.is_verified = False
        self.target = setpoint

    def feed_now(self) -> None:
        for state in self._states.values():
            state.fed_s, state.is_verified = -math.inf, False

    def tend(self, name: str) -> None:
        if not self.is_silent and (not self._states[name].is_verified or self._is_due(name)):
            self._try(name)

    def keep_alive(self, *, retry: bool) -> None:
        """Only what cannot wait for the next poll."""
        for name, state in self._states.items():
            if self._is_due(name) and (retry or state.retry_due_s is None):
                self._try(name)

    def notes(self) -> dict[str, str]:
        """For whoever must go and look at an emulator."""
        notes = {}
        for name, state in self._states.items():
            last = "; ".join(power_text(kva) for kva in self.target[self._lab.channels_of(name)])
            watchdog = f"Its watchdog is set to {self._lab.config.timing.watchdog_s} s"
            if not state.is_armed:
                watchdog = "This run has not armed its watchdog"
            backstop = watchdog if self._emulators[name].has_watchdog else "It has NO watchdog"
            notes[name] = f"Its last setpoint was {last}. {backstop}."
        return notes

    def _due_s(self, name: str) -> float:
        state = self._states[name]
        if self.is_silent:
            return math.inf
        if state.retry_due_s is not None:
            return state.retry_due_s
        return min(self._feed_due_s(name), state.resend_due_s)

    def _feed_due_s(self, name: str) -> float:
        state = self._states[name]
        return state.fed_s + max(state.feeding.interval_s, self._lab.config.timing.sample_s / 2)

    def _is_due(self, name: str) -> bool:
        return self._clock.now_s() >= self._due_s(name)

    def _try(self, name: str) -> None:
        state, timing = self._states[name], self._lab.config.timing
        try:
            self._do_what_is_owed(name)
        except DeviceError as error:
            resend_s = self._emulators[name].profile.resend_s or math.inf
            state.retry_due_s = self._clock.now_s() + min(timing.sample_s, resend_s / 8)
            state.fed_s = -math.inf  # it may have restarted, and forgotten its watchdog
            silent_s = state.feeding.silent_s if self._emulators[name].has_watchdog else timing.silent_s
            self._outages.note(name, error, silent_s)
        else:
            self._outages.clear(name)
            state.is_verified, state.retry_due_s = True, None

    def _do_what_is_owed(self, name: str) -> None:
        emulator, state = self._emulators[name].identified(), self._states[name]
        kva = self.target[self._lab.channels_of(name)]
        if not state.is_written:
            if state.is_started:
                self._feed(name)  # no power is asked for without a watchdog that is known to run
            self._write(name, kva)
        if found := mismatch(emulator, kva):
            if not state.is_written:
                raise DeviceError(f"it ignores writes: {found}")
            raise LabError(
                f"Tripped: emulator {name} has left its setpoint: {found}. Its watchdog ran out, it was "
                "restarted, something else is writing to it, or its profile needs a shorter resend_s."
            )
        state.is_started = state.is_written = True
        if self._clock.now_s() >= state.resend_due_s:
            self._write(name, kva)
        if self._clock.now_s() >= self._feed_due_s(name):
            self._feed(name)

    def _write(self, name: str, kva: Setpoint) -> None:
        emulator, state, now_s = self._emulators[name], self._states[name], self._clock.now_s()
        if state.is_started:
            emulator.write(list(kva))
        else:
            emulator.start()
        state.resend_due_s = now_s + (emulator.profile.resend_s or math.inf) / _RESENDS_PER_PERIOD

    def _feed(self, name: str) -> None:
        state, now_s = self._states[name], self._clock.now_s()
        self._emulators[name].feed_watchdog()
        if not state.is_armed:
            self._verify_watchdog(name)
        state.is_armed, state.fed_s = True, now_s

    def _verify_watchdog(self, name: str) -> None:
        state, watchdog_s = self._states[name], self._lab.config.timing.watchdog_s
        try:
            times_s = self._emulators[name].watchdog_times_s()
        except RefusedError:
            log.warning("The watchdog of emulator %s cannot be read. Prove it with check --watchdog.", name)
            return
        for held_s in times_s:
            if not watchdog_s / 2 <= held_s <= (1 + ROUNDING) * watchdog_s:  # some show the time that is left
                raise DeviceError(
                    f"its watchdog reads back {held_s:g} s instead of {watchdog_s} s, so it ignores writes "
                    "or limits the time. Check the register in its profile, and that the device allows this "
                    "timing.watchdog_s. If the register can only be written, give it read_back = false"
                )
        planned, state.feeding = state.feeding, feeding(self._lab.config, name, min(times_s, default=None))
        if state.feeding.warning and state.feeding.warning != planned.warning:
            log.warning("%s", state.feeding.warning)


def mismatch(emulator: Emulator, kva: Setpoint) -> str | None:
    """How the emulator's own account differs from the setpoint, if it gives one."""
    if not emulator.profile.read_back:
        return None
    held, largest = np.array(emulator.read_back()), float(np.abs(kva).max())
    if np.isnan(held).any():
        return "it is not following any setpoint"
    if np.abs(held - kva).max() <= 0.51 * emulator.form.resolution_kva(largest) + 1e-6 * largest + 1e-6:
        return None
    worst = np.abs(held - kva).argmax()
    return f"it holds {power_text(held[worst])} instead of {power_text(kva[worst])}"
