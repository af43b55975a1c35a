"""Eliminates each step's state by folding the inputs' noise into the outputs' covariance.

With G the outputs' sensitivity to the inputs, the misfit [I, -G] @ (reading - state) has the covariance
R + G D G'. Steps that share G also share one factorisation of it. What sets a step apart (a gap, an outlier)
is a correction of low rank.
"""

from copy import copy

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from pp_lineid.arrays import Array

WIDEST = 1e10  # an infinite variance, in units of the whitened noise, that rounding can still bear
WIDE = 1e5  # likewise: beyond it, rounding cannot bear an input's share being added to the others'
MOST_OUTPUTS_BY_QR = 40


class Weighting:
    def __init__(
        self, to_inputs: Array, variance: Array, is_shared: bool, usual: Array | None = None
    ) -> None:
        """`to_inputs` is G by operating point; `variance` is by step and channel, and may be infinite."""
        self.to_inputs, self.is_shared = to_inputs, is_shared
        self._usual = _usual(variance) if usual is None else usual
        self._base = self._usual[None] if is_shared else np.minimum(variance, WIDEST * self._usual)
        self.whitener = inverse_root(to_inputs, self._base)
        self.mixing = np.concatenate([self.whitener, -self.whitener @ to_inputs], axis=2)
        self._column_size = np.einsum("lmc,lmc->lc", self.mixing, self.mixing)
        self._set_steps_apart(variance)

    def under(self, variance: Array, rows: Array | slice = slice(None)) -> "Weighting":
        """For other variances at some of its steps. A shared factorisation is kept."""
        if not self.is_shared:
            to_inputs = self.to_inputs[rows] if len(self.to_inputs) > 1 else self.to_inputs
            return Weighting(to_inputs, variance, False, self._usual)
        other = copy(self)
        other._set_steps_apart(variance)
        return other

    def _set_steps_apart(self, variance: Array) -> None:
        base, column_size = self._base, self._column_size
        self.variance = np.broadcast_to(base, variance.shape)
        # The variance of each channel's score: large where the other channels check it well.
        self.leverage = np.broadcast_to(column_size, variance.shape)
        self.removed_step, self.removed = np.zeros(0, int), np.zeros((0, self.mixing.shape[1]))
        if not self.is_shared:
            return
        size = np.maximum(column_size, 1e-300)
        threshold = base + np.maximum(3 * base, 0.1 / size)
        step, channel = np.divmod(np.flatnonzero(variance > threshold), variance.shape[1])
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
        self._apart, first = np.unique(step, return_index=True)
        self._by_step = sparse.csr_array(
            (np.ones(len(step)), np.arange(len(step)), np.append(first, len(step)))
        )
        self.leverage = self.leverage.copy()
        self.leverage[self._apart] = np.maximum(
            column_size - self._by_step @ (columns @ self.mixing[0]) ** 2, 0
        )

    def weigh(self, misfit: Array) -> tuple[Array, Array]:
        """The whitened misfit, without the removed directions, and each channel's score.

        The score times the variance is the best estimate of that channel's error.
        """
        whitened = times(misfit, self.mixing.swapaxes(1, 2))
        if len(self.removed):
            along = np.einsum("nm,nm->n", self.removed, whitened[self.removed_step])
            whitened[self._apart] -= self._by_step @ (self.removed * along[:, None])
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
    """L^-1 for L L' = R + G D G'. Free inputs make that sum too ill-conditioned to form, so QR adds them."""
    n_outputs = to_inputs.shape[1]
    std = np.sqrt(variance)
    spread = to_inputs * std[:, None, n_outputs:] / std[:, :n_outputs, None]
    roots = np.empty((len(spread), n_outputs, n_outputs))
    for n, matrix in enumerate(spread):
        upper, wide = np.eye(n_outputs).T, matrix.T
        if n_outputs > MOST_OUTPUTS_BY_QR:  # Cholesky is several times faster
            is_wide = np.einsum("mc,mc->c", matrix, matrix) > WIDE
            narrow, wide = (matrix * ~is_wide).T, wide[is_wide]
            upper = blas.dsyrk(1.0, narrow, 1.0, upper, trans=True, overwrite_c=True)
            upper = lapack.dpotrf(upper, overwrite_a=True)[0]
        if len(wide):
            upper = lapack.dtpqrt(0, min(16, n_outputs), upper, wide, overwrite_a=True, overwrite_b=True)[0]
        roots[n] = lapack.dtrtri(upper, overwrite_c=True)[0].T
    return roots / std[:, None, :n_outputs]
