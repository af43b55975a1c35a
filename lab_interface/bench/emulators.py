"""Simulated emulators: a setpoint in registers, and a watchdog that takes it away."""

import math
from abc import ABC, abstractmethod

from lab_interface.bench.endpoint import coil_key
from lab_interface.clock import Clock
from lab_interface.setup.profile import Profile
from lab_interface.setup.registers import Register, Words
from lab_interface.setup.setpoints import SetpointForm


def keys_of(register: Register) -> list[int]:
    return [coil_key(register.address)] if register.is_coil else list(register.span)


class SimulatedEmulator(ABC):
    """Only requests change its words, so that any thread may ask for `kva`.

    It accepts the writes of `on_start`, `after_setpoint` and `on_stop`, but does not need them.
    """

    def __init__(self, profile: Profile, clock: Clock, words: dict[int, int]) -> None:
        self._profile, self._clock = profile, clock
        self.words = {key: 0 for step in profile.fixed_writes() for key in keys_of(step)} | words
        self.read_function: int = profile.read_function
        self._written_s, self._expiry_s = -math.inf, math.inf
        self._kva = self._decode(words)

    def kva(self) -> list[complex]:
        return self._decode(self._reverted()) if self._has_expired() else self._kva

    def changed_s(self) -> float:
        return self._expiry_s if self._has_expired() else self._written_s

    def read(self, block: range, fault: str | None) -> Words:
        return self._reverted() if self._has_expired() else self.words

    def write(self, words: Words) -> bool:
        before, changed_s, now_s = self.kva(), self.changed_s(), self._clock.now_s()
        if self._has_expired():
            self.words, self._expiry_s = self._reverted(), math.inf
        self.words = self.words | dict(words)
        self._kva = self._decode(self.words)
        self._written_s = changed_s if self._kva == before else now_s
        if (timeout_s := self._restarted_timeout_s(words)) is not None:
            self._expiry_s = now_s + timeout_s if timeout_s else math.inf
        return True

    def _has_expired(self) -> bool:
        return self._clock.now_s() >= self._expiry_s

    @abstractmethod
    def _decode(self, words: Words) -> list[complex]: ...

    @abstractmethod
    def _reverted(self) -> dict[int, int]:
        """The words once the watchdog has run out."""

    @abstractmethod
    def _restarted_timeout_s(self, written: Words) -> float | None:
        """None if this write does not feed the watchdog; zero if it turns it off."""


class SimulatedRegisterEmulator(SimulatedEmulator):
    def __init__(self, form: SetpointForm, clock: Clock, heartbeat_timeout_s: float) -> None:
        self._form, self._heartbeat_timeout_s, profile = form, heartbeat_timeout_s, form.profile
        self._zero = {at: word for value in form.encode([0j] * len(form.ends)) for at, word in value.items()}
        words = {address: 0 for block in profile.read_blocks() for address in block}
        words |= {key: 0 for register in profile.registers.values() for key in keys_of(register)} | self._zero
        if profile.marker_value is not None:
            words |= profile.registers["marker"].encode(profile.marker_value)
        super().__init__(profile, clock, words)

    def _decode(self, words: Words) -> list[complex]:
        return self._form.decode(words)

    def _reverted(self) -> dict[int, int]:
        return self.words | self._zero

    def _restarted_timeout_s(self, written: Words) -> float | None:
        watchdog, heartbeat = (self._profile.registers.get(name) for name in ("watchdog", "heartbeat"))
        if watchdog and watchdog.address in written:
            return watchdog.decode(self.words)
        return self._heartbeat_timeout_s if heartbeat and keys_of(heartbeat)[0] in written else None
