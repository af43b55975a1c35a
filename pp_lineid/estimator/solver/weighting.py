"""Eliminates each step's state by folding the inputs' noise into the outputs' covariance.

With G the outputs' sensitivity to the inputs, the misfit [I, -G] @ (reading - state) has the covariance
R + G D G'. Steps that share G also share one factorisation of it. What sets a step apart (a gap, an outlier)
is a correction of low rank.
"""

import numpy as np
from scipy.linalg import lapack

from pp_lineid.arrays import Array

WIDEST = 1e10  # an infinite variance, in units of the whitened noise, that rounding can still bear


class Weighting:
    def __init__(self, to_inputs: Array, variance: Array, is_shared: bool) -> None:
        """`to_inputs` is G by operating point; `variance` is by step and channel, and may be infinite."""
        n_outputs, self.is_shared = to_inputs.shape[1], is_shared
        base = _usual(variance)[None] if is_shared else np.minimum(variance, WIDEST * _usual(variance))
        self.whitener = inverse_root(to_inputs, base)
        self.mixing = np.concatenate([self.whitener, -self.whitener @ to_inputs], axis=2)
        column_size = np.einsum("lmc,lmc->lc", self.mixing, self.mixing)
        self.variance = np.broadcast_to(base, variance.shape)
        # The variance of each channel's score: large where the other channels check it well.
        self.leverage = np.broadcast_to(column_size, variance.shape)
        self.removed_step, self.removed = np.zeros(0, int), np.zeros((0, n_outputs))
        if is_shared:
            self._remove_directions(variance, base, column_size)

    def _remove_directions(self, variance: Array, base: Array, column_size: Array) -> None:
        size = np.maximum(column_size, 1e-300)
        threshold = base + np.maximum(3 * base, 0.1 / size)
        step, channel = np.nonzero(variance > threshold)
        if not len(step):
            return
        extra = np.minimum(variance[step, channel] - base[0, channel], WIDEST / size[0, channel])
        self.variance = self.variance.copy()
        self.variance[step, channel] += extra
        columns = self.mixing[0].T[channel] * np.sqrt(extra)[:, None]
        count = np.bincount(step)[step]
        for n in np.unique(count):
            alike = columns[count == n].reshape(-1, n, columns.shape[1])
            root = np.linalg.cholesky(alike @ alike.swapaxes(1, 2) + np.eye(n))
            columns[count == n] = (np.linalg.inv(root) @ alike).reshape(-1, columns.shape[1])
        self.removed_step, self.removed = step, columns
        self.leverage = np.maximum(self.leverage - self._by_step((columns @ self.mixing[0]) ** 2), 0)

    def _by_step(self, rows: Array) -> Array:
        total = np.zeros((len(self.variance), rows.shape[1]))
        steps, first = np.unique(self.removed_step, return_index=True)
        total[steps] = np.add.reduceat(rows, first, axis=0)
        return total

    def weigh(self, misfit: Array) -> tuple[Array, Array]:
        """The whitened misfit, without the removed directions, and each channel's score.

        The score times the variance is the best estimate of that channel's error.
        """
        whitened = times(misfit, self.mixing.swapaxes(1, 2))
        if len(self.removed):
            along = np.einsum("nm,nm->n", self.removed, whitened[self.removed_step])
            whitened -= self._by_step(self.removed * along[:, None])
        return whitened, times(whitened, self.mixing)


def times(rows: Array, matrices: Array) -> Array:
    """Each step's row times its matrix, or times the one that they share."""
    return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]


def _usual(variance: Array) -> Array:
    """Each channel's mean variance, without its gaps and other exceptions."""
    sample = np.sort(variance[:: max(1, len(variance) // 31)], axis=0)
    middle = sample[len(sample) // 2]
    middle = np.where(np.isfinite(middle), middle, variance.min(axis=0))
    usual = variance <= 10 * middle
    mean = np.where(usual, variance, 0).sum(axis=0) / usual.sum(axis=0)
    return np.where(np.isfinite(mean), mean, 1e4)  # never read in these steps


def inverse_root(to_inputs: Array, variance: Array) -> Array:
    """L^-1 for L L' = R + G D G'. By QR, since free inputs make the sum too ill-conditioned to form."""
    n_outputs = to_inputs.shape[1]
    std = np.sqrt(variance)
    spread = to_inputs * std[:, None, n_outputs:]
    roots = np.empty((len(spread), n_outputs, n_outputs))
    for n, matrix in enumerate(spread):
        own = np.diag(std[n, :n_outputs]).T
        upper = lapack.dtpqrt(0, min(32, n_outputs), own, matrix.T, overwrite_a=True, overwrite_b=True)[0]
        roots[n] = lapack.dtrtri(upper, overwrite_c=True)[0].T
    return roots
