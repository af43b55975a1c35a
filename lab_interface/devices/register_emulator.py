"""Emulators on Modbus."""

import math
from collections.abc import Sequence

from lab_interface.devices.emulator import Emulator
from lab_interface.devices.link import Unit
from lab_interface.errors import DeviceError
from lab_interface.setup.profile import Step
from lab_interface.setup.registers import FixedWrite, Register, Words, blocks
from lab_interface.setup.setpoints import SetpointForm

_HEARTBEAT_WRAP = 32766  # fits every register type, and is even, so that a coil always changes


class ModbusEmulator(Emulator):
    def __init__(self, unit: Unit, form: SetpointForm, watchdog_s: int) -> None:
        super().__init__(form, watchdog_s)
        self.unit = unit

    def _perform(self, step: Step) -> None:
        assert isinstance(step, FixedWrite)
        self._put(step, step.value)

    def _put(self, register: Register, value: float) -> None:
        if register.is_coil:
            self.unit.write_coil(register.address, bool(value))
        else:
            self._write([register.encode(value)])

    def _write(self, values: Sequence[Words]) -> None:
        self.unit.write(*values, function=self.profile.write_function, most_words=self.profile.max_block)


class RegisterEmulator(ModbusEmulator):
    """An emulator whose setpoints are plain registers."""

    def __init__(self, unit: Unit, form: SetpointForm, watchdog_s: int) -> None:
        super().__init__(unit, form, watchdog_s)
        self._beat = 0
        self.has_watchdog = self.profile.has(["watchdog"]) or self.profile.has(["heartbeat"])

    def identify(self) -> None:
        expected = self.profile.marker_value
        if expected is None:
            self.unit.link.connect()
        elif not math.isclose(found := self._get("marker"), expected, rel_tol=1e-6):
            raise DeviceError(
                f"its marker reads {found:g}, not {expected:g}: "
                "it is another device, or address_offset or word_order is wrong"
            )

    def read_back(self) -> list[complex]:
        return self.form.decode(self._read(self.form.names))

    def feed_watchdog(self) -> None:
        if watchdog := self.profile.registers.get("watchdog"):
            self._put(watchdog, self._watchdog_s)
        if heartbeat := self.profile.registers.get("heartbeat"):
            beat = self._beat % _HEARTBEAT_WRAP + 1
            # Scaled, a count could stand still or overflow.
            raw = Register(address=heartbeat.address, type=heartbeat.type, word_order=heartbeat.word_order)
            self._put(raw, beat % 2 if raw.is_coil else beat)
            self._beat = beat

    def watchdog_times_s(self) -> list[float]:
        watchdog = self.profile.registers.get("watchdog")
        return [self._get("watchdog")] if watchdog and watchdog.read_back and self.profile.read_back else []

    def _send(self, kva: Sequence[complex]) -> None:
        self._write(self.form.encode(kva))

    def _get(self, name: str) -> float:
        return self.profile.registers[name].decode(self._read([name]))

    def _read(self, names: list[str]) -> Words:
        profile = self.profile
        spans = blocks((profile.registers[name] for name in names), profile.max_block, profile.max_gap)
        return self.unit.read(spans, profile.read_function)
