"""Gauss-Newton steps under a fixed noise and prior, each of which lowers the cost.

The cost is the prior's, plus a quasi-likelihood of the readings: the integral of the normal equations'
gradient along the way. Where every power is read, that is half the chi-square. Where one is only expected,
the gradient is taken at its expectation, since the chi-square's own would let the fitted power and the lines
make up for each other. The change over a step d from the gradient g0 to g1 is -(g0 + g1)·d / 2, which is
exact for a quadratic. A step is shortened and tried again if it raises the cost, has no load flow, or is so
far from quadratic that it doubles the chi-square.
"""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.errors import EstimationError
from pp_lineid.estimator.solver.normal import Diverged, Objective, Sums
from pp_lineid.estimator.solver.outliers import Outliers
from pp_lineid.estimator.solver.posterior import Prior, Quadratic, most_probable, newton_decrement
from pp_lineid.estimator.solver.states import States

# Far from the solution, the linearisation's error is a share of the misfit and swamps the noise. The data are
# then weighted down until the misfit that one step can remove is no larger than this chi-square.
TRUSTED_CHI_SQUARE = 1e6
CLOSE = 10.0  # squared deviations by which each unknown moves
SMALL_GAIN = 0.05  # a larger change of a power changes the currents too
CURVATURE = 0.05  # of a load flow, as large as its voltage drops
SHORTENINGS, MOST_STALLS, MOST_SLOW_PASSES = 4, 3, 6


class Stop(Enum):
    CONVERGED = "the next step was too small to matter"
    OUT_OF_PASSES = "max_iterations was reached"
    STALLED = "no step lowered the cost"
    SLOW = "the steps stopped shrinking"


class Goal(NamedTuple):
    """Sizes are squared lengths of steps, in deviations of the estimate."""

    n_fitted: float | None = None  # None: near enough for the residuals to show the noise and the faults
    last_size: float = np.inf  # of the step that led to the start
    most_size: float = np.inf

    def is_met(self, size: float, last_size: float, sums: Sums) -> bool:
        if self.n_fitted is None:
            return size < min(max(0.02 * sums.chi_square, 2.0), self.most_size)
        # Done when the next step, at this rate, would move each unknown by a tenth of its deviation.
        next_size = size * min(1.0, 4 * size / last_size) if np.isfinite(last_size) else size
        return size < 1 + self.n_fitted and next_size < 0.1 + 0.01 * self.n_fitted


@dataclass(frozen=True)
class Solution:
    x: Array  # one small step beyond the last pass
    sums: Sums
    stop: Stop
    passes: int
    costs: tuple[float, ...]  # after each step, from 0 at the start
    last_size: float


def first_pass(objective: Objective, x: Array, states: States, search: Outliers) -> Sums:
    """Where the load flow fails, go back to the record, and on towards no impedance."""
    record = np.zeros(len(x))
    record[objective.model.blocks.weights] = objective.model.parameters.is_factor
    for point in (x, x / 2, *(record / 2**halvings for halvings in range(12))):
        try:
            return objective.sweep(point, states, search)
        except Diverged:
            continue
    raise EstimationError(
        "The load flow has no solution with these powers, however small the lines' impedances. "
        "Check that p and q are in MW and Mvar, and the transformers' ratings."
    )


def solve(
    objective: Objective,
    prior: Prior,
    sums: Sums,
    states: States,
    goal: Goal,
    most_passes: int,
    least_at: Array | None = None,
) -> Solution:
    """From the pass `sums` on. `least_at` is the end of the first step, if that is known already."""
    costs, last_size, passes, stalls, slow_passes = [0.0], goal.last_size, 0, 0, 0
    while True:
        quadratic = objective.quadratic(sums)
        trusted = _trusted(quadratic, prior, sums)
        if least_at is None or passes or trusted is not quadratic:
            x = most_probable(trusted, prior, sums.at, objective.model.limits)
        else:
            x = least_at
        size = quadratic.size_of_step(x)
        # A step that the readings hardly see may yet be long enough to leave the linearisation behind.
        size += float(quadratic.normal.diagonal() @ (CURVATURE * (x - sums.at) ** 2) ** 2)
        reasons = {
            Stop.CONVERGED: goal.is_met(size, last_size, sums),
            Stop.OUT_OF_PASSES: passes >= most_passes,
            Stop.STALLED: stalls >= MOST_STALLS,
            Stop.SLOW: slow_passes >= MOST_SLOW_PASSES and objective.batches.is_shared,
        }
        if stop := next((stop for stop, holds in reasons.items() if holds), None):
            return Solution(
                x if stop is Stop.CONVERGED else sums.at, sums, stop, passes, tuple(costs), last_size
            )
        is_slow = size > 0.5 * last_size and len(costs) > 2
        slow_passes += is_slow
        moved, change, tries = _step(objective, prior, sums, states, x, size, 0.5 if is_slow else 1.0)
        passes += tries
        if moved is None:  # the states lagged, so the gradient was not the cost's
            sums, stalls = first_pass(objective, sums.at, states, sums.search), stalls + 1
            continue
        sums, last_size = moved, max(size, 1e-30)
        costs.append(costs[-1] + change)


def _trusted(quadratic: Quadratic, prior: Prior, sums: Sums) -> Quadratic:
    if sums.chi_square < TRUSTED_CHI_SQUARE:
        return quadratic
    return quadratic.tempered(max(1.0, newton_decrement(quadratic, prior, sums.at) / TRUSTED_CHI_SQUARE))


def _step(
    objective: Objective, prior: Prior, sums: Sums, states: States, x: Array, size: float, share: float
) -> tuple[Sums | None, float, int]:
    """The pass at the first point towards `x` that lowers the cost, its change, and the passes spent."""
    model, here, close = objective.model, objective.quadratic(sums), CLOSE * len(x)
    search = Outliers.ALL if size < 0.1 * sums.chi_square else sums.search
    # Radial currents hardly depend on the impedances, so near the solution the old matrix serves.
    keeps_normal = (
        size < close and share == 1 and objective.batches.is_shared and model.problem.circuit.is_radial
    )
    keeps_normal &= bool(np.abs(x - sums.at)[model.blocks.gains].max() < SMALL_GAIN)
    is_allowed = prior.allows(sums.at) and (model.limits is None or model.limits.allow(sums.at))
    passes = 0
    for _ in range(12):
        point = sums.at + share * (x - sums.at)
        try:
            there = objective.sweep(point, states, search, sums.normal if keeps_normal else None)
        except Diverged:
            share /= 2
            continue
        passes += 1
        slope = (here.gradient + objective.quadratic(there).gradient) / 2
        change = prior.cost(point) - prior.cost(sums.at) - float(slope @ (point - sums.at))
        is_quadratic = there.chi_square < 2 * (sums.chi_square + prior.cost(sums.at)) + close
        if (
            change <= 0 and is_quadratic
        ) or not is_allowed:  # the way into the limits has to be taken, whatever it costs
            return there, min(change, 0.0), passes
        if passes == SHORTENINGS:
            break
        share /= 3
    return None, 0.0, passes + 1
