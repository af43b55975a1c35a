"""A rough fit of one explanation, and the linear picture of its residuals in which hypotheses are ranked.

All evidence is on one scale: the log-likelihood of the readings, with every channel's variance fitted to the
explanation at hand, times the share of the steps that count as independent. That share allows for errors
that last from step to step, and is capped since no model is exact: enough steps would prove any detail of it
wrong.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.calibrate import Settings, calibrate_roughly
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.calibration.gains import learn_gain_prior
from pp_lineid.estimator.calibration.noise import learn_scales
from pp_lineid.estimator.calibration.residuals import Residuals, Statistics
from pp_lineid.estimator.faults.claims import (
    Candidate,
    Case,
    Claim,
    Device,
    Explanation,
    applied,
    find_devices,
)
from pp_lineid.estimator.faults.places import Places
from pp_lineid.estimator.faults.sight import Sight, lasting
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.model.unknowns import Model
from pp_lineid.estimator.solver.posterior import Prior, cholesky, most_probable, scaled_hessian
from pp_lineid.estimator.solver.steps import is_reserved

Hypothesis = Callable[["Survey"], Iterable[Candidate]]
MOST_CELLS, FEWEST_STEPS, STRETCHES = 400_000, 700, 16  # of a sample: steps × channels


@dataclass(frozen=True)
class Inquiry:
    """What all surveys of one search share."""

    recorded: Case
    build: Callable[[Case], Model]
    settings: Settings
    may_choose_params: bool = False
    _timed: dict[frozenset[Claim], Case] = field(default_factory=dict, init=False)

    @cached_property
    def devices(self) -> list[Device]:
        return find_devices(self.recorded)

    def case(self, explanation: Explanation, last_stage: int = Claim.ADDITION) -> Case:
        timing = frozenset(claim for claim in explanation.values() if claim.stage == Claim.TIME)
        if timing not in self._timed:  # it takes long, and seldom changes
            self._timed[timing] = applied(self.recorded, explanation, range(Claim.TIME + 1))
        return applied(self._timed[timing], explanation, range(Claim.METER, last_stage + 1))

    def at_steps(self, steps: Array | slice) -> "Inquiry":
        return replace(self, recorded=at_steps(self.recorded, steps))


def at_steps(case: Case, steps: Array | slice) -> Case:
    return replace(case, readings=case.readings.at_steps(steps).without_empty_channels())


class Survey:
    def __init__(
        self, inquiry: Inquiry, explanation: Explanation, is_blind: bool, earlier: Fit | None = None
    ) -> None:
        """A blind survey keeps off the reserved steps. That of a long period always does."""
        self.inquiry, self.explanation, self.case = inquiry, explanation, inquiry.case(explanation)
        n_steps, n_channels = self.case.readings.value.shape
        most = max(FEWEST_STEPS, MOST_CELLS // n_channels)
        self.is_blind = is_blind or n_steps > most
        steps = (
            _stretches(np.flatnonzero(~is_reserved(n_steps)), most) if self.is_blind else np.arange(n_steps)
        )
        self.sample = at_steps(self.case, steps)
        self.fit = calibrate_roughly(inquiry.build(self.sample), inquiry.settings, earlier)
        self.problem = self.fit.problem
        self.residuals = Residuals(self.fit.noise, self.fit.states, self.fit.sums)
        self.steps = steps[self.residuals.steps]  # in `case.readings`
        self._sights: dict[Device, Sight | None] = {}
        self._offers: dict[Hypothesis, list[Candidate]] = {}

    def offers(self, hypothesis: Hypothesis) -> list[Candidate]:
        """The most promising first."""
        if hypothesis not in self._offers:
            self._offers[hypothesis] = sorted(hypothesis(self), key=lambda each: -each.log_odds)
        return self._offers[hypothesis]

    def whole_model(self) -> Model:
        """Of this explanation, on all steps."""
        case = replace(self.case, grid=replace(self.case.grid, tentative_buses=frozenset()))
        return self.inquiry.build(at_steps(case, slice(None))) if self.is_blind else self.fit.model

    @cached_property
    def floor(self) -> Array:
        return thresholds.SURVEY_FLOOR_PU**2 * self.problem.has_role(Role.VOLTAGE, Role.ANGLE)

    @cached_property
    def statistics(self) -> Statistics:
        """With each meter's own variance, so that one that fits badly does not hide the others."""
        noise, m = self.fit.noise, self.problem.n_outputs
        moved = np.append(np.zeros(m), self.fit.states.inputs.var(axis=0)) + self.problem.least_noise_pu**2
        noise = replace(noise, free_variance=np.where(noise.is_moving, moved, noise.free_variance))
        return learn_scales(self.residuals, noise, 0.0, self.floor)[1]

    @cached_property
    def scores(self) -> Array:
        """By step and channel."""
        mixing = self.statistics.mixing
        return self.residuals.misfit @ (mixing[:, : self.problem.n_outputs].T @ mixing)

    @cached_property
    def surprise(self) -> Array:
        """By step and voltage: the reading less what all others predict for it. Zero at a gap."""
        return (self.scores[:, self.voltages] / self.statistics.leverage[self.voltages]) * self.is_read

    @cached_property
    def voltages(self) -> Array:
        return np.flatnonzero(self.problem.role == Role.VOLTAGE)

    @property
    def is_read(self) -> Array:
        return self.residuals.is_read[:, self.voltages]

    @cached_property
    def drop(self) -> Array:
        """By step and voltage: what the powers do to it."""
        is_power = self.problem.is_power
        return self.residuals.inputs[:, is_power] @ self.fit.sums.to_inputs[self.voltages][:, is_power].T

    @cached_property
    def places(self) -> Places:
        inputs = self.residuals.inputs - (self.scores * self.statistics.variance)[:, self.problem.n_outputs :]
        return Places(self.fit, inputs)

    def sight(self, device: Device) -> Sight | None:
        """None if the device has too few readings here, or if no other meter can tell its voltage."""
        if device not in self._sights:
            self._sights[device] = self.sight_beside(device, ())
        return self._sights[device]

    def sight_beside(self, device: Device, others: Iterable[Device]) -> Sight | None:
        return Sight.of(
            device, self.problem, self.residuals, self.statistics, self.scores, self.places, others
        )

    def independent(self, n_steps: float, lasting_steps: float) -> float:
        """How many of the steps count, if an error lasts for so many."""
        guesswork = int(self.problem.is_expected.any()) + (
            self.problem.guessed_share > thresholds.MOSTLY_GUESSED
        )
        lasting_steps = max(lasting_steps, self.fit.noise.overdispersion)
        return 1 / (lasting_steps / max(n_steps, 1e-9) + 1 / thresholds.MOST_INDEPENDENT_STEPS[guesswork])

    @cached_property
    def weight(self) -> float:
        """Of one step."""
        return self.independent(len(self.steps), float(np.median(lasting(self.surprise)))) / len(self.steps)

    @cached_property
    def cost(self) -> float:
        """Minus the log-likelihood of the sample, with the lines and fixed errors integrated out."""
        return self._cost(self.fit.prior, self.fit.x)

    @cached_property
    def cost_with_levels(self) -> float:
        """With the spread of the fixed errors learnt, so that the mean voltages count too."""
        fit = self.fit
        prior = fit.prior.with_std(
            fit.model.blocks.gains, learn_gain_prior(fit.model, fit.quadratic, fit.prior).std
        )
        return self._cost(prior, most_probable(fit.quadratic, prior, fit.x, fit.model.limits))

    def _cost(self, prior: Prior, x: Array) -> float:
        fit, found, free = self.fit, self.statistics, np.flatnonzero(prior.std > 0)
        hessian = scaled_hessian(fit.sums.quadratic.normal[np.ix_(free, free)], prior.scale(x)[free])
        occam = float(np.log(cholesky(hessian).diagonal()).sum()) if len(free) else 0.0
        n_unsolved = np.count_nonzero(~fit.sums.is_solved)
        n_lost = np.count_nonzero(fit.states.outlier) + self.problem.n_outputs * n_unsolved
        of_steps = len(self.problem.value) * (found.chi_square + found.log_determinant) / 2
        of_steps += fit.quadratic.change(x) * fit.noise.overdispersion * fit.objective.caution
        return of_steps + n_lost * thresholds.OUTLIER_SIGMAS**2 / 2 + prior.cost(x) + occam

    def evidence_over(self, other: "Survey", with_levels: bool = False) -> float:
        gain = other.cost_with_levels - self.cost_with_levels if with_levels else other.cost - self.cost
        return gain * (self.weight if gain > 0 else other.weight)

    @cached_property
    def share_that_follows_the_load(self) -> Array:
        """By voltage: how much of its surprise a free regression on all powers explains, beyond chance."""
        powers = self.residuals.inputs[:, self.problem.is_power]
        powers = powers - powers.mean(axis=0)
        strengths, directions = np.linalg.eigh(powers.T @ powers)
        kept = np.flatnonzero(strengths > 1e-10 * strengths[-1])[-(len(powers) // 3 or 1) :]
        surprise = self.surprise - self.surprise.mean(axis=0)
        explained = np.sum(
            (surprise.T @ powers @ (directions[:, kept] / np.sqrt(strengths[kept]))) ** 2, axis=1
        )
        whole = np.sum(surprise**2, axis=0) + len(powers) * thresholds.SURVEY_FLOOR_PU**2
        by_chance = (len(kept) + 3 * np.sqrt(2 * len(kept))) / len(powers)
        return np.maximum(explained / whole - by_chance, 0) / max(1 - by_chance, 0.1)


def _stretches(steps: Array, most: int) -> Array:
    """Spread over the period, yet unbroken for long enough to show what lags."""
    if len(steps) <= most:
        return steps
    return np.concatenate([part[: most // STRETCHES] for part in np.array_split(steps, STRETCHES)])
