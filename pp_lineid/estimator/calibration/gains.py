"""Learns how large the meters' fixed errors are, from the normal equations with free lines."""

from dataclasses import dataclass, replace

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.problem import FAMILIES, Problem, Role
from pp_lineid.estimator.model.unknowns import Model
from pp_lineid.estimator.solver.posterior import Prior, Quadratic, marginal
from pp_lineid.estimator.solver.steps import may_share
from pp_lineid.thresholds import OFFSET_SIGMAS, TAN_PHI_STD, TRANSFORMER_RATIO_STD

# What a channel's fixed error may be once it stands out from those of the others.
WIDE_STD = {Role.VOLTAGE: 0.05, Role.ANGLE: 1.0, Role.UNBALANCE: 0.02}
WIDE_STD |= dict.fromkeys((Role.FLOW, Role.CURRENT, Role.SUPPLY_ANGLE, Role.SHIFT), 0.3)
ALWAYS_STD = {Role.GUESSED_POWER: 1.0, Role.TAP: TRANSFORMER_RATIO_STD, Role.UNBALANCE_ANGLE: 0.02}
LOOSE_VOLTAGE_STD = 0.01  # next to free for the readings, yet it leaves a wrong ratio to its transformer
EVIDENCE_STD = 1.0  # the widest prior of a line whose tangent still holds


@dataclass(frozen=True)
class GainPrior:
    std: Array  # by channel
    stands_out: Array
    voltage_spread: float = 0.0  # zero unless the voltages surely have fixed errors


def _by_role(problem: Problem, values: dict[Role, float]) -> Array:
    return np.array([values.get(role, 0.0) for role in Role])[problem.role]


def _of_class(problem: Problem) -> Array:
    """Outputs within their class, and powers exact."""
    std = _by_role(problem, ALWAYS_STD)
    is_split = np.array([source.is_split for source in problem.sources])
    std[(problem.role == Role.GUESSED_POWER) & ~problem.is_unmetered & ~is_split] = TAN_PHI_STD
    is_level = problem.is_additive & (problem.role == Role.GUESSED_POWER)
    std[is_level] = np.sqrt(problem.variance[0, is_level])
    std[problem.is_free & (problem.role == Role.UNBALANCE)] = WIDE_STD[Role.UNBALANCE]
    if may_share(problem):  # it acts through each step's own load, which a shared linearisation does not see
        std[problem.role == Role.UNBALANCE_ANGLE] = 0.0
    return np.where(problem.role < Role.POWER, problem.class_std, std)


def loose_gain_prior(problem: Problem) -> GainPrior:
    loose = WIDE_STD | {Role.VOLTAGE: LOOSE_VOLTAGE_STD, Role.FLOW: 0.0, Role.CURRENT: 0.0}
    return GainPrior(
        np.maximum(_of_class(problem), _by_role(problem, loose)), np.zeros(len(problem.role), bool)
    )


def about_gains(model: Model, quadratic: Quadratic, prior: Prior, channels: Array | slice) -> Quadratic:
    """What the readings say about these channels' gains alone."""
    prior = replace(prior, std=np.minimum(prior.std, EVIDENCE_STD))
    return marginal(quadratic, prior, model.positions(model.blocks.gains)[channels])


def learn_gain_prior(model: Model, quadratic: Quadratic, prior: Prior) -> GainPrior:
    """One spread for each family of channels, and a wide one for each channel that stands out."""
    problem, evidence = model.problem, about_gains(model, quadratic, prior, slice(None))
    wide, std = _by_role(problem, WIDE_STD), _of_class(problem)
    stands_out = _standing_out(evidence, std, wide)
    voltage_spread = floor = 0.0
    for attempt in range(2):
        std[stands_out] = wide[stands_out]
        for family in FAMILIES:
            members = np.flatnonzero(problem.has_role(*family) & ~stands_out)
            if not len(members):
                continue
            own = marginal(evidence, Prior(std, np.zeros(len(std), bool)), members)
            share, is_sure = _spread(own, problem.class_std[members])
            if family == (Role.VOLTAGE,):
                floor = share * is_sure
                voltage_spread = floor * float(np.sqrt(np.mean(problem.class_std[members] ** 2)))
            # Voltages cannot reveal an error that all power meters share, but it comes with their own.
            std[members] = (max(share, floor) if Role.POWER in family else share) * problem.class_std[members]
        more = _standing_out(evidence, std, wide) & ~stands_out if attempt == 0 else stands_out & False
        if not more.any():
            break
        stands_out |= more
    return GainPrior(std, stands_out, voltage_spread)


def _spread(evidence: Quadratic, class_std: Array) -> tuple[float, bool]:
    """The posterior mean as a share of the class, if no fixed errors are as likely as some; and whether it is
    sure.
    """
    information, directions = np.linalg.eigh(evidence.normal * class_std * class_std[:, None])
    usable = information > 1e-12 * max(information[-1], 1e-300)
    information, score = information[usable], (class_std * evidence.gradient @ directions)[usable]
    variances = np.geomspace(0.003, 3, 60)[:, None] ** 2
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
        if strength[best] < OFFSET_SIGMAS**2:
            break
        found[channels[best]], is_open[best] = True, False
        pull = information[:, best] * extra[best] / (1 + extra[best] * own[best])
        information, score = information - np.outer(pull, information[best]), score - pull * score[best]
    return found
