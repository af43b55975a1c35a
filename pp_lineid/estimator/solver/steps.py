"""Sorts the steps into folds, for validation, and into blocks of like load, which share one linearisation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.estimator.model.problem import Problem, Role

SMALL_PROBLEM = 1_000_000  # steps × channels², up to which every step gets its own linearisation
STEPS_SHARED = 256  # at least: a block's fixed cost grows with its channels, and so does its size
MOST_CELLS_UNSHARED = 1_500_000  # steps × channels², which bounds the memory of a block


class Batches(NamedTuple):
    """How a pass goes through the steps."""

    blocks: list[Array]  # each holds sorted steps
    is_shared: bool  # the steps of a block share one linearisation
    is_folded: bool  # each fold has its own normal equations

    def within_fold(self, fold: int, n_steps: int, inside: bool = True) -> "Batches":
        parts = (steps[(fold_of(steps, n_steps) == fold) == inside] for steps in self.blocks)
        return self._replace(blocks=[steps for steps in parts if len(steps)])


def count_folds(n_steps: int) -> int:
    """A short run leaves out one step at a time."""
    return thresholds.N_FOLDS if n_steps >= thresholds.FEWEST_STEPS_FOR_FOLDS else n_steps


def fold_of(steps: Array, n_steps: int) -> Array:
    """Folds are stretches of time, since neighbouring steps are too alike to test each other."""
    return steps * count_folds(n_steps) // n_steps


def is_reserved(n_steps: int) -> Array:
    """By step: the middle fold, which the search for faults never sees."""
    return (fold_of(np.arange(n_steps), n_steps) == count_folds(n_steps) // 2) & (n_steps > 1)


def by_fold(steps: Array, n_steps: int) -> Iterator[tuple[int, slice]]:
    """Each fold among the sorted `steps`, and where its own are."""
    fold = fold_of(steps, n_steps)
    for number in np.unique(fold).tolist():
        yield number, slice(*np.searchsorted(fold, [number, number + 1]))


def may_share(problem: Problem) -> bool:
    # The direction of a current swings too much for steps to share the derivative of its magnitude.
    return len(problem.value) * len(problem.role) ** 2 > SMALL_PROBLEM and Role.CURRENT not in problem.role


def swing_pu(problem: Problem) -> float:
    """The largest deviation of a voltage from the mean of all, over the steps."""
    steps, voltages = slice(None, None, len(problem.value) // STEPS_SHARED + 1), problem.role == Role.VOLTAGE
    value = np.ma.masked_array(problem.value[steps, voltages], problem.unread[steps, voltages])
    value -= value.mean(axis=0)
    return float((value - value.mean(axis=1, keepdims=True)).std(axis=0).filled(0.0).max())


def make_batches(problem: Problem, is_shared: bool, is_folded: bool = True, most_steps: int = 0) -> Batches:
    n_steps, n_channels = problem.value.shape
    unshared = int(np.clip(MOST_CELLS_UNSHARED // n_channels**2, 4, 256))
    most = most_steps or (max(STEPS_SHARED, 2 * n_channels) if is_shared else unshared)
    every_step, is_folded = np.arange(n_steps), is_folded or not is_shared  # unshared folds cost nothing
    if n_steps <= most:
        return Batches([every_step], is_shared, is_folded)
    load = problem.value @ problem.has_role(Role.POWER, Role.GUESSED_POWER).astype(float)
    blocks = []
    for _, own in by_fold(every_step, n_steps) if is_folded else [(0, slice(None))]:
        by_load = every_step[own][np.argsort(load[own], kind="stable")]
        blocks += [np.sort(part) for part in np.array_split(by_load, -(-len(by_load) // most))]
    return Batches(blocks, is_shared, is_folded)
