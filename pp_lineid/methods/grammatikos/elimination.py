"""Linear least squares on the mismatch Jacobian, with each step's angles eliminated."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_lineid.arrays import Array
from pp_lineid.methods.grammatikos.mismatch import Mismatch

BLOCK_CELLS = 500_000  # of the dense part of the Jacobian, at one time
MOST_ANGLE_STEPS = 10


@dataclass(frozen=True)
class Block:
    """Some steps' equations, less what a change of their angles can take up."""

    steps: slice
    mismatch: Mismatch
    x: Array
    by_impedance: Array
    residual: Array


def blocks(mismatch: Mismatch, x: Array) -> Iterator[Block]:
    size = max(1, BLOCK_CELLS // (2 * len(mismatch.balanced) * mismatch.n_parameters))
    for first in range(0, mismatch.n_steps, size):
        steps = slice(first, first + size)
        part, x_part = mismatch.at_steps(x, steps)
        columns = np.column_stack([part.by_impedance(x_part).toarray(), part.residual(x_part)])
        if part.n_angles:
            by_angle = part.by_angle(x_part)
            columns -= by_angle @ _least_squares(by_angle, columns)
        yield Block(steps, part, x_part, columns[:, :-1], columns[:, -1])


class Linearisation:
    """The problem (23) at one point. For a square Jacobian its solution is that of (6).

    `jacobian` (by R and X) and `residual` are short, but have the cost and the gradient of all equations.
    """

    def __init__(self, mismatch: Mismatch, x: Array) -> None:
        self.mismatch, self.x = mismatch, x
        triangle = np.zeros((mismatch.n_parameters + 1,) * 2)
        for block in blocks(mismatch, x):
            rows = np.column_stack([block.by_impedance, block.residual])
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
        self.jacobian, self.residual = triangle[:, :-1], triangle[:, -1]
        # R and X of a section share one scale, so that the condition shows whether they can be told apart.
        size = np.sqrt((self.jacobian**2).sum(axis=0).reshape(2, -1).sum(axis=0))
        self._scale = np.tile(np.maximum(size, 1e-12 * size.max() + 1e-100), 2)
        self._left, self._values, self._right = np.linalg.svd(
            self.jacobian / self._scale, full_matrices=False
        )

    @property
    def rcond(self) -> float:
        """The smallest over the largest singular value of the scaled columns of R and X."""
        return float(self._values[-1] / self._values[0]) if self._values[0] > 0 else 0.0

    def undetermined(self, least_rcond: float) -> Array:
        """Positions, among the free sections, of those that make the Jacobian singular."""
        weight = (self._right[self._values <= least_rcond * self._values[0]] ** 2).sum(axis=0)
        return np.flatnonzero(weight.reshape(2, -1).sum(axis=0) >= 0.01 * weight.max())

    def inverse_root(self) -> Array:
        """Times its transpose, it is the inverse of the normal matrix of R and X."""
        return self._right.T / self._values / self._scale[:, None]

    def step(self) -> Array:
        mismatch, change = self.mismatch, -self.inverse_root() @ (self._left.T @ self.residual)
        if not mismatch.n_angles:
            return change
        left = mismatch.residual(self.x) + mismatch.by_impedance(self.x) @ change
        return np.concatenate([change, -_least_squares(mismatch.by_angle(self.x), left)])


def with_best_angles(mismatch: Mismatch, x: Array) -> Array:
    """The same R and X, with the angles in [-π, π] that make the mismatches least."""
    x = x.copy()
    angles = x[mismatch.n_parameters :]
    for _ in range(MOST_ANGLE_STEPS if mismatch.n_angles else 0):
        change = _least_squares(mismatch.by_angle(x), mismatch.residual(x))
        angles -= change
        angles -= 2 * np.pi * np.round(angles / (2 * np.pi))
        if np.abs(change).max() < 1e-10:
            break
    return x


def _least_squares(matrix: sparse.csr_array, target: Array) -> Array:
    return splu((matrix.T @ matrix).tocsc()).solve(matrix.T @ target)
