"""Driving a load emulator. Setpoints are P + jQ in kVA, consumption positive, one for each channel."""

import math
from collections.abc import Sequence
from typing import Protocol

from lab_interface.devices.link import Unit
from lab_interface.errors import DeviceError
from lab_interface.setup.profile import PHASE_POWERS, PHASES, Profile
from lab_interface.setup.registers import Register, Words, blocks

_HEARTBEAT_WRAP = 32767  # fits every register type
_WATCHDOG_ROUNDING = 0.05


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

    def verify_watchdog(self) -> None:
        """Straight after a feed, make sure that the device took the time."""


def watchdog_misfit(register: Register, watchdog_s: int) -> str | None:
    """Why the register cannot hold this time, if so. Rounded to zero, it would turn the watchdog off."""
    try:
        held_s = register.decode(register.encode(watchdog_s))
    except OverflowError:
        return f"{watchdog_s} s is beyond the range of its {register.type}"
    if abs(held_s - watchdog_s) > _WATCHDOG_ROUNDING * watchdog_s:
        return f"it counts in steps of {register.resolution:g} s, so {watchdog_s} s would become {held_s:g} s"
    return None


def verify_timer(register: Register, words: Words, watchdog_s: int) -> None:
    held_s = register.decode(words)
    # Some devices show the time that is left. Half is still longer than the pause between feeds.
    if not watchdog_s / 2 <= held_s <= (1 + _WATCHDOG_ROUNDING) * watchdog_s:
        raise DeviceError(
            f"its watchdog reads back {held_s:g} s instead of {watchdog_s} s, so it ignores writes or limits "
            "the time. Check the register in its profile, and that the device allows this timing.watchdog_s"
        )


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
        if watchdog := self._profile.registers.get("watchdog"):
            self._unit.write(watchdog.encode(self._watchdog_s), self._profile.write_function)
        if heartbeat := self._profile.registers.get("heartbeat"):
            # Scaled, a count could stand still or overflow.
            raw = Register(address=heartbeat.address, type=heartbeat.type, word_order=heartbeat.word_order)
            self._unit.write(raw.encode(self._beat), self._profile.write_function)

    def verify_watchdog(self) -> None:
        if watchdog := self._profile.registers.get("watchdog"):
            words = self._unit.read([watchdog.span], self._profile.read_function)
            verify_timer(watchdog, words, self._watchdog_s)
