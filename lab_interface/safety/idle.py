"""What the meters show at rest, and whether they are back there."""

import math

import numpy as np
from numpy.typing import NDArray

from lab_interface.records.journal import IdleReadings, Journal
from lab_interface.setup.lab import Lab, power_text


class Idle:
    """Until this run has a level of its own, it goes by the last one's, as an emulator may still be stuck."""

    def __init__(self, lab: Lab, journal: Journal) -> None:
        self._config = lab.config
        self._names = list(lab.config.meters)
        self.kva = np.full((len(self._names), len(lab.suffixes)), complex(np.nan))  # by meter and phase
        self._is_learnt = False
        self._earlier_kva = self.kva.copy()
        if journal.idle is not None or not journal.left_at_zero:
            self._earlier_kva[:] = 0  # what no record explains must be taken for the emulator's
        for name, pairs in (journal.idle or {}).items():
            self._earlier_kva[self._names.index(name)] = [complex(*pair) if pair else 0 for pair in pairs]
        # Once there is cause for alarm, a meter's silence does not end it.
        self._doubted = set(range(len(self._names)) if journal.ended_in_alarm else ())

    def learn(self, kva: NDArray[np.complex128]) -> None:
        self.kva, self._is_learnt = kva, True
        self._doubted.clear()

    def readings(self) -> IdleReadings:
        return {
            name: [None if np.isnan(kva) else (kva.real, kva.imag) for kva in row]
            for name, row in zip(self._names, self.kva, strict=True)
        }

    def objection(self, row: int, kva: NDArray[np.complex128] | None) -> str | None:
        """Why this reading of a meter is not one at rest, if so. `kva` is None if the meter has failed."""
        name = self._names[row]
        if kva is None:
            return f"meter {name} gives no reading to confirm it" if row in self._doubted else None
        change = kva - (self.kva if self._is_learnt else self._earlier_kva)[row]
        other_kva = 0.0 if self._is_learnt else self._config.meters[name].other_load_kva
        # Only a move away from zero counts: the idle reading may hold the tail of an earlier run.
        if not (
            np.minimum(np.abs(change), np.abs(kva) - other_kva) > self._config.limits.tolerance_kva
        ).any():
            self._doubted.discard(row)
            return None
        self._doubted.add(row)
        return (
            f"meter {name} still shows {power_text(np.nansum(change))} over its idle level. If you find that "
            f"another load draws this, set meters.{name}.other_load_kva = "
            f"{math.ceil(10 * np.nanmax(np.abs(kva))) / 10:g} and resume"
        )
