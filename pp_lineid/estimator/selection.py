"""Chooses the steps that say most about the lines."""

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.readings.model import Readings


def most_informative_steps(readings: Readings, count: int) -> Array:
    """A greedy D-optimal design on the powers, since voltage drops are linear in them.

    Heavy steps come first, as in Vanin's choice, but a step counts for less if it is like those chosen.
    """
    powers = np.nan_to_num(readings.value[:, readings.columns_of_kind("p", "q")])
    powers *= np.isfinite(readings.value[:, readings.columns_of_kind("v")]).mean(axis=1, keepdims=True)
    # The prior: as much as one usual step tells in each direction.
    inverse = np.eye(powers.shape[1]) / max(float(np.mean(np.sum(powers**2, axis=1))), 1e-30)
    gain, chosen = np.sum(powers @ inverse * powers, axis=1), np.zeros(len(powers), bool)
    for _ in range(min(count, len(powers))):
        best = int(np.where(chosen, -1.0, gain).argmax())
        direction = inverse @ powers[best] / np.sqrt(1 + gain[best])
        chosen[best] = True
        inverse -= np.outer(direction, direction)
        gain -= (powers @ direction) ** 2
    return np.flatnonzero(chosen)
