"""Learns the level of the noise from the residuals: of each kind of reading, and of single channels."""

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.problem import FAMILIES, SMALLEST_STD_PU, Role
from pp_lineid.estimator.solver.normal import Sums
from pp_lineid.estimator.solver.states import States

SIGMAS = 5.0
FEWEST_DEGREES = 12
NOISY_RATIO = 2.0  # of variances, for a channel to count as noisier than its family


def noise_ratios(sums: Sums) -> Array:
    """By channel: the variance of its residuals over what the noise model expects."""
    return np.divide(
        sums.score_squares, sums.leverage, out=np.ones_like(sums.leverage), where=sums.leverage > 0
    )


def usual_ratio(sums: Sums, members: Array) -> float:
    """Of a family of channels, without those that stand out."""
    ratio, weight = noise_ratios(sums)[members], sums.redundancy[members]
    if not weight.sum() > 0:
        return 1.0
    order = np.argsort(ratio)
    middle = ratio[order][np.searchsorted(np.cumsum(weight[order]), weight.sum() / 2)]
    weight = weight * (ratio <= middle * (NOISY_RATIO + 8 * _scatter(sums)[members]))
    return float(ratio @ weight / weight.sum())


def voltage_misfit(states: States, sums: Sums) -> float:
    """How many times their variance the voltages usually miss by, but at least once."""
    return max(usual_ratio(sums, states.problem.role == Role.VOLTAGE), 1.0)


def _scatter(sums: Sums) -> Array:
    return np.sqrt(2 / np.maximum(sums.count, 1))


def stands_out(sums: Sums, usual: float, least_ratio: float) -> Array:
    # The cube root of a mean of squares is close to normal.
    return np.cbrt(noise_ratios(sums) / usual) > np.maximum(
        np.cbrt(least_ratio), 1 + SIGMAS * _scatter(sums) / 3
    )


def learn_noise(states: States, sums: Sums, n_fitted: float) -> bool:
    """Adjust the noise model where the residuals contradict it, and say whether anything changed."""
    problem, ratio = states.problem, noise_ratios(sums)
    degrees = sums.redundancy[problem.is_reading].sum()
    if degrees - n_fitted < FEWEST_DEGREES:
        return False
    is_output = np.arange(len(ratio)) < problem.n_outputs
    is_stated = problem.readings.std_is_stated[problem.column]
    usual = max(usual_ratio(sums, problem.has_role(Role.VOLTAGE)), 1e-30)
    before = states.noise_scale.copy()
    for family in FAMILIES:
        for stated in (True, False):
            members = problem.has_role(*family) & (is_stated == stated)
            if not members.any():
                continue
            own_degrees = sums.redundancy[members].sum()
            level = (
                usual_ratio(sums, members)
                if own_degrees > 0.05 * degrees or members[is_output].any()
                else usual
            )
            noisy = members & is_output & stands_out(sums, max(level, 1.0), NOISY_RATIO)
            if noisy.any():  # the worst only: its neighbours suffer from it
                worst = noisy & (ratio > 0.5 * ratio[noisy].max())
                states.noise_scale[worst] *= ratio[worst] / max(level, 1.0)
            level *= degrees / (degrees - n_fitted)
            doubt = 3 * np.sqrt(2 / max(min(degrees, max(own_degrees, sums.count[members].max())), 1))
            if abs(np.log(max(level, 1e-30))) > max(0.1, doubt):
                states.noise_scale[members] *= max(level, 1e-6)
    # A stated deviation is a floor: what the fit cannot see of the noise may still be there.
    floor = np.where(is_stated, 1.0, min(1.0, (SMALLEST_STD_PU / states.least_noise_pu) ** 2))
    states.noise_scale = np.where(problem.is_reading, np.maximum(states.noise_scale, floor), 1.0)
    return bool(np.abs(np.log(states.noise_scale / before)).max() > 0.05)
