"""What the meters show at rest, and whether they are back there."""

import math

import numpy as np
from numpy.typing import NDArray

from lab_interface.records.journal import IdleReadings
from lab_interface.setup.lab import Lab, power_text

Powers = NDArray[np.complex128]


class Idle:
    """A stuck emulator looks like another load at its bus.

    So power at rest is put down to other loads only as far as it is declared or on record, until the meter
    has been seen to follow the emulators.
    """

    def __init__(self, lab: Lab, on_record: IdleReadings | None = None) -> None:
        self._config = lab.config
        self._names = list(lab.config.meters)
        self.has_record = on_record is not None
        self.kva = np.full((len(self._names), len(lab.suffixes)), complex(np.nan))  # by meter and phase
        self._recorded_kva = np.zeros_like(self.kva)
        for name, pairs in (on_record or {}).items():
            self._recorded_kva[self._names.index(name)] = [complex(*pair) if pair else 0 for pair in pairs]
        self._is_believed = np.zeros(len(self._names), bool)

    def note(self, kva: Powers) -> None:
        """A reading of every meter while the emulators are driven."""
        self._is_believed |= (np.abs(kva - self.kva) > self._config.limits.tolerance_kva).any(axis=1)

    def believe(self) -> None:
        self._is_believed[:] = True

    def readings(self) -> IdleReadings:
        return {
            name: [None if np.isnan(kva) else (kva.real, kva.imag) for kva in row]
            for name, row in zip(self._names, self.kva, strict=True)
        }

    def excess_kva(self, meter: str, kva: Powers, *, others_may_change: bool = False) -> NDArray[np.float64]:
        """By phase, how much of a reading the other loads do not explain."""
        row = self._names.index(meter)
        change, other_kva = np.abs(kva - self._level(row)), self._config.meters[meter].other_load_kva
        if self._is_believed[row] and not others_may_change:
            return change
        return np.maximum(np.minimum(change, np.abs(kva) - other_kva), 0)

    def objection(self, meter: str, kva: Powers) -> str:
        change = np.nansum(kva - self._level(self._names.index(meter)))
        return (
            f"meter {meter} still shows {power_text(change)} over its idle level. If you find that "
            f"another load draws this, set meters.{meter}.other_load_kva = "
            f"{math.ceil(10 * np.nanmax(np.abs(kva))) / 10:g} and resume"
        )

    def _level(self, row: int) -> Powers:
        return np.nan_to_num(self.kva[row]) if self._is_believed[row] else self._recorded_kva[row]
