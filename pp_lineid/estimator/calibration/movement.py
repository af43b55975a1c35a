"""Decides whether a tap, or a supply's angle or unbalance, moves from step to step.

Holding one that moves would bend the lines, and freeing one that does not would waste readings. So all are
free at first. On the residuals of that fit all are then held, and freed again one by one, as long as one
explains clearly more than its share of the misfit, and more than any single meter would.
"""

from dataclasses import replace

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array, without
from pp_lineid.estimator.calibration.noise import is_clearly_above
from pp_lineid.estimator.calibration.residuals import Residuals
from pp_lineid.estimator.model.noise import Noise
from pp_lineid.estimator.model.problem import Role

TRIAL_SPREAD_PU = 0.03
NOISY_METERS = 4  # that may be set aside on the way


def on_trial(noise: Noise) -> Noise:
    return replace(noise.with_moving(noise.problem.is_optional, TRIAL_SPREAD_PU), is_on_trial=True)


def learn_movement(residuals: Residuals, noise: Noise) -> Noise:
    problem, n_steps = noise.problem, len(residuals.steps)
    moving, voltages = np.zeros(len(problem.role), bool), problem.role == Role.VOLTAGE
    scale, is_open = noise.scale.copy(), problem.is_optional.copy()
    for _ in range(np.count_nonzero(problem.is_optional) + NOISY_METERS):
        found = residuals.under(replace(noise, scale=scale).with_moving(moving))
        degrees = np.sum(found.leverage * found.variance * (problem.role < Role.SUPPLY))
        rest = (
            np.maximum((found.chi_square - found.ratio) / max(degrees - 1, 1e-9), 1.0)
            if degrees > 1.5
            else 1.0
        )
        is_seen = found.leverage > 1e-6 * np.median(found.leverage[voltages])
        asks = is_clearly_above(found.ratio / rest, np.array(n_steps), thresholds.MOVING_VARIANCE_RATIO)
        if not (asks := asks & is_open & ~moving & is_seen).any():
            break
        best = int(np.where(asks, found.ratio, 0).argmax())
        meter = int(np.where(found.degrees > 0.01 * n_steps, found.ratio, 0)[: problem.n_outputs].argmax())
        is_notable = found.ratio[best] / found.leverage[best] > thresholds.NOTABLE_MOVEMENT_PU**2
        if found.ratio[best] < (0.8 if is_notable else 1.1) * found.ratio[meter]:
            scale[meter] *= found.ratio[meter]
            continue
        if noise.is_on_trial and not is_notable and _follows_the_load(residuals, found.mixing, best):
            is_open[best] = False  # lines that its freedom left vague may be the cause. Holding it will tell
            continue
        moving[best] = True
        if problem.role[best] == Role.UNBALANCE:  # its parts move together
            moving |= problem.is_optional & (problem.role == Role.UNBALANCE)
    is_unbalance = problem.is_optional & (problem.role == Role.UNBALANCE)
    level = np.abs(residuals.inputs[:, is_unbalance[problem.n_outputs :]].mean(axis=0))
    if level.max(initial=0.0) > thresholds.NOTABLE_MOVEMENT_PU:  # a large unbalance is never steady
        moving |= is_unbalance
    return noise.with_moving(moving)


def _follows_the_load(residuals: Residuals, mixing: Array, channel: int) -> bool:
    """From step to step, since any slow drift would seem to follow so many powers."""
    powers = np.diff(residuals.inputs[:, residuals.problem.is_power], axis=0)
    if len(powers) < 2 * powers.shape[1]:
        return True
    score = np.diff(residuals.misfit @ (mixing[:, : residuals.problem.n_outputs].T @ mixing[:, channel]))
    return bool(np.var(without(score, powers)) < 0.5 * (1 - powers.shape[1] / len(powers)) * np.var(score))
