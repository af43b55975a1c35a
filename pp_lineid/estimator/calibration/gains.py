"""Learns how large the meters' fixed errors are, and finds the meters whose sign is reversed.

Both come from the evidence that the normal equations hold about the gains, with the lines left free.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.problem import FAMILIES, Problem, Role
from pp_lineid.estimator.solver.normal import Quadratic
from pp_lineid.estimator.solver.posterior import Prior, marginal

# What a channel's fixed error may be once it stands out from those of the others.
WIDE_STD = {
    Role.VOLTAGE: 0.05,
    Role.ANGLE: 1.0,
    Role.FLOW: 0.3,
    Role.CURRENT: 0.3,
    Role.SUPPLY_ANGLE: 0.3,
    Role.UNBALANCE: 0.02,
}
ALWAYS_STD = {Role.GUESSED_POWER: 1.0, Role.TAP: 0.03, Role.UNBALANCE_ANGLE: 0.02}
STANDS_OUT_SIGMAS = 4.5
REVERSAL_EVIDENCE = 9.0  # log-likelihood; by chance it is reached once in 100,000 channels at worst


@dataclass(frozen=True)
class GainPrior:
    std: Array  # by channel
    stands_out: Array
    voltage_spread: float = 0.0  # zero unless the voltages surely have fixed errors


def _by_role(problem: Problem, values: dict[Role, float]) -> Array:
    return np.array([values.get(role, 0.0) for role in Role])[problem.role]


def first_gain_prior(problem: Problem, reading_std: float) -> GainPrior:
    std = _by_role(problem, ALWAYS_STD)
    std[problem.starts_free & (problem.role == Role.UNBALANCE)] = WIDE_STD[Role.UNBALANCE]
    return GainPrior(np.where(problem.is_reading, reading_std, std), np.zeros(len(std), bool))


def learn_gain_prior(problem: Problem, evidence: Quadratic, class_std: float) -> GainPrior:
    """One spread for each family of channels, and a wide one for each channel that stands out."""
    wide = _by_role(problem, WIDE_STD)
    std = first_gain_prior(problem, 0.0).std
    std[problem.has_role(Role.VOLTAGE, Role.ANGLE, Role.FLOW, Role.CURRENT)] = class_std
    stands_out = _standing_out(evidence, std, wide)
    voltage_spread = floor = 0.0
    for attempt in range(2):
        std[stands_out] = wide[stands_out]
        for family in FAMILIES:
            members = np.flatnonzero(problem.has_role(*family) & ~stands_out)
            if not len(members):
                continue
            spread, is_sure = _spread(
                marginal(evidence, Prior(std, np.zeros(len(std), bool)), members), class_std
            )
            if family == (Role.VOLTAGE,):
                voltage_spread = floor = spread * is_sure
            # Voltages cannot reveal an error that all power meters share, but it comes with their own.
            std[members] = max(spread, floor) if Role.POWER in family else spread
        more = _standing_out(evidence, std, wide) & ~stands_out if attempt == 0 else stands_out & False
        if not more.any():
            break
        stands_out |= more
    return GainPrior(std, stands_out, voltage_spread)


def _spread(evidence: Quadratic, class_std: float) -> tuple[float, bool]:
    """The posterior mean, if no fixed errors are as likely as some within the meters' class."""
    information, directions = np.linalg.eigh(evidence.normal)
    usable = information > 1e-12 * max(information[-1], 1e-300)
    information, score = information[usable], (evidence.gradient @ directions)[usable]
    variances = (class_std * np.geomspace(0.003, 3, 60))[:, None] ** 2
    shrink = 1 + variances * information
    log_odds = np.sum(variances * score**2 / shrink - np.log(shrink), axis=1) / 2 - np.log(len(variances))
    top = max(log_odds.max(), 0.0)
    weights, none = np.exp(log_odds - top), np.exp(-top)
    if weights.sum() < 0.1 * none:
        return 0.0, False
    share = weights.sum() / (weights.sum() + none)
    return float(np.sqrt(share * (weights @ variances[:, 0]) / weights.sum())), bool(share > 0.99)


def _standing_out(evidence: Quadratic, std: Array, wide: Array) -> Array:
    """Widen the prior of the channel that asks for it most, and look again."""
    channels = np.flatnonzero(wide > std)
    if not len(channels):
        return np.zeros(len(std), bool)
    rest = marginal(evidence, Prior(std, np.zeros(len(std), bool)), channels)
    # With the present prior as one more noise, the score of each gain and its variance.
    strengths, directions = np.linalg.eigh(rest.normal)
    usable = strengths > 1e-13 * max(strengths[-1], 1e-300)
    root = directions[:, usable] * np.sqrt(strengths[usable])
    seen = rest.gradient @ directions[:, usable] / np.sqrt(strengths[usable])
    widened = np.eye(len(seen)) + (root.T * std[channels] ** 2) @ root
    damped = np.linalg.solve(widened, np.column_stack([root.T, seen]))
    information, score = root @ damped[:, :-1], root @ damped[:, -1]
    found, is_open = np.zeros(len(std), bool), np.ones(len(channels), bool)
    for _ in range(max(1, len(channels) // 3)):
        extra, own = wide[channels] ** 2, np.maximum(information.diagonal(), 0)
        is_open &= own > 1e-9 * own.max()
        strength = np.where(is_open, extra * score**2 / (1 + extra * own), 0)
        best = int(strength.argmax())
        if strength[best] < STANDS_OUT_SIGMAS**2:
            break
        found[channels[best]], is_open[best] = True, False
        pull = information[:, best] * extra[best] / (1 + extra[best] * own[best])
        information, score = information - np.outer(pull, information[best]), score - pull * score[best]
    return found


def reversed_channels(problem: Problem, evidence: Quadratic, class_std: float) -> Array:
    """The channels whose sign the data would rather have the other way round."""
    powers = np.flatnonzero(problem.has_role(Role.POWER, Role.FLOW))
    if not len(powers):
        return powers
    std = first_gain_prior(problem, class_std).std
    signs = marginal(evidence, Prior(std, np.zeros(len(std), bool)), powers)
    turn = np.where(problem.role[powers] == Role.POWER, 2.0, -2.0)
    moves = problem.sign_mistakes[:, powers] @ sparse.diags_array(turn)
    pulls = moves @ signs.normal
    cost, gradient = (moves * pulls).sum(axis=1) / 2, signs.gradient.copy()
    flipped = np.zeros(len(powers), bool)
    for _ in range(len(powers)):
        pull = moves @ gradient
        # A reversed sign is a gain of -1 and nothing else: a far larger pull has another cause.
        benefit = np.where((pull < 4 * cost) & (abs(moves) @ flipped == 0), pull - cost, 0)
        best = int(benefit.argmax())
        if benefit[best] < REVERSAL_EVIDENCE:
            break
        flipped[moves[[best]].indices] = True
        gradient -= pulls[best]
    return powers[flipped]
