"""Solves, learns the noise and the priors from that solution, and solves again, until nothing moves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.caution import cautious
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.calibration.gains import GainPrior, learn_gain_prior, loose_gain_prior
from pp_lineid.estimator.calibration.gross import allow_gross_errors
from pp_lineid.estimator.calibration.movement import learn_movement, on_trial
from pp_lineid.estimator.calibration.noise import differs, learn_scales
from pp_lineid.estimator.calibration.residuals import Residuals
from pp_lineid.estimator.calibration.scatter import lasting_steps, overdispersion
from pp_lineid.estimator.calibration.warm_start import carried_over
from pp_lineid.estimator.model.noise import Noise
from pp_lineid.estimator.model.unknowns import Model
from pp_lineid.estimator.solver.normal import Objective
from pp_lineid.estimator.solver.outliers import Outliers
from pp_lineid.estimator.solver.posterior import Covariance, Prior, Quadratic
from pp_lineid.estimator.solver.solve import Goal, Stop, first_pass, solve
from pp_lineid.estimator.solver.states import States
from pp_lineid.estimator.solver.steps import make_batches, may_share, swing_pu
from pp_lineid.thresholds import GUESS_VARIANCE_FACTOR

MOST_ROUNDS, MOST_ROUGH_ROUNDS, PASSES_A_ROUND = 10, 5, 3
ROUGH_SIZE = 100.0
MOST_PASSES_OF_A_GOOD_LINEARISATION = 4
MOST_CELLS_UNSHARED = 3e8  # steps × channels², for a fit that a shared linearisation serves badly
WIDE_SWING_PU = 0.015  # as behind a bad neutral: the steps' sensitivities then differ enough to bias the fit


@dataclass(frozen=True)
class Settings:
    max_passes: int = 60
    on_pass: Callable[[], object] = lambda: None


def calibrate_roughly(model: Model, settings: Settings, earlier: Fit | None = None) -> Fit:
    """For the survey. Each voltage keeps a wide offset of its own, so that only its changes count."""
    calibration = _Calibration(model, settings, earlier, None, is_rough=True)
    calibration.settle(MOST_ROUGH_ROUNDS)
    calibration.refine()
    return calibration.fit()


def calibrate(model: Model, settings: Settings, earlier: Fit, past: Quadratic | None = None) -> Fit:
    """From a fit of the same grid on. `past` is what other readings say about the same unknowns."""
    calibration = _Calibration(model, settings, earlier, past, is_rough=False)
    calibration.settle(MOST_ROUNDS)
    calibration.distrust_guesses()
    calibration.converge()
    return calibration.fit()


class _Calibration:
    covariance: Covariance
    passes_before = 0  # those of the fit that this one carries on
    least_at: Array | None = None  # the minimum of the present pass and prior, where that was found

    def __init__(
        self, model: Model, settings: Settings, earlier: Fit | None, past: Quadratic | None, is_rough: bool
    ) -> None:
        problem = model.problem
        self.model, self.is_rough, self.gain_prior = model, is_rough, loose_gain_prior(problem)
        self.prior = self._prior_with(self.gain_prior)
        self.passes_left, self.passes, self.stop, self.last_size = (
            settings.max_passes,
            0,
            Stop.CONVERGED,
            np.inf,
        )
        batches = make_batches(problem, may_share(problem), is_folded=not is_rough)
        if earlier is not None and earlier.model is model:
            self.x, self.states, self.sums, self.last_size = (
                earlier.x,
                earlier.states,
                earlier.sums,
                earlier.last_size,
            )
            self.objective = Objective(
                model, replace(earlier.noise, guess_factor=1.0), batches, past, settings.on_pass
            )
            self.prior, self.passes, self.passes_before = earlier.prior, earlier.passes, earlier.passes
            self.passes_left -= earlier.passes * (earlier.passes >= settings.max_passes)
            if earlier.objective.batches.is_folded != batches.is_folded or earlier.noise.guess_factor != 1:
                self._sweep()
            return
        self.x, noise = self.prior.centre * model.start_factor, on_trial(Noise.as_stated(problem))
        if earlier is not None and earlier.parameters.per_group != model.parameters.per_group:
            earlier = None  # it has bent its lines to make up for the unknowns that it lacked
        if earlier is not None:
            self.x, noise, self.prior = carried_over(earlier, model, self.prior, noise)
        self.objective, self.states = (
            Objective(model, noise, batches, past, settings.on_pass),
            States(problem),
        )
        self._sweep(Outliers.POWER_SPIKES if earlier is None else Outliers.ALL)

    def settle(self, most_rounds: int) -> None:
        """Where the solver gets nowhere, the noise is too small for this model, so it is learnt anyway."""
        if self.is_rough:
            self._learn_priors()
        for rounds_left in reversed(range(most_rounds)):
            self._solve_while_it_pays()
            self._learn_priors()
            if self.passes_left <= 0 or not rounds_left:
                return
            has_changed = (
                self._learn_noise() if self.stop is not Stop.CONVERGED or self._is_settled() else True
            )
            if not has_changed and self.stop is Stop.CONVERGED and self.sums.search is Outliers.ALL:
                return
            self.last_size = max(self._step_size(), 1e-30)
            self._sweep()

    def refine(self) -> None:
        """Until the last pass's residuals are those of the solution, but for a chi-square that matters to
        nobody.
        """
        self._solve(
            Goal(last_size=self.last_size, most_size=ROUGH_SIZE), min(self.passes_left, PASSES_A_ROUND)
        )

    def distrust_guesses(self) -> None:
        """What a guess misses is no noise: it shares the sun and the hour with the powers that are read."""
        if self.model.problem.is_unmetered.any():
            noise = replace(self.objective.noise, guess_factor=GUESS_VARIANCE_FACTOR)
            self.objective = replace(self.objective, noise=noise)
            self.last_size = np.inf
            self._sweep()
            self._solve(Goal(), min(self.passes_left, PASSES_A_ROUND))
            self._learn_priors()

    def converge(self) -> None:
        fit = self.fit()
        if (factor := overdispersion(fit)) != fit.noise.overdispersion:
            self.objective = replace(self.objective, noise=replace(fit.noise, overdispersion=factor))
            self._learn_priors()
        before = self.sums
        goal = Goal(self.fit().n_fitted, self.last_size)
        self._solve(goal, self.passes_left)
        is_slow = self.passes - self.passes_before > MOST_PASSES_OF_A_GOOD_LINEARISATION
        if is_slow and swing_pu(self.model.problem) > WIDE_SWING_PU and self._stop_sharing():
            self._solve(goal._replace(last_size=np.inf), self.passes_left)
        if self.sums.normal is not before.normal:
            self.covariance = Covariance(self.objective.quadratic(self.sums).normal, self.prior, self.x)

    def fit(self) -> Fit:
        return Fit(
            self.objective,
            self.states,
            self.sums,
            self.prior,
            self.gain_prior,
            self.x,
            self.covariance,
            self.stop,
            self.passes,
            self.last_size,
        )

    def _solve_while_it_pays(self) -> None:
        """A misfit that is still falling fast must not be taken for noise."""
        while True:
            before = self.sums.chi_square
            self._solve(Goal(last_size=self.last_size), min(self.passes_left, PASSES_A_ROUND))
            if self.stop is not Stop.OUT_OF_PASSES or self.sums.chi_square > before / 2:
                return

    def _sweep(self, search: Outliers = Outliers.ALL) -> None:
        self.sums = first_pass(self.objective, self.x, self.states, search)
        self.passes, self.passes_left, self.least_at = self.passes + 1, self.passes_left - 1, None

    def _step_size(self) -> float:
        return self.objective.quadratic(self.sums).size_of_step(self.x)

    def _is_settled(self) -> bool:
        return Goal().is_met(self._step_size(), np.inf, self.sums)

    def _solve(self, goal: Goal, most_passes: int) -> None:
        solution = solve(self.objective, self.prior, self.sums, self.states, goal, most_passes, self.least_at)
        self.least_at = None
        self.x, self.sums, self.stop, self.last_size = (
            solution.x,
            solution.sums,
            solution.stop,
            solution.last_size,
        )
        self.passes, self.passes_left = self.passes + solution.passes, self.passes_left - solution.passes
        if solution.stop in (Stop.SLOW, Stop.STALLED) and self._stop_sharing():
            self._solve(goal._replace(last_size=np.inf), self.passes_left)

    def _stop_sharing(self) -> bool:
        """Gives each step its own linearisation, if that is new and affordable."""
        problem = self.model.problem
        is_affordable = problem.value.size * len(problem.role) < MOST_CELLS_UNSHARED and not self.is_rough
        if not (is_affordable and self.objective.batches.is_shared):
            return False
        self.objective = replace(self.objective, batches=make_batches(problem, is_shared=False))
        self.last_size = np.inf
        self._sweep()
        return True

    def _prior_with(self, gains: GainPrior) -> Prior:
        parameters = self.model.parameters
        is_factor = np.append(parameters.is_factor, np.zeros(len(gains.std), bool))
        return Prior(np.append(parameters.prior_std, gains.std), is_factor)

    def _learn_priors(self) -> None:
        """Of the meters' fixed errors, and of lines that are grossly wrong. Neither needs a pass."""
        if self.is_rough:
            quadratic = replace(self.objective, caution=1.0).quadratic(self.sums)
            prior, least = self._prior_with(self.gain_prior), max(self.objective.caution / 64, 1.0)
            caution, (self.prior, self.x, self.covariance) = cautious(
                quadratic, prior, self.x, self.model, least
            )
            self.objective = replace(self.objective, caution=caution)
        else:
            quadratic = self.objective.quadratic(self.sums)
            self.gain_prior = learn_gain_prior(self.model, quadratic, self.prior)
            prior = self._prior_with(self.gain_prior)
            self.prior, self.x, self.covariance = allow_gross_errors(quadratic, prior, self.x, self.model)
        self.least_at = self.x

    def _learn_noise(self) -> bool:
        """Says whether it changed."""
        problem, old, n_fitted = self.model.problem, self.objective.noise, self.fit().n_fitted
        residuals = Residuals(old, self.states, self.sums)
        noise, found = learn_scales(residuals, old, n_fitted)
        noise = learn_movement(residuals, noise)
        if (noise.is_moving != old.is_moving).any():
            noise, found = learn_scales(residuals, noise, n_fitted)
        lasting = lasting_steps(residuals, found)
        if not 0.5 < lasting / old.overdispersion < 2:
            noise = replace(noise, overdispersion=lasting)
        if not differs(noise, old, found, self.is_rough):
            return False
        # What is left of a movement is its mean, which the channel's gain takes over.
        held, self.x = np.flatnonzero(old.is_unknown & ~noise.is_unknown), self.x.copy()
        mean = residuals.inputs[:, held - problem.n_outputs].mean(axis=0)
        self.x[self.model.blocks.gains][held] = -mean * (self.prior.std[self.model.blocks.gains][held] > 0)
        self.objective = replace(self.objective, noise=noise)
        return True
