"""Learns each channel's variance from the residuals.

Channels of one kind form a family with one level. A plain reading keeps that level unless it clearly stands
out. What is only expected, or averaged over windows that differ, has a spread of its own, drawn towards its
family's as far as its degrees of freedom are few. Each round multiplies a variance by its ratio, which is
the fixed point of the likelihood.
"""

from dataclasses import replace

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.residuals import Residuals, Statistics
from pp_lineid.estimator.model.noise import Noise
from pp_lineid.estimator.model.problem import FAMILIES, SMALLEST_STD_PU, Problem, Role

MOST_ROUNDS = 20
FAMILY_DEGREES = 5.0  # the weight of a family's level against a channel's own residuals
LEAST_SCALE = 1e-12
# Of one log variance and of all: in an exact fit, and in a rough one.
NOTABLE_CHANGES = ((0.7, 0.1), (1.4, 0.4))


def is_clearly_above(ratio: Array, count: Array, least_ratio: float) -> Array:
    """For a mean of `count` squares over its expectation, whose cube root is close to normal."""
    by_chance = 1 + thresholds.NOISE_SIGMAS * np.sqrt(2 / np.maximum(count, 1)) / 3
    return np.cbrt(ratio) > np.maximum(np.cbrt(least_ratio), by_chance)


def learn_scales(
    residuals: Residuals, noise: Noise, n_fitted: float, floor: Array | None = None
) -> tuple[Noise, Statistics]:
    """With a `floor` under the variances, every output has a spread of its own, as the survey needs."""
    problem, count = noise.problem, residuals.sums.count
    is_own = _is_loose(problem) | (floor is not None and problem.role < Role.POWER)
    families, least = _families(problem), _least_scale(problem)
    added, first = 0.0 if floor is None else floor, noise.scale
    found = residuals.under(noise, added)
    for _ in range(MOST_ROUNDS):
        degrees = found.degrees[problem.role < Role.SUPPLY].sum()
        if degrees - n_fitted < thresholds.FEWEST_DEGREES_FOR_NOISE:
            break
        asked = noise.scale * found.ratio * degrees / (degrees - n_fitted)
        scale, voltage_level = noise.scale.copy(), 1.0
        for members in families:
            own, role = found.degrees[members], problem.role[members[0]]
            level = _level(
                asked[members], own, count[members], np.median(noise.scale[members]), is_own[members[0]]
            )
            by_chance = 3 * np.sqrt(2 / max(min(own.sum(), degrees - n_fitted), 1))
            if floor is None and abs(np.log(level / np.median(first[members]))) < max(by_chance, 0.1):
                level = float(np.median(first[members]))
            if role == Role.VOLTAGE:
                voltage_level = level
            elif role == Role.POWER and not is_own[members[0]] and own.sum() < 0.05 * degrees:
                level = voltage_level  # the voltages do not show it, but a class is kept or missed as a whole
            stands_out = is_clearly_above(
                asked[members] / level, count[members], thresholds.NOISY_VARIANCE_RATIO
            )
            is_apart = is_own[members] | (stands_out & (problem.role[members] < Role.POWER))
            apart = (own * asked[members] + FAMILY_DEGREES * level) / (own + FAMILY_DEGREES)
            scale[members] = np.maximum(np.where(is_apart, apart, level), least[members])
        noise, before = replace(noise, scale=scale), found
        found = residuals.under(noise, added)
        if _distance(found.variance, before.variance, before.degrees) < 0.01:
            break
    return noise, found


def differs(noise: Noise, other: Noise, found: Statistics, is_rough: bool) -> bool:
    """By more than chance, and by enough to matter to the estimate, or to a rough one."""
    if (noise.free_variance != other.free_variance).any() or noise.overdispersion != other.overdispersion:
        return True
    change, (of_one, of_all) = np.abs(np.log(noise.scale / other.scale)), NOTABLE_CHANGES[is_rough]
    by_chance = 3 * np.sqrt(2 / np.maximum(found.degrees, 1))
    is_far = (change > np.maximum(by_chance, of_one)) & (found.degrees > thresholds.FEWEST_DEGREES_FOR_NOISE)
    overall = _distance(noise.scale, other.scale, found.degrees)
    return bool(is_far.any() or overall > max(of_all, 3 * np.sqrt(2 / max(found.degrees.sum(), 1))))


def _distance(variance: Array, other: Array, degrees: Array) -> float:
    counts = (degrees > 0) & (other > 0) & (variance > 0)
    return float(
        np.sqrt(np.log(variance[counts] / other[counts]) ** 2 @ degrees[counts] / max(degrees.sum(), 1e-9))
    )


def _level(asked: Array, degrees: Array, count: Array, present: float, is_loose: bool) -> float:
    """Of a family, without the members that stand out. Without degrees of freedom it stays."""
    if not degrees.sum() > 1:
        return present
    order = np.argsort(asked)
    middle = asked[order][np.searchsorted(np.cumsum(degrees[order]), degrees.sum() / 2)]
    weight = degrees * (
        asked <= middle * (thresholds.NOISY_VARIANCE_RATIO + 8 * np.sqrt(2 / np.maximum(count, 1)))
    )
    return max(float(middle if is_loose else asked @ weight / weight.sum()), LEAST_SCALE)


def _is_loose(problem: Problem) -> Array:
    return (problem.is_expected & ~problem.is_free & ~problem.is_shape) | (
        problem.is_reading & problem.readings.is_averaged
    )


def _families(problem: Problem) -> list[Array]:
    """The voltages' come first."""
    is_stated, is_loose = problem.readings.std_is_stated[problem.column], _is_loose(problem)
    members: dict[tuple[int, ...], list[int]] = {}
    for c, source in enumerate(problem.sources):
        if is_loose[c]:
            members.setdefault((source.role, source.is_reactive, source.is_split), []).append(c)
        elif source.column >= 0:
            kind = next(roles[0] for roles in FAMILIES if source.role in roles)
            members.setdefault((kind, is_stated[c]), []).append(c)
    return [np.array(members[key]) for key in sorted(members)]


def _least_scale(problem: Problem) -> Array:
    """A stated deviation is a floor: what the fit cannot see of the noise may still be there."""
    least = np.full(len(problem.role), min(1.0, (SMALLEST_STD_PU / problem.least_noise_pu) ** 2))
    least[problem.is_reading & problem.readings.std_is_stated[problem.column]] = 1.0
    least[problem.is_expected] = thresholds.LEAST_SHARE_OF_A_GUESSED_VARIANCE
    return least
