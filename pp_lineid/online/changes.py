"""Finds an unknown that jumped at the start of a recent period, from the periods' normal equations alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pp_lineid.arrays import Array
from pp_lineid.estimator.solver.posterior import cholesky, most_probable, scaled_hessian
from pp_lineid.online.memory import Memory

ODDS_AGAINST = 1e4  # that anything at all jumps at a given time


class Suspect(NamedTuple):
    """Unknowns that would jump together: the factors of one section or of all, or a meter's fixed error."""

    unknowns: Array
    jump_std: Array
    least_jump: Array | float  # that is worth a finding


class Jump(NamedTuple):
    suspect: int
    period: int  # the first one after it
    before: Array
    after: Array
    log_odds: float


def find_jump(memory: Memory, suspects: list[Suspect], skipped: list[int]) -> Jump | None:
    """The likeliest single jump, if the odds are for it."""
    open_suspects = {n: suspect for n, suspect in enumerate(suspects) if n not in skipped}
    best = max(_weigh_jumps(memory, open_suspects), key=lambda jump: jump.log_odds, default=None)
    return best if best and best.log_odds > np.log(ODDS_AGAINST * len(suspects)) else None


def _weigh_jumps(memory: Memory, suspects: dict[int, Suspect]) -> Iterator[Jump]:
    """A jump is one more unknown that acts on the later periods only. The others are free to follow it."""
    whole, prior = memory.since(), memory.prior
    x = most_probable(whole, prior, memory.x)
    free = np.flatnonzero(prior.std > 0)
    scale = prior.scale(x)[free]
    factor = cholesky(scaled_hessian(whole.normal[np.ix_(free, free)], scale))
    for period in range(1, len(memory.start)):
        later = memory.since(period)
        score = later.gradient_at(x)
        absorbed = solve_triangular(factor, scale[:, None] * later.normal[free], lower=True)
        best = None
        for number, (unknowns, std, _) in suspects.items():
            own = absorbed[:, unknowns]
            information = later.normal[np.ix_(unknowns, unknowns)] - own.T @ own
            values, vectors = np.linalg.eigh(information * std * std[:, None])
            stiffness, pull = 1 + np.maximum(values, 0), (std * score[unknowns]) @ vectors
            log_odds = float(np.sum(pull**2 / stiffness - np.log(stiffness)) / 2)
            if best is None or log_odds > best[0]:
                best = log_odds, number, std * (vectors @ (pull / stiffness))
        if best is not None:
            log_odds, number, size = best
            unknowns, before = suspects[number].unknowns, x.copy()
            before[free] -= scale * solve_triangular(
                factor, absorbed[:, unknowns] @ size, lower=True, trans="T"
            )
            yield Jump(number, period, before[unknowns], before[unknowns] + size, log_odds)
