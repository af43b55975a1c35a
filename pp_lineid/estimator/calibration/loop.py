"""The fit itself: passes over the readings, each followed by what it teaches, until nothing moves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.errors import EstimationError
from pp_lineid.estimator.calibration.gains import first_gain_prior, learn_gain_prior, reversed_channels
from pp_lineid.estimator.calibration.gross import allow_gross_errors
from pp_lineid.estimator.calibration.movement import end_trial, review_movement, start_trial
from pp_lineid.estimator.calibration.noise import learn_noise
from pp_lineid.estimator.faults.faults import Repair, find_misplaced_meters, find_wrong_phases, reversal
from pp_lineid.estimator.model.parameters import Parameters
from pp_lineid.estimator.model.problem import Problem, Role
from pp_lineid.estimator.solver.misfit import Outliers
from pp_lineid.estimator.solver.normal import Accumulator, Diverged, Quadratic, Sums
from pp_lineid.estimator.solver.posterior import Limits, Prior, marginal, most_probable, newton_decrement
from pp_lineid.estimator.solver.states import States
from pp_lineid.estimator.solver.steps import make_blocks

SMALL_PROBLEM = 1_000_000  # steps × channels², up to which every step gets its own linearisation
# Far from the solution, the linearisation's error is a share of the misfit and swamps the noise. The data are
# then weighted down until the misfit that the impedances can remove is no larger than this chi-square.
TRUSTED_FOR_EVIDENCE, TRUSTED_FOR_STEP = 2e3, 1e6
CLOSE = 3.0  # squared deviations by which each unknown last moved
EVIDENCE_STD = 1.0  # the widest prior of a line that still tells a reversed sign from a negative impedance
SLOW_PASSES = 6  # of little progress, after which it does in any problem


@dataclass(frozen=True)
class Settings:
    class_std: float  # of a meter's fixed error, relative
    max_iterations: int = 60
    limits: Limits | None = None
    passes_before_repairs: int = 0
    on_iteration: Callable[[], object] = lambda: None


class Fit:
    """Unknowns `x` are the impedance weights, then a gain for each channel."""

    sums: Sums
    quadratic: Quadratic
    share_left: Array  # the covariance, in units of the prior's deviations

    def __init__(self, problem: Problem, parameters: Parameters, settings: Settings) -> None:
        self.problem, self.parameters, self.settings = problem, parameters, settings
        self.states = States(problem)
        self.accumulator = Accumulator(self.states, parameters)
        self.n_weights, (n_steps, n_channels) = len(parameters.prior_std), problem.value.shape
        self.gains = slice(self.n_weights, None)
        self.gain_prior = first_gain_prior(problem, 0.0)
        self.first_prior = self.prior = Prior(
            np.concatenate([parameters.prior_std, self.gain_prior.std]),
            np.concatenate([parameters.is_factor, np.zeros(n_channels, bool)]),
        )
        self.x = self.prior.centre * self.states.start_factor
        self.iterations, self.converged = 0, False
        # The direction of a current swings too much for steps to share the derivative of its magnitude.
        self.share_linearisation(n_steps * n_channels**2 > SMALL_PROBLEM and Role.CURRENT not in problem.role)

    def share_linearisation(self, is_shared: bool) -> None:
        self.is_shared = is_shared
        self.blocks = make_blocks(self.problem, is_shared and self.states.step_scale is None)

    def run(self) -> Repair | None:
        """Iterate to the end, or until the readings turn out to need a repair, which is returned."""
        last_size, slow_passes, reviews, priors_are_final = np.inf, 0, 0, False
        size = np.inf
        start_trial(self.states)
        while self.iterations < self.settings.max_iterations and not self.converged:
            is_first = self.iterations == 0
            is_close = self._keeps_its_normal() and not slow_passes and last_size < CLOSE * len(self.x)
            self.sweep(
                Outliers.POWER_SPIKES if size > TRUSTED_FOR_STEP else Outliers.ALL, keep_normal=is_close
            )
            may_repair = self.iterations > self.settings.passes_before_repairs
            removable = 0.0 if is_close else self._removable_misfit()
            if not (priors_are_final or is_close) and (repair := self._weigh_gains(removable, may_repair)):
                return repair
            is_plain = is_close or (is_first and self.settings.max_iterations > 1)
            size = self._step(self.quadratic.tempered(max(1.0, removable / TRUSTED_FOR_STEP)), is_plain)
            self.states.are_stale = size > max(0.1 * self.sums.chi_square, CLOSE * len(self.x))
            if is_first:
                end_trial(self.states, self.sums)
            elif size < max(0.02 * self.sums.chi_square, 2.0):
                # Settled: the residuals now show the faults of the data and of the noise model.
                n_fitted = np.sum(1 - self.share_left.diagonal()[self.prior.std > 0])
                reviews += 1
                moved = review_movement(self.states, self.sums, may_hold=reviews == 1)
                # A wrong clock makes other repairs go in circles, so its own does not wait for them.
                may_shift = self.settings.passes_before_repairs < self.settings.max_iterations
                repair = find_misplaced_meters(self) if may_shift and not moved else None
                if repair and (may_repair or repair.shift_steps):
                    return repair
                if moved or learn_noise(self.states, self.sums, n_fitted):
                    last_size, priors_are_final = np.inf, False
                    continue
                # Done when the next step, at this rate, would move each unknown by a tenth of its deviation.
                next_size = size * min(1.0, 4 * size / last_size) if np.isfinite(last_size) else size
                self.converged = size < 1 + n_fitted and next_size < 0.1 + 0.01 * n_fitted
                priors_are_final |= size < 10 or slow_passes > 1
            if size > 0.5 * last_size and self.iterations > 2 and not self.converged:
                slow_passes += 1
                self.x = (self.x + self.sums.at) / 2
                if slow_passes == SLOW_PASSES and self.is_shared:
                    self.share_linearisation(False)
            last_size = max(size, 1e-30)
        return None

    def sweep(self, search: Outliers, keep_normal: bool = False) -> None:
        """One pass. Where the load flow fails, go back towards the last point, or at first towards zero."""
        safe = self.sums.at if self.iterations else np.zeros(len(self.x))
        is_folded = (
            self.iterations > 0 or self.settings.max_iterations == 1
        )  # only the last pass is validated
        self.iterations += 1
        normal = self.sums.normal if keep_normal else None
        for _ in range(12):
            try:
                self.sums = self.accumulator.sweep(
                    self.x, self.blocks, self.is_shared, search, normal, is_folded
                )
            except Diverged:
                self.x = safe + (self.x - safe) / 2
            else:
                whole = self.quadratic.normal if keep_normal else reduce(np.add, self.sums.normal)
                self.quadratic = Quadratic(self.x, whole, self.sums.gradient.sum(axis=0))
                self.settings.on_iteration()
                return
        raise EstimationError(
            "The load flow has no solution with these powers, however small the lines' impedances. "
            "Check that p and q are in MW and Mvar, and the transformers' ratings."
        )

    def _keeps_its_normal(self) -> bool:
        """Radial currents hardly depend on the impedances. The old matrix serves a step, not as evidence."""
        circuit = self.problem.circuit
        is_radial = len(circuit.branches) + len(circuit.grid.supply_node) <= circuit.n_nodes
        return self.is_shared and self.iterations > 1 and is_radial

    def _removable_misfit(self) -> float:
        """The chi-square that a step would remove, if that is enough to matter."""
        excess = self.sums.chi_square - self.sums.redundancy[self.problem.is_reading].sum()
        if abs(excess) < min(TRUSTED_FOR_EVIDENCE, 0.1 * self.sums.chi_square):
            return 0.0
        return newton_decrement(self.quadratic, self.prior, self.x)

    def _weigh_gains(self, removable: float, may_repair: bool) -> Repair | None:
        """Look for reversed signs, and set the prior of the meters' fixed errors."""
        problem, class_std = self.problem, self.settings.class_std
        noise = (self.sums.chi_square - removable) / max(self.sums.redundancy[problem.is_reading].sum(), 1.0)
        quadratic = self.quadratic.tempered(max(1.0, noise, removable / TRUSTED_FOR_EVIDENCE))
        prior = replace(self.first_prior, std=np.minimum(self.first_prior.std, EVIDENCE_STD))
        evidence = marginal(quadratic, prior, np.arange(len(self.x))[self.gains])
        if may_repair and len(channels := reversed_channels(problem, evidence, class_std)):
            # A meter on the wrong phase sees its own power lower another phase, which looks reversed too.
            return find_wrong_phases(self) or reversal(problem, channels)
        self.gain_prior = learn_gain_prior(problem, evidence, class_std)
        self.prior = self.first_prior.with_std(self.gains, self.gain_prior.std)
        return None

    def _step(self, quadratic: Quadratic, is_plain: bool) -> float:
        """Move to the most probable point, and return the squared length of the move in deviations.

        A plain step looks for no gross errors, and leaves the covariance as it is.
        """
        limits = self.settings.limits
        if is_plain:
            self.x = most_probable(quadratic, self.prior, self.x, limits)
        else:
            self.prior, self.x, self.share_left = allow_gross_errors(
                quadratic, self.prior, self.x, self.parameters, limits
            )
        move = self.x - self.sums.at
        return float(move @ self.quadratic.normal @ move) if np.abs(move).max() > 1e-9 else 0.0
