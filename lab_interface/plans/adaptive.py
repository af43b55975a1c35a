"""Choosing each next setpoint for what it will tell about the lines.

The voltages are taken as linear in the lines' relative errors. That is coarse beside the estimator,
but it is instant, and it only has to rank setpoints and say when to stop.
"""

import logging
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lab_interface.errors import ConfigError
from lab_interface.plans.grid import grid_for
from lab_interface.plans.limits import violation
from lab_interface.records.journal import Point
from lab_interface.setup.config import AdaptivePlanConfig
from lab_interface.setup.lab import Setpoint
from lab_interface.setup.loadflow import Flow, LoadFlow

Array = NDArray[np.float64]
log = logging.getLogger(__name__)

_RECORD_STD = 0.3
_FIRST_NOISE_PU = 1e-4  # until the meters have shown their own
_FEWEST_SETPOINTS = 10  # the estimator keeps some out of its fit, to test it
_TEST_LOAD_KW = 0.1


class AdaptivePlan:
    """Greedily lowers the summed relative variance of every R and X that the meters can see."""

    def __init__(self, model: LoadFlow, config: AdaptivePlanConfig) -> None:
        self._config, self._model = config, model
        grid = grid_for(model.lab, config)
        self.setpoints = [setpoint for setpoint in grid if not violation(model, setpoint)]
        if not np.any(self.setpoints):
            raise ConfigError("plan: no setpoint of the grid but zero lies within the ratings and limits.")
        flows = [model.predict(setpoint) for setpoint in self.setpoints]
        self._predicted_pu = np.abs([flow.meter_v_pu for flow in flows])
        by_lines = _sensitivities(model, flows)
        self._n_line_errors = by_lines.shape[-1]
        if not self._n_line_errors:
            raise ConfigError("plan: no line that the emulators load lies between two meters. Add a meter.")
        # Each voltage input's fixed error is an unknown too.
        inputs = self._predicted_pu[0].size
        by_meters = self._predicted_pu[..., None] * np.eye(inputs).reshape(*by_lines.shape[1:3], inputs)
        self._jacobians = np.concatenate([by_lines, by_meters], axis=-1)
        class_std = [meter.accuracy_class / 300 for meter in model.lab.config.meters.values()]
        stds = [*[_RECORD_STD] * self._n_line_errors, *np.repeat(class_std, by_lines.shape[2])]
        self._prior = np.diag(np.array(stds) ** -2.0)

    def next_after(self, points: Sequence[Point]) -> Setpoint | None:
        information, gains, size = self._knowledge(points)
        reached_percent = self._worst_percent(information, size)
        if self._is_done(len(points), reached_percent):
            if reached_percent > self._config.precision_percent:
                log.warning(
                    "The plan stops at max_setpoints with a precision of %.2g %%, short of the wanted %g %%.",
                    reached_percent,
                    self._config.precision_percent,
                )
            return None
        return self.setpoints[self._best(information, gains, size)]

    def length_after(self, points: Sequence[Point]) -> int:
        information, gains, size = self._knowledge(points)
        count = len(points)
        while not self._is_done(count, self._worst_percent(information, size)):
            information, count = information + gains[self._best(information, gains, size)], count + 1
        return count

    def _is_done(self, count: int, reached_percent: float) -> bool:
        sharp = count >= _FEWEST_SETPOINTS and reached_percent <= self._config.precision_percent
        return sharp or count >= self._config.max_setpoints

    def _best(self, information: Array, gains: Array, size: Array) -> int:
        return int(self._relative_variances(information + gains, size).sum(axis=-1).argmin())

    def _worst_percent(self, information: Array, size: Array) -> float:
        return 100 * math.sqrt(self._relative_variances(information, size).max())

    def _relative_variances(self, information: Array, size: Array) -> Array:
        return np.diagonal(np.linalg.inv(information), axis1=-2, axis2=-1)[..., : len(size)] / size**2

    def _knowledge(self, points: Sequence[Point]) -> tuple[Array, Array, Array]:
        """The information so far, what each setpoint would add, and each impedance over its record."""
        information, pull = self._prior.copy(), np.zeros(len(self._prior))
        noises = []
        for point in points:
            k = int(np.abs(np.array(self.setpoints) - point.kva()).sum(axis=1).argmin())
            measured_pu, noise_pu = self._voltages(point)
            whitened = _whitened(self._jacobians[k], noise_pu)
            residual = np.nan_to_num(measured_pu - self._predicted_pu[k])[..., None]
            information += whitened.T @ whitened
            pull += whitened.T @ _whitened(residual, noise_pu)[:, 0]
            noises.append(noise_pu)
        typical = (
            np.median(noises, axis=0) if noises else np.full_like(self._predicted_pu[0], _FIRST_NOISE_PU)
        )
        candidates = _whitened(self._jacobians, typical)
        size = np.maximum(1 + np.linalg.solve(information, pull)[: self._n_line_errors], 0.1)
        return information, candidates.swapaxes(1, 2) @ candidates, size

    def _voltages(self, point: Point) -> tuple[Array, Array]:
        """Means and standard errors in pu. A gap is a reading that carries no weight."""
        values = np.full((2, *self._predicted_pu.shape[1:]), np.nan)
        for row, (name, site) in enumerate(self._model.network.meters.items()):
            for column, suffix in enumerate(self._model.lab.suffixes):
                if mean := point.readings[name].get(f"v{suffix}"):
                    values[:, row, column] = mean.value / site.nominal_v, mean.standard_error / site.nominal_v
        return values[0], np.nan_to_num(np.maximum(values[1], 1e-6), nan=1e3)


