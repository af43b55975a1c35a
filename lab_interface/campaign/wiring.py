"""A small P and Q step on each channel, to find reversed signs and swapped meters before they do harm."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lab_interface.errors import LabError, bullets
from lab_interface.safety.following import average
from lab_interface.safety.rig import Rig
from lab_interface.safety.watch import Sweep
from lab_interface.setup.lab import Lab, Setpoint, power_text
from lab_interface.setup.loadflow import LoadFlow

_SWEEPS = 10
_POWER_TOLERANCE = 0.25  # of the step
_VOLTAGE_SIGMAS = 4.0


def probe_steps(lab: Lab, planned: list[Setpoint]) -> list[Setpoint]:
    """Steps that go no way the plan does not: an inverter that only generates is never asked to consume."""
    steps = []
    for k, alone in enumerate(np.eye(len(lab.channels), dtype=complex)):
        for unit in (1, 1j):
            used = np.array([(setpoint[k] / unit).real for setpoint in planned])
            furthest = used.max() if used.max() >= -used.min() else used.min()
            if furthest:
                steps.append(
                    alone * unit * np.sign(furthest) * min(abs(furthest), lab.config.limits.probe_kva)
                )
    return steps


def check_wiring(rig: Rig, model: LoadFlow, steps: list[Setpoint], idle: list[Sweep]) -> None:
    problems: list[str] = []
    for step in steps:
        rig.ramp_to(step)
        rig.settle()  # if it times out, the diagnosis below says why
        problems += _Response.of(model, step, idle, rig.sample(_SWEEPS)).problems()
        if problems:  # with one thing wrong, no further step is known to be small
            heading = (
                f"The test step with {rig.lab.describe(step)} shows that the config does not fit the bench:"
            )
            raise LabError(bullets(heading, list(dict.fromkeys(problems))))


@dataclass
class _Response:
    """The changes from idle, by meter and phase."""

    lab: Lab
    step: Setpoint
    shown_kva: NDArray[np.complex128]
    expected_kva: NDArray[np.complex128]
    voltage_ratio: float  # shown over expected; NaN if the noise hides it

    @classmethod
    def of(cls, model: LoadFlow, step: Setpoint, idle: list[Sweep], loaded: list[Sweep]) -> "_Response":
        before, after = model.predict(model.lab.zero()), model.predict(step)
        shown_kva = average([sweep.kva for sweep in loaded]) - average([sweep.kva for sweep in idle])
        ratio = _voltage_ratio(np.abs(after.meter_v_pu) - np.abs(before.meter_v_pu), idle, loaded)
        expected_kva = after.meter_kva - before.meter_kva
        if step[~model.lab.takes_q].any():  # a load that takes only P draws what Q it likes
            shown_kva, expected_kva = shown_kva.real.astype(complex), expected_kva.real.astype(complex)
        return cls(model.lab, step, shown_kva, expected_kva, ratio)

    def problems(self) -> list[str]:
        channel = int(np.abs(self.step).argmax())
        emulator, kind = self.lab.channels[channel].emulator, "p" if self.step[channel].real else "q"
        names = list(self.lab.config.meters)
        wrong = [row for row in range(len(names)) if not self._agree(self.shown_kva[row], row)]
        should_see = [row for row in range(len(names)) if not self._agree(0 * self.shown_kva[row], row)]
        opposite = [row for row in should_see if self._agree(-self.shown_kva[row], row)]
        # The voltage is the one witness whose sign no setting can turn. Without it, the meters vote.
        outvoted = np.isnan(self.voltage_ratio) and len(opposite) == len(should_see) > 1
        if self.voltage_ratio < 0 or outvoted:
            return [f"emulator {emulator} does the opposite. Reverse emulators.{emulator}.{kind}_sign."]
        if should_see and not (np.abs(self.shown_kva) > self._tolerance_kva).any():
            return [
                f"no meter sees emulator {emulator} act. Is it switched on, and its profile's gain right?"
            ]
        return [self._diagnosis(row, wrong, kind, is_opposite=row in opposite) for row in wrong]

    def _diagnosis(self, row: int, wrong: list[int], kind: str, *, is_opposite: bool) -> str:
        names, shown = list(self.lab.config.meters), self.shown_kva[row]
        if is_opposite:
            doubt = ", or else the emulator's" if np.isnan(self.voltage_ratio) else ""
            return f"meter {names[row]} shows the opposite. Reverse meters.{names[row]}.{kind}_sign{doubt}."
        for other in wrong:
            if self._agree(shown, other) and self._agree(self.shown_kva[other], row):
                first, second = sorted([names[row], names[other]])
                return (
                    f"meters {first} and {second} are swapped, or the emulators beside them are. "
                    "Check their unit and bus."
                )
        if any(self._agree(np.roll(shown, turn), row) for turn in range(1, len(shown))):
            return f"meter {names[row]} sees it on another phase. Check its wiring and the emulator's phase."
        return (
            f"meter {names[row]} shows {power_text(np.nansum(shown))} instead of "
            f"{power_text(self.expected_kva[row].sum())}. Check its bus and current transformers, "
            "and the gains in the profiles."
        )

    @property
    def _tolerance_kva(self) -> float:
        return _POWER_TOLERANCE * np.abs(self.step[:, None] * self.lab.shares).max()

    def _agree(self, shown_kva: NDArray[np.complex128], row: int) -> bool:
        return not (np.abs(shown_kva - self.expected_kva[row]) > self._tolerance_kva).any()


def _voltage_ratio(expected_pu: NDArray[np.float64], idle: list[Sweep], loaded: list[Sweep]) -> float:
    """Fits only differences between meters, so that a drifting supply cancels."""
    valid = np.isfinite([sweep.v_pu for sweep in idle + loaded]).all(axis=(0, 2))
    if valid.sum() < 2:
        return np.nan
    pattern = expected_pu[valid] - expected_pu[valid].mean(axis=0)
    if np.abs(pattern).max() < 1e-6:
        return np.nan
    before, after = (
        np.array([(sweep.v_pu[valid] * pattern).sum() for sweep in sweeps]) / (pattern**2).sum()
        for sweeps in (idle, loaded)
    )
    ratio = after.mean() - before.mean()
    noise = np.sqrt(before.var(ddof=1) / len(before) + after.var(ddof=1) / len(after))
    return float(ratio) if abs(ratio) > max(_VOLTAGE_SIGMAS * noise, 0.2) else np.nan
