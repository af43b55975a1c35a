"""Finds meters whose readings belong elsewhere: to another phase, another time, or another feeder."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pp_lineid.arrays import PHASES, Array
from pp_lineid.estimator.calibration.noise import noise_ratios, stands_out, voltage_misfit
from pp_lineid.estimator.model.problem import Problem, Role
from pp_lineid.readings.clocks import ENOUGH_STEPS, longest_shift_steps, move_earlier, rows_later
from pp_lineid.readings.model import Channel, Readings

if TYPE_CHECKING:
    from pp_lineid.estimator.calibration.loop import Fit

EVIDENCE = 15.0  # log-likelihood by which another phase or time must fit better
FOREIGN_RATIO = 9.0  # of variances, above which a meter's voltage is not this feeder's


class Repair(NamedTuple):
    """Changes by column of the readings."""

    reverse: tuple[int, ...] = ()
    shift_steps: tuple[
        tuple[int, int], ...
    ] = ()  # the reading stamped this many steps later is the right one
    phase: tuple[tuple[int, str], ...] = ()
    drop: tuple[int, ...] = ()

    def applied_to(self, readings: Readings) -> Readings:
        """Columns keep their places; a dropped one is all gaps."""
        value, std, channels = readings.value.copy(), readings.std.copy(), list(readings.channels)
        value[:, self.reverse] *= -1
        value[:, self.drop] = np.nan
        for column, steps in self.shift_steps:
            move_earlier(value, std, [column], rows_later(readings.time, steps))
        for column, phase in self.phase:
            channels[column] = channels[column]._replace(phase=phase)
        return replace(readings, channels=tuple(channels), value=value, std=std)


def reversal(problem: Problem, channels: Array) -> Repair:
    return Repair(reverse=tuple(problem.column[channels].tolist()))


def find_wrong_phases(fit: "Fit") -> Repair | None:
    """Ask of each single-phase meter that fits badly whether another phase would fit it better."""
    if fit.problem.circuit.k == 1:
        return None
    # With many meters on wrong phases all fit badly, so the measure is the stated noise.
    suspects = _badly_fitting(fit, 1.0, or_weighted_down=True)
    evidence = _Evidence(fit)
    moves = [move for output in suspects for move in evidence.other_phase(output)]
    return Repair(phase=tuple(moves)) if moves else None


def _badly_fitting(fit: "Fit", usual: float, or_weighted_down: bool = False) -> Array:
    is_voltage = fit.problem.has_role(Role.VOLTAGE)
    if is_voltage.sum() < 3 or len(fit.problem.value) < 16:
        return np.zeros(0, int)
    is_bad = stands_out(fit.sums, usual, 1.15) | (or_weighted_down & (fit.states.noise_scale > 1.5))
    return np.flatnonzero(is_voltage & is_bad)


def find_misplaced_meters(fit: "Fit") -> Repair | None:
    """Look at each voltage that fits worse than the others, and ask whether it would fit somewhere else."""
    if repair := find_wrong_phases(fit):
        return repair
    ratio, usual, evidence = noise_ratios(fit.sums), voltage_misfit(fit.states, fit.sums), _Evidence(fit)
    suspects = _badly_fitting(fit, usual)
    suspects = suspects[ratio[suspects] > 0.3 * ratio[suspects].max(initial=0.0)]
    if shifts := dict(shift for output in suspects for shift in evidence.other_time(output, usual)):
        return Repair(shift_steps=tuple(shifts.items()))
    if len(suspects) and ratio[worst := suspects[ratio[suspects].argmax()]] > FOREIGN_RATIO * usual:
        return Repair(drop=tuple(evidence.columns_at(worst))) if evidence.is_foreign(worst, usual) else None
    return None


class _Evidence:
    def __init__(self, fit: "Fit") -> None:
        self.fit, self.problem, self.readings = fit, fit.problem, fit.problem.readings
        self.later: dict[int, Array] = {}

    def columns_at(self, output: int) -> list[int]:
        """All that the device behind a voltage reads: at its bus, and on the customers there."""
        bus = self.problem.channel(output).element
        customers = {c[:2] for c in self.problem.circuit.grid.customers if c.bus == bus}
        return [
            column
            for meter, columns in self.readings.columns_of_meter.items()
            if meter[:2] == ("bus", bus) or meter[:2] in customers
            for column in columns
        ]

    def _series(self, output: int) -> tuple[Array, Array, Array]:
        """The voltage as read, as the other meters predict it, and the meter's own powers."""
        read = self.readings.value[:, self.problem.column[output]]
        powers = [c for c in self.columns_at(output) if self.readings.channels[c].kind in ("p", "q")]
        return read, read - self.fit.sums.surprise[:, output], self.readings.value[:, powers]

    def other_phase(self, output: int) -> list[tuple[int, str]]:
        channel, columns = self.problem.channel(output), self.columns_at(output)
        if not channel.phase:
            return []
        if {self.readings.channels[column].phase for column in columns} - {""} != {channel.phase}:
            return []
        read, predicted, powers = self._series(output)
        voltages = self._phase_voltages(channel)
        own = PHASES.index(channel.phase)
        # The meter's own power is on the recorded phase in the model, so it is regressed out of each.
        scatter = [_scatter(read - predicted - voltages[:, n] + voltages[:, own], powers) for n in range(3)]
        best = int(np.argmin([variance for variance, _ in scatter]))
        if not _fits_better(scatter[best], scatter[own]):
            return []
        return [(column, PHASES[best]) for column in columns if self.readings.channels[column].phase]

    def _phase_voltages(self, channel: Channel) -> Array:
        circuit = self.problem.circuit
        first = 3 * circuit.node[circuit.grid.node_of_bus[channel.element]]
        return np.abs(self.fit.states.sources @ self.fit.sums.network.unknown_per_source[first : first + 3].T)

    def other_time(self, output: int, usual_ratio: float) -> list[tuple[int, int]]:
        read, predicted, powers = self._series(output)
        time = self.readings.time
        longest, steps = longest_shift_steps(time), slice(ENOUGH_STEPS)
        scatter = {}
        for shift in range(-longest, longest + 1):
            if shift not in self.later:
                self.later[shift] = rows_later(time, shift)[steps]
            rows = self.later[shift]
            misfit = np.where(rows >= 0, read[rows], np.nan) - predicted[steps]
            scatter[shift] = _scatter(misfit, np.hstack([powers[steps], powers[rows]]))
        best = min(scatter, key=lambda shift: scatter[shift][0])
        # Any smooth misfit shrinks a little under some shift. A clock's loses most of its excess.
        halfway = (scatter[0][0] + self._expected_variance(output, usual_ratio)) / 2
        if scatter[best][0] > halfway or not _fits_better(scatter[best], scatter[0]):
            return []
        return [(column, best) for column in self.columns_at(output)]

    def _expected_variance(self, output: int, usual_ratio: float) -> float:
        return usual_ratio * self.fit.sums.count[output] / self.fit.sums.leverage[output]

    def is_foreign(self, output: int, usual_ratio: float) -> bool:
        """A noisy meter scatters by step. A foreign one wanders, and its own load cannot explain that."""
        read, predicted, powers = self._series(output)
        misfit = read - predicted
        expected = self._expected_variance(output, usual_ratio)
        total, fast = _scatter(misfit, powers)[0], _scatter(np.diff(misfit), np.diff(powers, axis=0))[0] / 2
        follows = _scatter(misfit, np.column_stack([powers, predicted]))[0] > 0.7 * total
        return bool(total > FOREIGN_RATIO * expected and (fast < 0.6 * total or not follows))


def _scatter(series: Array, regressors: Array) -> tuple[float, int]:
    """The variance that a constant and the regressors leave, and the steps that it rests on."""
    usable = np.isfinite(series + regressors.sum(axis=1))
    n = int(usable.sum())
    if n < 12 + regressors.shape[1]:
        return np.inf, n
    y, x = series[usable] - series[usable].mean(), regressors[usable] - regressors[usable].mean(axis=0)
    if x.shape[1]:
        y = y - x @ np.linalg.lstsq(x.T @ x, x.T @ y, rcond=1e-10)[0]
    return float(y @ y) / (n - 1 - x.shape[1]) + 1e-30, n


def _fits_better(other: tuple[float, int], own: tuple[float, int]) -> bool:
    return bool(own[0] > 1.05 * other[0] and other[1] / 2 * np.log(own[0] / other[0]) > EVIDENCE)
