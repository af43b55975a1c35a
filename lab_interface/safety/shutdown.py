"""Bringing every emulator to zero, and making sure of it."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from lab_interface.errors import NotAtZeroError, RefusedError, bullets
from lab_interface.safety.drive import mismatch
from lab_interface.safety.idle import Idle
from lab_interface.safety.stand import Stand
from lab_interface.safety.witnesses import Witnesses
from lab_interface.setup.config import Timing
from lab_interface.setup.sites import Sites

log = logging.getLogger(__name__)

_LONGEST_PAUSE_S = 0.5


def patience_s(timing: Timing) -> float:
    """While nothing gets better: long enough to see a watchdog do what our writes could not."""
    return timing.watchdog_s + timing.silent_s + timing.settle_s


def bring_down(
    stand: Stand,
    load_sites: Callable[[], Sites],
    idle: Idle,
    failing: Sequence[str] = (),
    notes: Mapping[str, str] | None = None,
) -> str | None:
    """Returns what went wrong with `on_stop`, if anything. The only error is NotAtZeroError.

    Zero is written before `load_sites` is called, which may take seconds. Those `failing` come last.
    """
    shutdown = _Shutdown(stand, sorted(stand.station.emulators, key=failing.__contains__))
    try:
        for _ in range(2):  # a connection that had died unnoticed fails once
            shutdown.write_zeros()
        doubts = shutdown.confirm(Witnesses(stand.lab, load_sites(), idle, stand.clock))
    except BaseException as error:
        for name in shutdown.states:
            shutdown.stop(name)
        raise NotAtZeroError(
            "DANGER: THE EMULATORS MAY STILL BE LIVE. Zero was sent, but could not be confirmed. "
            "Go and switch off by hand."
        ) from error
    if doubts:
        buses = {name: emulator.bus for name, emulator in stand.lab.config.emulators.items()}
        lines = [
            f"{n} at bus {buses[n]}: {why}. {(notes or {}).get(n, '')}".strip() for n, why in doubts.items()
        ]
        heading = f"DANGER: {', '.join(doubts)} NOT CONFIRMED AT ZERO. Go and switch off by hand."
        raise NotAtZeroError(bullets(heading, lines, most=len(lines)))
    if failures := [f"{name}: {s.stop_owed}" for name, s in shutdown.states.items() if s.stop_owed]:
        return bullets("All is at zero, but on_stop failed. Mend this and run lineid-lab zero:", failures)
    return None


@dataclass
class _State:
    written_s: float = -math.inf  # when it last took a zero
    zero_since_s: float = math.inf  # from when it is known to hold zero
    doubt: str | None = "it was not reached"  # about what it holds
    stop_owed: str | None = "it was not reached"
    refuses_zero: bool = False
    has_taken_on_stop: bool = False


class _Shutdown:
    """No failure of one emulator, of whatever kind, may spare another."""

    def __init__(self, stand: Stand, names: list[str]) -> None:
        self._lab, self._station, self._clock = stand.lab, stand.station, stand.clock
        self._timing, self._tolerance_kva = stand.lab.config.timing, stand.lab.config.limits.tolerance_kva
        self.states = {name: _State() for name in names}

    def write_zeros(self, again: Sequence[str] = ()) -> None:
        for name, state in self.states.items():
            if state.written_s == -math.inf or name in again:
                state.stop_owed = state.stop_owed or "it was not reached"  # on_stop must come last
                try:
                    self._station.emulators[name].identified().zero()
                    state.written_s, state.refuses_zero = self._clock.now_s(), False
                except Exception as error:
                    state.doubt = state.doubt and str(error)
                    state.refuses_zero = isinstance(error, RefusedError)

    def stop(self, name: str) -> None:
        state, emulator = self.states[name], self._station.emulators[name]
        try:
            if state.stop_owed and emulator.profile.on_stop:
                emulator.identified().stop()
                state.has_taken_on_stop = True
            state.stop_owed = None
        except Exception as error:
            state.stop_owed = str(error)

    def confirm(self, witnesses: Witnesses) -> dict[str, str]:
        """Why each emulator that is not confirmed at zero is not."""
        start_s = self._clock.now_s()
        named: set[str] = set()
        while True:
            for name, state in self.states.items():
                if state.doubt:
                    self._read_back(name, witnesses)
            for meter in witnesses.meters:
                with suppress(Exception):
                    witnesses.hear(meter, self._station.meters[meter].read())
            now_s, doubts, flowing = self._clock.now_s(), {}, []
            for name, state in self.states.items():
                excess_kva = witnesses.latest_excess_kva(name) if witnesses.sees(name) else 0.0
                if (
                    state.doubt
                    or excess_kva <= self._tolerance_kva
                    or now_s - start_s >= self._timing.settle_s
                ):
                    self.stop(name)  # rather not under load
                if state.doubt:
                    doubts[name] = state.doubt
                elif objection := witnesses.doubt(name, state.zero_since_s):
                    doubts[name] = f"it is set to zero, but {objection}"
                if excess_kva > self._tolerance_kva and now_s - state.written_s >= self._timing.settle_s:
                    flowing.append(name)
            waited_s = now_s - max(witnesses.progress_s, start_s)
            is_stop_owed = any(state.stop_owed for state in self.states.values())
            if waited_s >= patience_s(self._timing) or not (doubts or is_stop_owed):
                break
            for name in doubts.keys() - named:
                if self.states[name].doubt or waited_s > self._timing.settle_s + self._timing.silent_s / 2:
                    log.error(
                        "Emulator %s is NOT yet confirmed at zero: %s. Still trying.", name, doubts[name]
                    )
                    named.add(name)
            self._clock.sleep(min(self._timing.sample_s, _LONGEST_PAUSE_S))
            self.write_zeros(again=flowing + [name for name, state in self.states.items() if state.doubt])
        if not doubts:
            unseen = ", ".join(name for name in self.states if not witnesses.sees(name))
            how = (
                f"but no meter sees {unseen}: that is only read back" if unseen else "confirmed by the meters"
            )
            log.info("All emulators are at zero, %s.", how)
        return doubts

    def _read_back(self, name: str, witnesses: Witnesses) -> None:
        state, emulator = self.states[name], self._station.emulators[name]
        if state.refuses_zero and state.has_taken_on_stop and witnesses.sees(name):
            # Switched off, it may take no setpoint, and is not switched on for the sake of one.
            state.doubt, state.zero_since_s = None, self._clock.now_s()
            return
        # Its registers do not tell whether it got its trigger.
        needs_a_receipt = bool(emulator.profile.after_setpoint) and not witnesses.sees(name)
        if state.written_s == -math.inf and (needs_a_receipt or not emulator.profile.read_back):
            return
        try:
            state.doubt = mismatch(emulator.identified(), self._lab.zero()[self._lab.channels_of(name)])
        except Exception as error:
            state.doubt = str(error)
        if not state.doubt:
            state.zero_since_s = self._clock.now_s()
