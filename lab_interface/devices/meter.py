"""Reading a meter."""

import math
from dataclasses import dataclass

from lab_interface.devices.link import Unit
from lab_interface.setup.profile import PHASES, Profile


@dataclass(frozen=True)
class Sample:
    """One reading in V, A, W, var and Hz, consumption positive. `gaps` says why a value is missing."""

    values: dict[str, float]
    gaps: dict[str, str]

    def with_totals(self) -> "Sample":
        """Adds the totals that the meter lacks. `v` is always our own mean of the phases."""
        values, gaps = dict(self.values), dict(self.gaps)
        values.pop("v", None)
        gaps.pop("v", None)
        for kind, divisor in (("v", 3), ("p", 1), ("q", 1)):
            if kind in values or kind in gaps:
                continue
            parts = [f"{kind}_{phase}" for phase in PHASES]
            if reasons := [gaps[part] for part in parts if part in gaps]:
                gaps[kind] = reasons[0]
            elif all(part in values for part in parts):
                values[kind] = sum(values[part] for part in parts) / divisor
        return Sample(values, gaps)


class Meter:
    def __init__(self, unit: Unit, profile: Profile) -> None:
        self.unit, self.profile = unit, profile
        self._blocks = profile.read_blocks()
        self._reasons = {bytes.fromhex(code): reason for code, reason in profile.codes.items()}

    def read(self) -> Sample:
        words = self.unit.read(self._blocks, self.profile.read_function)
        sample = Sample({}, {})
        for name, register in self.profile.registers.items():
            bits = register.bits(words)
            value = register.value_of(bits)
            if bits in self._reasons or not math.isfinite(value):
                sample.gaps[name] = self._reasons.get(bits, "not a number")
            else:
                sample.values[name] = value * self.profile.sign_of(name)
        return sample
