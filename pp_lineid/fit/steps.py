"""Sorts the steps into folds, for validation, and into blocks of like load, which share one linearisation."""

from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.fit.problem import Problem, Role

N_FOLDS = 5
FEWEST_STEPS_TO_HOLD_OUT = 10
MOST_STEPS_SHARED = 256
MOST_CELLS_UNSHARED = 1_500_000  # steps × channels², which bounds the memory of a block


class Block(NamedTuple):
    fold: int
    steps: Array


def make_blocks(problem: Problem, is_shared: bool) -> list[Block]:
    """Folds are stretches of time, since neighbouring steps are too alike to test each other."""
    n_steps, n_channels = problem.value.shape
    n_folds = N_FOLDS if n_steps >= FEWEST_STEPS_TO_HOLD_OUT else 1
    most = MOST_STEPS_SHARED if is_shared else int(np.clip(MOST_CELLS_UNSHARED // n_channels**2, 4, 256))
    is_power = problem.has_role(Role.POWER, Role.GUESSED_POWER)
    load = problem.value @ is_power.astype(float)
    blocks = []
    for fold, steps in enumerate(np.array_split(np.arange(n_steps), n_folds)):
        by_load = steps[np.argsort(load[steps], kind="stable")]
        blocks += [Block(fold, np.sort(part)) for part in np.array_split(by_load, -(-len(steps) // most))]
    return blocks
