"""A simulated meter: the plant's state with fixed errors and noise, in the registers of any profile."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from lab_interface.setup.config import Simulation
from lab_interface.setup.profile import PHASES, Profile
from lab_interface.setup.registers import Words

_NOISE_FLOOR_VA = 0.3
_ANGLE_PER_RATIO = 1.8  # class 1 allows 1 % and 1.8 crad
_NAN = bytes.fromhex("7FC00000")


class SimulatedMeter:
    def __init__(
        self,
        profile: Profile,
        nominal_v: float,
        state: Callable[[], tuple[NDArray[np.float64], NDArray[np.complex128]]],
        settings: Simulation,
        rng: np.random.Generator,
    ) -> None:
        self._profile, self._nominal_v, self._state, self._rng = profile, nominal_v, state, rng
        self.read_function: int = profile.read_function
        self._noise = settings.noise_percent / 100
        self._v_gain, self._i_gain = 1 + rng.normal(0, 1, (2, 3)).clip(-3, 3) * settings.accuracy_class / 300
        # A set of current transformers is of one make, so its three err alike.
        ratio, angle = rng.spawn(1)[0].normal(0, 1, 2).clip(-3, 3) * settings.ct_class / 300
        self._ct = (1 + ratio) * np.exp(1j * _ANGLE_PER_RATIO * angle)
        self.words = {address: 0 for block in profile.read_blocks() for address in block}
        self._first_address = min(self.words)
        self._is_blank = True

    def read(self, block: range, fault: str | None) -> Words:
        """The values refresh at the first block of a poll, so that all of its blocks belong together."""
        if self._is_blank or (block.start <= self._first_address + 1 and fault != "stuck"):
            self._refresh()
        if fault in ("overflow", "invalid"):
            return self.words | self._coded(fault)
        return self.words

    def write(self, words: Words) -> bool:
        return False

    def _refresh(self) -> None:
        v_pu, kva = self._state()
        jitter = 1 + self._noise * self._rng.normal(size=(4, 3))
        v = v_pu * self._nominal_v * self._v_gain
        va = kva * 1e3 * self._v_gain * self._i_gain * self._ct + _NOISE_FLOOR_VA * (
            self._rng.normal(size=(3, 2)) @ [1, 1j]
        )
        values = {"f": 50 + 0.01 * self._rng.normal()}
        for kind, phases in zip(
            "vipq", (jitter * [v, np.abs(va) / v, va.real, va.imag]).tolist(), strict=True
        ):
            values |= {f"{kind}_{phase}": value for phase, value in zip(PHASES, phases, strict=True)}
            values[kind] = sum(phases) / (3 if kind == "v" else 1)
        for name, register in self._profile.registers.items():
            self.words |= register.encode(values[name] * self._profile.sign_of(name))
        self._is_blank = False

    def _coded(self, reason: str) -> dict[int, int]:
        """The profile's code for this reason, or NaN, in place of the active powers."""
        code = next((bytes.fromhex(code) for code, why in self._profile.codes.items() if why == reason), _NAN)
        words: dict[int, int] = {}
        for name, register in self._profile.registers.items():
            if name.startswith("p") and 2 * len(register.span) == len(code):
                words |= register.words_of(code)
        return words
