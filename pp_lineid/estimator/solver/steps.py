"""Sorts the steps into folds, for validation, and into blocks of like load, which share one linearisation."""

from collections.abc import Iterator

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.problem import Problem, Role

N_FOLDS = 5
FEWEST_STEPS_TO_HOLD_OUT = 10
MOST_STEPS_SHARED = 256
MOST_CELLS_UNSHARED = 1_500_000  # steps × channels², which bounds the memory of a block


def count_folds(n_steps: int) -> int:
    return N_FOLDS if n_steps >= FEWEST_STEPS_TO_HOLD_OUT else 1


def fold_of(steps: Array, n_steps: int) -> Array:
    """Folds are stretches of time, since neighbouring steps are too alike to test each other."""
    return steps * count_folds(n_steps) // n_steps


def by_fold(steps: Array, n_steps: int) -> Iterator[tuple[int, slice]]:
    """Each fold among the sorted `steps`, and where its own are."""
    fold = fold_of(steps, n_steps)
    for number in np.unique(fold).tolist():
        yield number, slice(*np.searchsorted(fold, [number, number + 1]))


def within_fold(blocks: list[Array], fold: int, n_steps: int, inside: bool = True) -> list[Array]:
    parts = (steps[(fold_of(steps, n_steps) == fold) == inside] for steps in blocks)
    return [steps for steps in parts if len(steps)]


def make_blocks(problem: Problem, is_shared: bool) -> list[Array]:
    """Each holds sorted steps, and keeps within a fold unless it can hold all steps."""
    n_steps, n_channels = problem.value.shape
    most = MOST_STEPS_SHARED if is_shared else int(np.clip(MOST_CELLS_UNSHARED // n_channels**2, 4, 256))
    every_step = np.arange(n_steps)
    if n_steps <= most:
        return [every_step]
    load = problem.value @ problem.has_role(Role.POWER, Role.GUESSED_POWER).astype(float)
    blocks = []
    for _, own in by_fold(every_step, n_steps):
        by_load = every_step[own][np.argsort(load[own], kind="stable")]
        blocks += [np.sort(part) for part in np.array_split(by_load, -(-len(by_load) // most))]
    return blocks
