"""Whether the meters show what the emulators were asked for."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lab_interface.errors import LabError
from lab_interface.safety.idle import Idle
from lab_interface.safety.watch import Sweep
from lab_interface.setup.lab import Lab, Setpoint, power_text
from lab_interface.setup.sites import Sites

_FOLLOWING_SHARE = 0.05  # of the setpoint, on top of limits.tolerance_kva
_SETTLED_SHARE, _SETTLED_PU = 0.01, 0.005


class Following:
    def __init__(self, lab: Lab, sites: Sites, idle: Idle) -> None:
        self._shares, self._idle, self._names = lab.shares, idle, list(sites.meters)
        self._tolerance_kva = lab.config.limits.tolerance_kva
        emulators = [channel.emulator for channel in lab.channels]
        # Which meters see each channel's power directly.
        self.sees = np.array([[name in sites.own_meters(e) for e in emulators] for name in self._names])
        self._is_beside_emulator = self.sees.any(axis=1, keepdims=True)
        self._q_is_free = (self.sees & ~lab.takes_q).any(axis=1, keepdims=True)
        ratings = [lab.config.emulators[e].rating_kva / len(lab.channels_of(e)) for e in emulators]
        self._rated_kva = self.sees @ (np.array(ratings)[:, None] * lab.shares)
        # A set current draws power in step with the voltage.
        set_at_v = np.array([lab.profiles[e].nominal_v or np.nan for e in emulators])
        self._per_pu = np.array([site.nominal_v for site in sites.meters.values()])[:, None] / set_at_v

    def trip_above_rating(self, sweep: Sweep) -> None:
        """A wrong gain or word order can make a small setpoint a large one that still reads back right."""
        shown = np.abs(sweep.kva - self._idle.kva)
        allowed = self._tolerance_kva + (1 + _FOLLOWING_SHARE) * self._rated_kva
        for row, column in np.argwhere((shown > allowed) & (self._rated_kva > 0)):
            raise LabError(
                f"Tripped: meter {self._names[row]} shows {shown[row, column]:.3g} kVA, above the "
                "rating of the emulator beside it. Check the gain and word order in the emulator's profile."
            )

    def deviation(self, sweep: Sweep, setpoint: Setpoint) -> str | None:
        scale = np.nan_to_num(self._per_pu[..., None] * sweep.v_pu[:, None], nan=1.0)
        wanted = (self.sees[..., None] * scale * setpoint[:, None] * self._shares).sum(axis=1)
        shown = sweep.kva - self._idle.kva
        error = np.abs(np.where(self._q_is_free, (shown - wanted).real, shown - wanted))
        allowed = self._tolerance_kva + _FOLLOWING_SHARE * np.abs(wanted)
        for row, column in np.argwhere((error > allowed) & self._is_beside_emulator):
            return (
                f"meter {self._names[row]} shows {power_text(shown[row, column])} "
                f"instead of {power_text(wanted[row, column])}"
            )
        return None

    def movement(self, recent: list[Sweep]) -> str | None:
        halves = recent[: len(recent) // 2], recent[len(recent) // 2 :]
        kva_then, kva_now = (average([sweep.kva for sweep in half]) for half in halves)
        v_then, v_now = (average([sweep.v_pu for sweep in half]) for half in halves)
        allowed_kva = self._tolerance_kva / 10 + _SETTLED_SHARE * np.abs(kva_now)
        moving = (np.abs(kva_now - kva_then) > allowed_kva) | (np.abs(v_now - v_then) > _SETTLED_PU)
        for row, _ in np.argwhere(moving):
            return f"meter {self._names[row]} keeps moving; if that is noise, raise timing.settle_s"
        return None


def average(arrays: Sequence[NDArray]) -> NDArray:
    """The mean of what is there, and NaN where nothing is."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmean(arrays, axis=0)
