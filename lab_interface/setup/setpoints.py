"""Between P + jQ in kVA, consumption positive, and the quantities that an emulator takes."""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lab_interface.setup.profile import PHASES, Profile


@dataclass(frozen=True)
class SetpointForm:
    """The quantities are in W, var, A, and degrees by which the current lags the voltage."""

    profile: Profile
    is_single_phase: bool = False

    @property
    def ends(self) -> list[str]:
        """What follows a quantity's name, for each channel."""
        return [f"_{phase}" for phase in PHASES] if self.profile.is_per_phase else [""]

    @property
    def names(self) -> list[str]:
        return [kind + end for end in self.ends for kind in self.profile.setpoint_kinds]

    def values_of(self, kva: Sequence[complex]) -> dict[str, float]:
        """No current has no angle: written first, a new one could swing the old current round."""
        values: dict[str, float] = {}
        for end, power in zip(self.ends, kva, strict=True):
            va = self._signed(power) * 1e3
            known = {"p": va.real, "q": va.imag}
            if self.profile.nominal_v:
                known = {"i": abs(va) / self._va_per_a} | ({"angle": self._degrees(va, end)} if va else {})
            values |= {kind + end: known[kind] for kind in self.profile.setpoint_kinds if kind in known}
        return values

    def kva_of(self, values: Mapping[str, float]) -> list[complex]:
        powers = []
        for end in self.ends:
            p, q, i, angle = (values.get(kind + end, 0.0) for kind in ("p", "q", "i", "angle"))
            va = cmath.rect(i * self._va_per_a, math.radians(angle)) if i else complex(p, q)
            powers.append(self._signed(va) / 1e3)
        return powers

    def resolution_kva(self, at_kva: float) -> float:
        """The furthest that two neighbouring setpoints of this size lie apart."""
        va_per_unit = {"p": 1, "q": 1, "i": self._va_per_a, "angle": math.radians(1e3 * at_kva)}
        kinds, points = self.profile.setpoint_kinds, self.profile.points
        steps_va = [
            [points[kind + end].resolution * va_per_unit[kind] for kind in kinds] for end in self.ends
        ]
        return max(math.hypot(*steps) for steps in steps_va) / 1e3

    def encode(self, kva: Sequence[complex]) -> list[dict[int, int]]:
        """The words of each register. Raises OverflowError if one cannot hold its value."""
        return [self.profile.registers[name].encode(value) for name, value in self.values_of(kva).items()]

    def decode(self, words: Mapping[int, int]) -> list[complex]:
        return self.kva_of({name: self.profile.registers[name].decode(words) for name in self.names})

    @property
    def _va_per_a(self) -> float:
        phases = 1 if self.is_single_phase or self.profile.is_per_phase else 3
        return phases * (self.profile.nominal_v or 0.0)

    def _signed(self, power: complex) -> complex:
        return complex(power.real * self.profile.p_sign + 0.0, power.imag * self.profile.q_sign + 0.0)

    def _degrees(self, va: complex, end: str) -> float:
        """From -180 to 180, or a full turn further for a register that has no such values."""
        degrees = math.degrees(cmath.phase(va))
        register = self.profile.registers.get(f"angle{end}")
        turns = (degrees, degrees + 360, degrees - 360)
        return next((turned for turned in turns if register is None or register.fits(turned)), degrees)
