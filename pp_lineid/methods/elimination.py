"""Linear least squares on the mismatch Jacobian, with each step's angles eliminated."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_lineid.arrays import Array
from pp_lineid.methods.mismatch import Mismatch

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
    """The problem (23) at one point. For a square Jacobian its solution is that of (6)."""

    def __init__(self, mismatch: Mismatch, x: Array) -> None:
        self.mismatch, self.x = mismatch, x
        normal = np.zeros((mismatch.n_parameters,) * 2)
        self._gradient = np.zeros(mismatch.n_parameters)
        for block in blocks(mismatch, x):
            normal += block.by_impedance.T @ block.by_impedance
            self._gradient += block.by_impedance.T @ block.residual
        # R and X of a section share one scale, so that the condition shows whether they can be told apart.
        size = np.sqrt(np.diag(normal).reshape(2, -1).sum(axis=0))
        self._scale = np.tile(np.maximum(size, 1e-12 * size.max() + 1e-100), 2)
        self._values, self._vectors = np.linalg.eigh(normal / self._scale / self._scale[:, None])

    @property
    def rcond(self) -> float:
        """Smallest over largest singular value of the scaled columns of R and X. Rounding hides 1e-8."""
        return float(np.sqrt(self._values[0] / self._values[-1])) if self._values[0] > 0 else 0.0

    def undetermined(self, least_rcond: float) -> Array:
        """Positions, among the free sections, of those that make the Jacobian singular."""
        weight = (self._vectors[:, self._values <= least_rcond**2 * self._values[-1]] ** 2).sum(axis=1)
        return np.flatnonzero(weight.reshape(2, -1).sum(axis=0) >= 0.01 * weight.max())

    def inverse(self) -> Array:
        """Of the normal matrix of R and X."""
        vectors = self._vectors / self._scale[:, None]
        return (vectors / self._values) @ vectors.T

    def step(self) -> Array:
        mismatch, change = self.mismatch, -self.inverse() @ self._gradient
        if not mismatch.n_angles:
            return change
        left = mismatch.residual(self.x) + mismatch.by_impedance(self.x) @ change
        return np.concatenate([change, -_least_squares(mismatch.by_angle(self.x), left)])

    def compressed(self) -> tuple[Array, Array]:
        """A short residual and its Jacobian by R and X, with the same cost, gradient and normal matrix."""
        roots = np.sqrt(np.maximum(self._values, 1e-16))
        jacobian = (self._vectors * roots).T * self._scale
        explained = self._vectors.T @ (self._gradient / self._scale) / roots
        rest = max(np.sum(self.mismatch.residual(self.x) ** 2) - explained @ explained, 0.0)
        return np.append(explained, np.sqrt(rest)), np.vstack([jacobian, np.zeros(len(roots))])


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
