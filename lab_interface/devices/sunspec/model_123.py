"""An inverter with SunSpec's older controls: a cap on what it generates, and Q, both in per cent.

It gives the capped power only while its source has that much. Its reversion timer is no watchdog: when that
runs out, the cap is lifted and the power rises. So the timers are switched off.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lab_interface.devices.link import Unit
from lab_interface.devices.register_emulator import ModbusEmulator
from lab_interface.devices.sunspec.discovery import ABSENT, ABSENT_SIGNED, Models, scale_at, short
from lab_interface.errors import DeviceError
from lab_interface.setup.registers import Register, Words
from lab_interface.setup.setpoints import SetpointForm

# Offsets from a model's ID register.
SETTINGS_ID, SETTINGS_LENGTH = 121, 30
W_MAX, VAR_MAX, W_MAX_SCALE, VAR_MAX_SCALE = 2, 8, 22, 27
MODEL_ID, MODEL_LENGTH = 123, 24
CAP, CAP_TIMERS, CAP_ENABLE, CAP_SCALE = 5, (6, 7), 9, 23
Q_OF_W_MAX, Q_OF_VAR_MAX, Q_TIMERS, Q_MODE, Q_ENABLE, Q_SCALE = 15, 16, (18, 19), 21, 22, 25


class Controls(NamedTuple):
    """What a device implements. `switches` are the words that make it follow, in the order of writing."""

    form: SetpointForm
    switches: dict[int, int]
    timers: list[int]
    full_scale: dict[str, float]  # in W and var


def controls_of(form: SetpointForm, settings: int, model: int, words: Words) -> Controls:
    def rating(point: int, scale: int) -> float:
        is_there = words[settings + point] not in (ABSENT, ABSENT_SIGNED)
        return is_there * words[settings + point] * (scale_at(settings + scale, words) or 0.0)

    w_max, cap_scale = rating(W_MAX, W_MAX_SCALE), scale_at(model + CAP_SCALE, words)
    if not w_max or not cap_scale:
        raise DeviceError("its models 121 and 123 do not implement WMax and a cap on it")
    registers = {"p": Register(address=model + CAP, type="uint16", gain=w_max * cap_scale / 100)}
    switches, timers, full_scale = {model + CAP_ENABLE: 1}, [*CAP_TIMERS], {"p": w_max}
    q_scale = scale_at(model + Q_SCALE, words)
    for mode, point, base in ((1, Q_OF_W_MAX, w_max), (2, Q_OF_VAR_MAX, rating(VAR_MAX, VAR_MAX_SCALE))):
        if q_scale and base and words[model + point] != ABSENT_SIGNED:
            registers["q"] = Register(address=model + point, type="int16", gain=base * q_scale / 100)
            switches |= {model + Q_MODE: mode, model + Q_ENABLE: 1}
            timers += Q_TIMERS
            full_scale["q"] = base
            break
    profile = form.profile.model_copy(update={"kind": "emulator", "registers": registers})
    return Controls(SetpointForm(profile), switches, [model + timer for timer in timers], full_scale)


class Model123Emulator(ModbusEmulator):
    def __init__(self, unit: Unit, form: SetpointForm, watchdog_s: int) -> None:
        super().__init__(unit, form, watchdog_s)
        self._models = Models(unit, self.profile.max_block)

    def identify(self) -> None:
        self._read_models()

    def read_back(self) -> list[complex]:
        controls, words = self._read_models()
        if controls.switches.items() <= words.items():
            return controls.form.decode(words)
        return [complex(math.nan, math.nan)]

    def feed_watchdog(self) -> None:
        pass

    def watchdog_times_s(self) -> list[float]:
        return []

    def _send(self, kva: Sequence[complex]) -> None:
        controls, words = self._read_models()
        if kva[0].imag and "q" not in controls.full_scale:
            raise DeviceError("its model 123 implements no Q setpoint. Give it a plan without Q")
        for name, value in controls.form.values_of(kva).items():
            if abs(value) > (most := controls.full_scale[name]) or (name == "p" and value < 0):
                raise DeviceError(f"its {name.upper()} reaches {most:g}, not {value:g}. Narrow the plan")
        for timer in controls.timers:
            if words[timer] not in (0, ABSENT):
                self._write([{timer: 0}])
        self._write(controls.form.encode(kva))
        for address, word in controls.switches.items():  # some apply a value only as it is enabled
            self._write([{address: word}])

    def _read_models(self) -> tuple[Controls, Words]:
        settings, model = self._models.address_of(SETTINGS_ID), self._models.address_of(MODEL_ID)
        words = {
            **self._models.read(short(settings + at) for at in (W_MAX, VAR_MAX, W_MAX_SCALE, VAR_MAX_SCALE)),
            **self._models.read(short(model + at) for at in range(CAP, Q_SCALE + 1)),
        }
        controls = controls_of(self.form, settings, model, words)
        self.form = controls.form
        return controls, words
