"""The residuals of a pass as second moments, on which any other noise can be tried without a new pass.

With one mean sensitivity G, the outputs' misfit r has the covariance S = R + G D G' at every step. For
M = [I, -G], channel c has the score (M' S^-1 r)_c, whose variance, its leverage, is (M' S^-1 M)_cc. The mean
squared score over the leverage is 1 if that channel's variance is right, and else the factor to mend it by.
"""

from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.noise import Noise
from pp_lineid.estimator.solver.normal import Sums
from pp_lineid.estimator.solver.states import States
from pp_lineid.estimator.solver.weighting import inverse_root

ENOUGH_STEPS = 4000


class Statistics(NamedTuple):
    """Under one noise. Arrays are by channel, and sums are of one step."""

    ratio: Array
    leverage: Array
    degrees: Array  # of freedom, over all steps
    chi_square: float
    log_determinant: float
    mixing: Array  # S^-1/2 M
    variance: Array


class Residuals:
    def __init__(self, noise: Noise, states: States, sums: Sums) -> None:
        self.problem, self.noise, self.sums = noise.problem, noise, sums
        m, solved = self.problem.n_outputs, np.flatnonzero(sums.is_solved)
        self.steps = solved[:: -(-len(solved) // ENOUGH_STEPS)]
        error, fitted = sums.error[self.steps].astype(float), states.inputs[self.steps]
        moving = np.flatnonzero(noise.is_moving)
        is_seen = sums.sees(noise)[self.steps][:, moving - m]
        mean = np.sum(fitted[:, moving - m] * is_seen, axis=0) / np.maximum(is_seen.sum(axis=0), 1)
        error[:, moving] = (mean - fitted[:, moving - m]) * is_seen
        fitted[:, moving - m] = mean - error[:, moving]
        self.misfit = error[:, :m] - error[:, m:] @ sums.to_inputs.T  # by step and output
        self.inputs = fitted + error[:, m:]  # as read or expected
        is_gap = self.problem.unread[self.steps] & self.problem.is_reading
        self.is_read = ~(is_gap | states.outlier[self.steps])
        total = np.where(is_gap, 0.0, self.problem.variance[self.steps]).sum(axis=0)
        self.variance = np.where(is_gap.all(axis=0), 1.0, total / np.maximum((~is_gap).sum(axis=0), 1))
        self._share_read = np.maximum(self.is_read.mean(axis=0), 0.01)  # a gap adds no misfit
        self._root = np.linalg.qr(self.misfit, mode="r") / np.sqrt(len(self.steps))

    def under(self, noise: Noise, floor: Array | float = 0.0) -> Statistics:
        """`floor` is added to the variances."""
        to_inputs, variance = self.sums.to_inputs, self.variance * noise.scale + noise.free_variance + floor
        whitener = inverse_root(to_inputs[None], variance[None])[0]
        mixing, whitened = np.hstack([whitener, -whitener @ to_inputs]), self._root @ whitener.T
        scores, leverage = whitened @ mixing, np.einsum("mc,mc->c", mixing, mixing)
        squares = np.einsum("tc,tc->c", scores, scores) / self._share_read
        return Statistics(
            np.divide(squares, leverage, out=np.ones(len(leverage)), where=leverage > 0),
            leverage,
            leverage * variance * self.sums.count,
            float(np.sum(whitened**2)),
            -2 * float(np.log(np.abs(whitener.diagonal())).sum()),
            mixing,
            variance,
        )
