"""Simulated emulators: a setpoint in registers, and a watchdog that takes it away."""

import math
from abc import ABC, abstractmethod

from lab_interface.clock import Clock
from lab_interface.devices import sunspec
from lab_interface.devices.emulator import SetpointMap
from lab_interface.setup.profile import Profile
from lab_interface.setup.registers import Register, Words

_COMMON_MODEL_LENGTH = 66
_SCALE_FACTORS = {"p": 1, "q": -1}


class SimulatedEmulator(ABC):
    """Only requests change its words, so that any thread may ask for `kva`."""

    def __init__(self, profile: Profile, clock: Clock, words: dict[int, int]) -> None:
        self._profile, self._clock, self.words = profile, clock, words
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
    def __init__(self, profile: Profile, clock: Clock, heartbeat_timeout_s: float) -> None:
        self._map, self._heartbeat_timeout_s = SetpointMap(profile), heartbeat_timeout_s
        self._zero = self._map.encode([0j] * self._map.channels)
        words = {address: 0 for block in profile.read_blocks() for address in block} | self._zero
        if profile.marker_value is not None:
            words |= profile.registers["marker"].encode(profile.marker_value)
        super().__init__(profile, clock, words)

    def _decode(self, words: Words) -> list[complex]:
        return self._map.decode(words)

    def _reverted(self) -> dict[int, int]:
        return self.words | self._zero

    def _restarted_timeout_s(self, written: Words) -> float | None:
        watchdog, heartbeat = (self._profile.registers.get(name) for name in ("watchdog", "heartbeat"))
        if watchdog and watchdog.address in written:
            return watchdog.decode(self.words)
        return self._heartbeat_timeout_s if heartbeat and heartbeat.address in written else None


class SimulatedSunSpec(SimulatedEmulator):
    """The common model and model 704, with one reversion timer for both controls."""

    def __init__(self, profile: Profile, clock: Clock) -> None:
        common = [1, _COMMON_MODEL_LENGTH, *[0] * _COMMON_MODEL_LENGTH]
        controls = [sunspec.MODEL_ID, sunspec.MODEL_LENGTH, *[0] * sunspec.MODEL_LENGTH]
        words = dict(enumerate([*sunspec.MARKER, *common, *controls, sunspec.END_ID, 0], sunspec.BASES[0]))
        self._controls = sunspec.controls_at(sunspec.BASES[0] + len(sunspec.MARKER) + len(common))
        for name, control in self._controls.items():
            words |= Register(address=control.scale_factor, type="int16").encode(_SCALE_FACTORS[name])
        self._map = sunspec.setpoint_map(profile, self._controls, words)
        super().__init__(profile, clock, words)

    def _decode(self, words: Words) -> list[complex]:
        (kva,) = self._map.decode(words)
        p_on, q_on = (sunspec.is_following(control, words) for control in self._controls.values())
        return [complex(kva.real * p_on, kva.imag * q_on)]

    def _reverted(self) -> dict[int, int]:
        words = dict(self.words)
        for control in self._controls.values():
            words[control.enable] = words[control.reverted_enable]
            for half in (0, 1):
                words[control.setpoint + half] = words[control.reverted_setpoint + half]
        return words

    def _restarted_timeout_s(self, written: Words) -> float | None:
        for control in self._controls.values():
            if control.setpoint in written:
                return sunspec.reversion_timer(control).decode(self.words)
        return None
