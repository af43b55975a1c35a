"""Simulated SunSpec inverters."""

from lab_interface.bench.emulators import SimulatedEmulator
from lab_interface.clock import Clock
from lab_interface.devices.sunspec import model_123, model_704
from lab_interface.devices.sunspec.discovery import BASES, END_ID, MARKER
from lab_interface.setup.profile import Profile
from lab_interface.setup.registers import Register, Words
from lab_interface.setup.setpoints import SetpointForm

_COMMON_MODEL = (1, 66)
_SCALE_FACTORS = {"p": 1, "q": -1}


def _image(*models: tuple[int, int]) -> tuple[dict[int, int], list[int]]:
    """The words of the common model and of empty ones with these IDs and lengths, and where those are."""
    words, addresses = list(MARKER), []
    for model_id, length in (_COMMON_MODEL, *models):
        addresses.append(BASES[0] + len(words))
        words += [model_id, length, *[0] * length]
    return dict(enumerate([*words, END_ID, 0], BASES[0])), addresses[1:]


def _scale(address: int, exponent: int) -> dict[int, int]:
    return Register(address=address, type="int16").encode(exponent)


class SimulatedModel704(SimulatedEmulator):
    """With one reversion timer for both controls."""

    def __init__(self, profile: Profile, clock: Clock) -> None:
        words, (model,) = _image((model_704.MODEL_ID, model_704.MODEL_LENGTH))
        self._controls = model_704.controls_at(model)
        for name, control in self._controls.items():
            words |= _scale(control.scale_factor, _SCALE_FACTORS[name])
        self._form = model_704.setpoint_form(profile, self._controls, words)
        super().__init__(profile, clock, words)

    def _decode(self, words: Words) -> list[complex]:
        (kva,) = self._form.decode(words)
        p_on, q_on = (model_704.is_following(control, words) for control in self._controls.values())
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
                return model_704.reversion_timer(control).decode(self.words)
        return None


class SimulatedModel123(SimulatedEmulator):
    """Its source always has what the cap allows, and it begins capped at zero."""

    def __init__(self, form: SetpointForm, clock: Clock, rating_kva: float) -> None:
        words, (settings, model) = _image(
            (model_123.SETTINGS_ID, model_123.SETTINGS_LENGTH), (model_123.MODEL_ID, model_123.MODEL_LENGTH)
        )
        exponent = max(0, len(str(round(1e3 * rating_kva))) - 4)
        words[settings + model_123.W_MAX] = round(1e3 * rating_kva / 10**exponent)
        words |= _scale(settings + model_123.W_MAX_SCALE, exponent)
        words |= _scale(model + model_123.CAP_SCALE, -2) | _scale(model + model_123.Q_SCALE, -2)
        self._form = model_123.controls_of(form, settings, model, words).form
        super().__init__(form.profile, clock, words)

    def _decode(self, words: Words) -> list[complex]:
        return self._form.decode(words)

    def _reverted(self) -> dict[int, int]:
        return self.words

    def _restarted_timeout_s(self, written: Words) -> float | None:
        return None
