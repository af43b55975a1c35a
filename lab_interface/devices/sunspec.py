"""An emulator or inverter that takes P and Q through SunSpec model 704."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lab_interface.devices.emulator import SetpointMap, verify_timer
from lab_interface.devices.link import Unit
from lab_interface.errors import DeviceError, NoReplyError
from lab_interface.setup.profile import Profile
from lab_interface.setup.registers import Register, Words

BASES = (40000, 0, 50000)
MARKER = [0x5375, 0x6E53]  # "SunS"
MODEL_ID, MODEL_LENGTH, END_ID = 704, 65, 0xFFFF
_USED_WORDS = 59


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


def setpoint_map(profile: Profile, controls: dict[str, Control], words: Words) -> SetpointMap:
    """The setpoint registers, at the scale factors found in `words`."""
    registers = {}
    for name, control in controls.items():
        exponent = Register(address=control.scale_factor, type="int16").decode(words)
        if abs(exponent) > 10 or words[control.enable] == 0xFFFF:
            raise DeviceError(f"its model 704 does not implement an absolute {name.upper()} setpoint")
        registers[name] = Register(address=control.setpoint, type="int32", gain=10.0**exponent)
    return SetpointMap(profile.model_copy(update={"registers": registers}))


def is_following(control: Control, words: Words) -> bool:
    return words[control.enable] == 1 and words[control.mode] == control.absolute_mode


def reversion_timer(control: Control) -> Register:
    return Register(address=control.reversion_time, type="uint32")


class SunSpecEmulator:
    def __init__(self, unit: Unit, profile: Profile, watchdog_s: int) -> None:
        self._unit, self._profile, self._watchdog_s = unit, profile, watchdog_s
        self._model: int | None = None
        self._kva: Sequence[complex] = [0j]
        self.has_watchdog = False
        self.resolution_kva = 0.0

    def identify(self) -> None:
        self._read_model()

    def zero(self) -> None:
        """Leaves the controls enabled: a disabled inverter goes back to whatever it did before."""
        controls = controls_at(self._model_address()).values()
        for control in controls:
            self._unit.write({control.setpoint: 0, control.setpoint + 1: 0})
        self._kva = [0j]
        self._read_model()
        for control in controls:
            self._unit.write({control.mode: control.absolute_mode})
            self._unit.write({control.enable: 1})
        for control in controls if self.has_watchdog else ():
            self._unit.write({control.reverted_setpoint: 0, control.reverted_setpoint + 1: 0})
            self._unit.write({control.reverted_enable: 1})

    def write(self, kva: Sequence[complex]) -> None:
        setpoints, _ = self._read_model()  # some devices change their scale factors as they run
        try:
            self._unit.write(setpoints.encode(kva))
        except OverflowError as error:
            raise DeviceError(str(error)) from None
        self._kva = kva

    def read_back(self) -> list[complex]:
        setpoints, words = self._read_model()
        if all(is_following(control, words) for control in controls_at(self._model_address()).values()):
            return setpoints.decode(words)
        return [complex(math.nan, math.nan)]

    def feed_watchdog(self) -> None:
        """The standard leaves open which write restarts the timer, so this makes both."""
        if self.has_watchdog:
            for control in controls_at(self._model_address()).values():
                self._unit.write(reversion_timer(control).encode(self._watchdog_s))
            self.write(self._kva)

    def verify_watchdog(self) -> None:
        if self.has_watchdog:
            _, words = self._read_model()
            for control in controls_at(self._model_address()).values():
                verify_timer(reversion_timer(control), words, self._watchdog_s)

    def _read_model(self) -> tuple[SetpointMap, Words]:
        model = self._model_address()
        words, controls = self._unit.read([range(model, model + _USED_WORDS)]), controls_at(model)
        setpoints = setpoint_map(self._profile, controls, words)
        self.resolution_kva = setpoints.resolution_kva
        self.has_watchdog = all(reversion_timer(c).decode(words) != 0xFFFFFFFF for c in controls.values())
        return setpoints, words

    def _model_address(self) -> int:
        if self._model is None:
            self._model = self._find_model(self._find_base() + 2)
        return self._model

    def _find_base(self) -> int:
        silences = []
        for base in BASES:
            try:
                if self._read_pair(base) == MARKER:
                    return base
            except NoReplyError as error:
                silences.append(error)
            except DeviceError:
                continue
        if len(silences) == len(BASES):
            raise silences[0]
        raise DeviceError("it has no SunSpec marker at 40000, 0 or 50000")

    def _find_model(self, address: int) -> int:
        seen = []
        while address < 0xFFFF:
            model_id, length = self._read_pair(address)
            if model_id == MODEL_ID:
                return address
            if model_id in (END_ID, 0):
                break
            seen.append(model_id)
            address += 2 + length
        raise DeviceError(f"it has SunSpec models {seen} but not {MODEL_ID}, which sets P and Q")

    def _read_pair(self, address: int) -> list[int]:
        return list(self._unit.read([range(address, address + 2)]).values())
