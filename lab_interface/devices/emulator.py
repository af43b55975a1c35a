"""Driving a load emulator. Setpoints are P + jQ in kVA, consumption positive, one for each channel."""

import math
from collections.abc import Sequence
from typing import Protocol

from lab_interface.devices.link import Unit
from lab_interface.devices.profile import PHASE_POWERS, PHASES, Profile
from lab_interface.devices.registers import Words, blocks
from lab_interface.errors import DeviceError

_HEARTBEAT_WRAP = 32767  # fits every register type


class Emulator(Protocol):
    has_watchdog: bool
    resolution_kva: float

    def identify(self) -> None:
        """Make sure, by reading only, that this is the device that the profile describes."""

    def zero(self) -> None:
        """Command zero power, whatever state the device is in."""

    def write(self, kva: Sequence[complex]) -> None: ...

    def read_back(self) -> list[complex]:
        """The setpoint that the device holds; NaN if it is not following one."""

    def feed_watchdog(self) -> None: ...


class SetpointMap:
    """Between setpoints and the words of an emulator's profile."""

    def __init__(self, profile: Profile) -> None:
        suffixes = [f"_{phase}" for phase in PHASES] if profile.has(PHASE_POWERS) else [""]
        self._pairs = [(profile.registers[f"p{end}"], profile.registers[f"q{end}"]) for end in suffixes]
        self._p_scale, self._q_scale = 1e3 * profile.p_sign, 1e3 * profile.q_sign
        self.channels = len(self._pairs)
        self.blocks = blocks([r for pair in self._pairs for r in pair], profile.max_block, profile.max_gap)
        self.resolution_kva = max(math.hypot(p.resolution, q.resolution) for p, q in self._pairs) / 1e3

    def encode(self, kva: Sequence[complex]) -> dict[int, int]:
        words: dict[int, int] = {}
        for (p, q), power in zip(self._pairs, kva, strict=True):
            words |= p.encode(power.real * self._p_scale) | q.encode(power.imag * self._q_scale)
        return words

    def decode(self, words: Words) -> list[complex]:
        return [
            complex(p.decode(words) / self._p_scale, q.decode(words) / self._q_scale) for p, q in self._pairs
        ]


class RegisterEmulator:
    """An emulator whose P and Q setpoints are plain registers."""

    def __init__(self, unit: Unit, profile: Profile, watchdog_s: int) -> None:
        self._unit, self._profile, self._watchdog_s = unit, profile, watchdog_s
        self._map = SetpointMap(profile)
        self._beat = 0
        self.has_watchdog = profile.has(["watchdog"]) or profile.has(["heartbeat"])
        self.resolution_kva = self._map.resolution_kva

    def identify(self) -> None:
        marker, expected = self._profile.registers.get("marker"), self._profile.marker_value
        if marker is None or expected is None:
            return
        found = marker.decode(self._unit.read([marker.span], self._profile.read_function))
        if not math.isclose(found, expected, rel_tol=1e-6):
            raise DeviceError(
                f"its marker reads {found:g}, not {expected:g}: "
                "it is another device, or address_offset or word_order is wrong"
            )

    def zero(self) -> None:
        self.write([0j] * self._map.channels)

    def write(self, kva: Sequence[complex]) -> None:
        self._unit.write(self._map.encode(kva), self._profile.write_function)

    def read_back(self) -> list[complex]:
        return self._map.decode(self._unit.read(self._map.blocks, self._profile.read_function))

    def feed_watchdog(self) -> None:
        self._beat = self._beat % _HEARTBEAT_WRAP + 1
        for name, value in (("watchdog", self._watchdog_s), ("heartbeat", self._beat)):
            if register := self._profile.registers.get(name):
                self._unit.write(register.encode(value), self._profile.write_function)
