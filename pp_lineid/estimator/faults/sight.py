"""What all other meters say of one: how well its voltage would fit at each node and phase.

Leaving the device's outputs K out of the fit of a step moves the inputs by D M' S^-1[:, K] s, where s is
its surprise. What is left of its voltage after the prediction for another place, and after a regression on
its own powers, which the model may have in the wrong place, is a quadratic form in second moments. So all
places are weighed at once.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array, with_ridge, without
from pp_lineid.estimator.calibration.residuals import Residuals, Statistics
from pp_lineid.estimator.faults.claims import Device
from pp_lineid.estimator.faults.places import Places
from pp_lineid.estimator.model.problem import Problem, Role
from pp_lineid.readings.model import Channel


class Scatter(NamedTuple):
    """By node and by voltage of the device."""

    plain: Array  # the variance that is left
    beside_own_power: Array  # and after the regression on its own powers
    own_drop: Array  # by how much the voltage falls with its own active power, in all


def lasting(series: Array) -> Array:
    """By column: over how many steps its errors count as one, if they decay as from one step to the next."""
    series = series - series.mean(axis=0)
    alike = np.sum(series[1:] * series[:-1], axis=0) / np.maximum(np.sum(series**2, axis=0), 1e-300)
    squared = np.clip(alike, 0, 0.98) ** 2
    return (1 + squared) / (1 - squared)


@dataclass
class Sight:
    places: Places
    channels: list[Channel]  # where the fit has its voltages
    node: int
    is_read: Array  # by step
    surprise: Array  # by step that is read, and voltage
    pull: Array  # by input and voltage: how far its surprise has moved that input
    own: Array  # its powers among the inputs
    own_active: Array  # by voltage: which of `own` is its active power, or -1

    @classmethod
    def of(
        cls,
        device: Device,
        problem: Problem,
        residuals: Residuals,
        found: Statistics,
        scores: Array,
        places: Places,
        beside: Iterable[Device] = (),
    ) -> "Sight | None":
        """The powers of the devices `beside` it may be in the wrong place too."""
        m, position = problem.n_outputs, problem.position_of_label
        outputs = [position[label] for label in device.voltages if label in position]
        powers, others = (
            [position[c] for c in labels if c in position and problem.role[position[c]] == Role.POWER]
            for labels in (device.labels, [c for each in beside if each != device for c in each.labels])
        )
        is_read = np.asarray(residuals.is_read[:, outputs].all(axis=1))
        if len(outputs) < len(device.voltages) or is_read.sum() < thresholds.FEWEST_STEPS_FOR_A_CLAIM + len(
            powers
        ):
            return None
        precision = found.mixing.T @ found.mixing[:, outputs]
        doubt = np.linalg.inv(precision[outputs])
        if doubt.diagonal().max() > thresholds.LARGEST_DOUBT_OF_A_VOLTAGE_PU**2:
            return None
        channels = [problem.channel(output) for output in outputs]
        active = {problem.channel(c).phase: n for n, c in enumerate(powers) if problem.channel(c).kind == "p"}
        powers += others[: is_read.sum() // 10]
        surprise = scores[:, outputs][is_read] @ doubt
        return cls(
            places,
            channels,
            places.grid.node_of_bus[channels[0].element],
            is_read,
            surprise - surprise.mean(axis=0),
            found.variance[m:, None] * precision[m:],
            np.array(powers, int) - m,
            np.array([active.get(channel.phase, active.get("", -1)) for channel in channels]),
        )

    def __post_init__(self) -> None:
        places, surprise = self.places, self.surprise
        is_whole = self.is_read.all()
        self._missing, inputs = (
            places.inputs[~self.is_read],
            places.inputs if is_whole else places.inputs[self.is_read],
        )
        self._mean = -self._missing.sum(axis=0) / len(surprise)
        self._here = np.array([places.rows(channel.phase)[0][self.node] for channel in self.channels])
        read = surprise + inputs @ self._here.T + surprise @ (self._here @ self.pull).T
        self.powers = inputs[:, self.own] + surprise @ self.pull[self.own].T
        series = np.hstack([read, surprise, self.powers])
        series -= series.mean(axis=0)
        self._moments, self._with_inputs = series.T @ series, inputs.T @ series
        own = slice(2 * len(self.channels), None)
        self._own_inverse = np.linalg.inv(with_ridge(self._moments[own, own]))
        self.lasting_steps = float(lasting(without(surprise, self.powers)).mean())
        self._scatters: dict[str, Scatter] = {}

    @property
    def n_steps(self) -> int:
        return len(self.surprise) - len(self.own) - 1

    def scatter(self, phase: str) -> Scatter:
        if phase not in self._scatters:
            self._scatters[phase] = self._scatter(phase)
        return self._scatters[phase]

    def modelled_drop(self, voltage: int) -> float:
        """By how much the model lets that voltage fall with the device's own active power."""
        active = self.own_active[voltage]
        return float(-self._here[voltage, self.own[active]]) if active >= 0 else np.nan

    def log_scatter(self, phases: tuple[str, ...]) -> Array:
        """By node, if the device's voltages were these."""
        return np.sum(
            [np.log(self.scatter(phase).beside_own_power[:, n]) for n, phase in enumerate(phases)], axis=0
        )

    def _scatter(self, phase: str) -> Scatter:
        (rows, squares), d, moments = self.places.rows(phase), len(self.channels), self._moments
        if len(self._missing):
            squares = (
                squares
                - np.sum((rows @ self._missing.T) ** 2, axis=1)
                - len(self.surprise) * (rows @ self._mean) ** 2
            )
        surprise, own = slice(d, 2 * d), slice(2 * d, None)
        moved, cross = rows @ self.pull, rows @ self._with_inputs
        squares = squares + np.sum(
            moved * (2 * cross[:, surprise] + moved @ moments[surprise, surprise]), axis=1
        )
        cross += moved @ moments[surprise]
        plain = moments.diagonal()[:d] - 2 * cross[:, :d] + squares[:, None]
        with_own = moments[:d, own] - cross[:, None, own]
        slopes = with_own @ self._own_inverse
        left = plain - np.sum(slopes * with_own, axis=2)
        drop = np.full(plain.shape, np.nan)
        for n in np.flatnonzero(self.own_active >= 0):
            drop[:, n] = -(slopes[:, n, self.own_active[n]] + rows[:, self.own[self.own_active[n]]])
        floor = thresholds.SURVEY_FLOOR_PU**2
        plain, left = (np.maximum(part, 0) / len(self.surprise) + floor for part in (plain, left))
        return Scatter(plain, left, drop)