def _whitened(by_meter_and_phase: Array, noise_pu: Array) -> Array:
    """Weighted rows, less what an unknown supply voltage would explain."""
    weights = noise_pu[..., None] ** -2.0
    common = (weights * by_meter_and_phase).sum(axis=-3, keepdims=True) / weights.sum(axis=0)
    rows = np.sqrt(weights) * (by_meter_and_phase - common)
    return rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])


def _sensitivities(model: LoadFlow, flows: list[Flow]) -> Array:
    """The change of each voltage in pu, by setpoint, meter and phase, per relative error of each R and X.

    By reciprocity, a line's extra drop reaches a meter in the share in which it carries a load at that meter.
    """
    line, sites = model.network.net.line, model.network.meters.values()
    buses = [*(site.bus for site in sites), *model.network.emulator_buses.values()]
    shares = {bus: _line_shares(model, bus) for bus in set(buses)}
    reach = np.array([shares[site.bus] / site.nominal_v for site in sites])
    v_pu = np.array([flow.meter_v_pu for flow in flows])
    line_a = np.array([flow.line_a for flow in flows])
    currents = {"": line_a}
    if model.lab.per_phase:
        zero_a = np.broadcast_to(line_a.mean(axis=-1, keepdims=True), line_a.shape)
        currents = {"": line_a - zero_a, "0": zero_a}
    # Lines that carry the same shares are in series, and can only be seen together.
    pattern = np.abs(list(shares.values())).round(1)
    section = np.unique(pattern, axis=1, return_inverse=True)[1].ravel()
    members = np.equal.outer(section, np.unique(section))
    columns = []
    for sequence, current_a in currents.items():
        for name, unit in (("r", 1), ("x", 1j)):
            ohm = (line[f"{name}{sequence}_ohm_per_km"] * line.length_km / line.parallel).to_numpy(float)
            drop = np.einsum("ml,clk,ls->cmks", reach * unit * ohm, current_a, members, optimize=True)
            columns.append(-(drop * (v_pu.conj() / np.abs(v_pu))[..., None]).real)
    sensitivities = np.concatenate(columns, axis=-1)
    between_meters = np.ptp(sensitivities, axis=1).max(axis=(0, 1))
    return sensitivities[..., between_meters > 1e-5 + 0.1 * np.abs(sensitivities).max(axis=(0, 1, 2))]


def _line_shares(model: LoadFlow, bus: int) -> NDArray[np.complex128]:
    """The part of a load's current at this bus that each line carries."""
    idle, loaded = model.predict(model.lab.zero()), model.with_load_at(bus, _TEST_LOAD_KW)
    load_a = _TEST_LOAD_KW / math.sqrt(3) / model.network.net.bus.vn_kv[bus]
    row = model.network.net.bus.index.get_loc(bus)
    return (loaded.line_a - idle.line_a)[:, 0] / np.conj(load_a / loaded.bus_v_pu[row, 0])
