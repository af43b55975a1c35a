"""An emulator or inverter that takes P and Q through SunSpec model 704."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lab_interface.devices.link import Unit
from lab_interface.devices.register_emulator import ModbusEmulator
from lab_interface.devices.sunspec.discovery import ABSENT, Models, scale_at, short
from lab_interface.errors import DeviceError
from lab_interface.setup.profile import Profile
from lab_interface.setup.registers import Register, Words
from lab_interface.setup.setpoints import SetpointForm

MODEL_ID, MODEL_LENGTH = 704, 65


class Control(NamedTuple):
    """Where the points of one control are, and the mode that means watts or vars."""

    enable: int
    mode: int
    setpoint: int
    reverted_setpoint: int
    reverted_enable: int
    reversion_time: int
    scale_factor: int
    absolute_mode: int


def controls_at(model: int) -> dict[str, Control]:
    """The P and Q controls of a model whose ID register is at the given address."""
    return {
        "p": Control._make([*(model + offset for offset in (22, 23, 24, 26, 30, 31, 55)), 1]),
        "q": Control._make([*(model + offset for offset in (35, 36, 38, 40, 44, 45, 57)), 4]),
    }


def setpoint_form(profile: Profile, controls: dict[str, Control], words: Words) -> SetpointForm:
    """The setpoint registers, at the scale factors found in `words`."""
    registers = {}
    for name, control in controls.items():
        if not (scale := scale_at(control.scale_factor, words)) or words[control.enable] == ABSENT:
            raise DeviceError(f"its model 704 does not implement an absolute {name.upper()} setpoint")
        registers[name] = Register(address=control.setpoint, type="int32", gain=scale)
    return SetpointForm(profile.model_copy(update={"registers": registers}))


def is_following(control: Control, words: Words) -> bool:
    return words[control.enable] == 1 and words[control.mode] == control.absolute_mode


def reversion_timer(control: Control) -> Register:
    return Register(address=control.reversion_time, type="uint32")


class Model704Emulator(ModbusEmulator):
    def __init__(self, unit: Unit, form: SetpointForm, watchdog_s: int) -> None:
        super().__init__(unit, form, watchdog_s)
        self._models = Models(unit, self.profile.max_block)
        self._kva: Sequence[complex] = [0j]

    def identify(self) -> None:
        self._read_model()

    def read_back(self) -> list[complex]:
        words = self._read_model()
        if all(is_following(control, words) for control in self._controls):
            return self.form.decode(words)
        return [complex(math.nan, math.nan)]

    def feed_watchdog(self) -> None:
        """The standard leaves open which write restarts the timer, so this makes both."""
        if self.has_watchdog:
            for control in self._controls:
                self._put(reversion_timer(control), self._watchdog_s)
            self.write(self._kva)

    def watchdog_times_s(self) -> list[float]:
        words = self._read_model()
        return [reversion_timer(control).decode(words) for control in self._controls if self.has_watchdog]

    def _send_zero(self) -> None:
        """Leaves the controls enabled: a disabled inverter goes back to whatever it did before."""
        self._kva = [0j]
        for control in self._controls:
            self._write([{control.setpoint: 0, control.setpoint + 1: 0}])
        self._read_model()
        for control in self._controls:
            self._write([{control.mode: control.absolute_mode}])
            self._write([{control.enable: 1}])
        for control in self._controls if self.has_watchdog else ():
            self._write([{control.reverted_setpoint: 0, control.reverted_setpoint + 1: 0}])
            self._write([{control.reverted_enable: 1}])

    def _send(self, kva: Sequence[complex]) -> None:
        self._read_model()  # some devices change their scale factors as they run
        try:
            self._write(self.form.encode(kva))
        except OverflowError as error:
            raise DeviceError(str(error)) from None
        self._kva = kva

    @property
    def _controls(self) -> list[Control]:
        return list(controls_at(self._models.address_of(MODEL_ID)).values())

    def _read_model(self) -> Words:
        controls = controls_at(self._models.address_of(MODEL_ID))
        words = self._models.read(
            point
            for c in controls.values()
            for point in (
                *map(short, (c.enable, c.mode, c.scale_factor)),
                Register(address=c.setpoint, type="int32"),
                reversion_timer(c),
            )
        )
        self.form = setpoint_form(self.profile, controls, words)
        self.has_watchdog = all(reversion_timer(c).decode(words) != 0xFFFFFFFF for c in controls.values())
        return words
