"""Decides whether a tap, or a supply's angle or unbalance, moves from step to step.

Holding one that moves would bend the lines, and freeing one that does not would waste readings. So each is
free in the first pass, is held if it hardly moved, and is freed again if the residuals then ask for it.
"""

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.noise import noise_ratios, stands_out, voltage_misfit
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.solver.normal import Sums
from pp_lineid.estimator.solver.states import States

TRIAL_SPREAD_PU = 0.03
NOTABLE_MOVEMENT_PU = 0.003  # half the smallest usual tap step


def start_trial(states: States) -> None:
    states.free(_optional(states), TRIAL_SPREAD_PU)


def end_trial(states: States, sums: Sums) -> None:
    moves = _movement_variance(states, sums, 1.5) > NOTABLE_MOVEMENT_PU**2
    is_unbalance = _optional(states) & (states.problem.role == Role.UNBALANCE)
    level = np.abs(states.inputs[:, is_unbalance[states.problem.n_outputs :]].mean(axis=0))
    # The parts of an unbalance move together, and a large one is never steady.
    moves[is_unbalance] = moves[is_unbalance].any() or level.max(initial=0.0) > NOTABLE_MOVEMENT_PU
    states.hold(_optional(states) & ~moves)
    states.free(_optional(states) & moves)


def review_movement(states: States, sums: Sums, may_hold: bool) -> bool:
    """For a settled fit. Says whether anything changed."""
    problem, ratio, is_free = states.problem, noise_ratios(sums), states.extra_variance > 0
    is_seen = sums.leverage > 1e-3 * np.median(sums.leverage[problem.role == Role.VOLTAGE])
    moves = _optional(states) & ~is_free & is_seen & stands_out(sums, voltage_misfit(states, sums), 1.5)
    moves &= ratio > 0.8 * ratio[: problem.n_outputs].max()  # else it is one meter's fault
    if moves.any():
        moves &= ratio > 0.5 * ratio[moves].max()
        if Role.UNBALANCE in problem.role[moves]:  # its parts move together
            moves |= problem.role == Role.UNBALANCE
        states.free(moves)
        return True
    rests = _optional(states) & is_free & (_movement_variance(states, sums, 1.3) < 0) & may_hold
    states.hold(rests)
    return bool(rests.any())


def _optional(states: States) -> Array:
    return (states.problem.role > Role.SUPPLY) & ~states.always_free


def _movement_variance(states: States, sums: Sums, margin: float) -> Array:
    """By channel: how much more its fitted value varies than noise alone would make it."""
    m, solved = states.problem.n_outputs, ~np.isnan(sums.supply_power[:, 0])
    inputs, excess = np.flatnonzero(_optional(states)[m:]), np.zeros(len(states.problem.role))
    noise = np.median(sums.input_variance[:, inputs][solved], axis=0) * voltage_misfit(states, sums)
    excess[m + inputs] = states.inputs[:, inputs][solved].var(axis=0) - margin * noise
    return excess
