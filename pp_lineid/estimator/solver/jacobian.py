"""The whitened Jacobian of one block of steps, and its products.

Entry (i, j) of a site's matrix moves output m at step t by  Re(entry * response[m, i] * flow[t, j]),  and a
channel's gain moves it by  mixing[m, channel] * size[t, channel].  Where steps share the responses, J'J is
therefore an element-wise product of two Gram matrices, and J itself is never formed.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.estimator.solver.weighting import Weighting, times

IDLE_SHARE = 1e-4  # of a site's busiest conductor; below it are the idle phases of a service cable
EVERY_STEP = slice(None)


class Jacobian:
    """Its columns are the weights, then the gains. Methods take `steps` as a slice of the block's own."""

    def __init__(
        self, entries: sparse.csc_array, weighting: Weighting, response: Array, flow: Array, size: Array
    ) -> None:
        """`response` is by operating point, output and site × conductor; `flow` and `size` are by step."""
        self.weighting, self.response, self.flow, self.size = weighting, response, flow, size
        k = entries.shape[1] // max(2 * flow.shape[1], 1) or 1
        is_used = _is_busy(response, k)[:, :, None] & _is_busy(flow, k)[:, None, :]
        is_used &= np.diff(entries.indptr).reshape(-1, k, k, 2).any(axis=3)
        site, i, j = np.nonzero(is_used)
        self.i, self.j = site * k + i, site * k + j
        self.entries = (entries if is_used.all() else entries[:, np.repeat(is_used.ravel(), 2)]).tocsr()

    def gradient(self, whitened: Array, score: Array, steps: slice = EVERY_STEP) -> Array:
        pulled = times(whitened[steps], self.response[self._points(steps)].view(float)).view(complex)
        terms = np.einsum("te,te->e", pulled[:, self.i], self.flow[steps, self.j])
        gains = np.einsum("tc,tc->c", score[steps], self.size[steps])
        return np.concatenate([self.entries @ terms.view(float), gains])

    def rows(self, steps: slice = EVERY_STEP) -> Array:
        """J itself, with a row for each step and output."""
        points = self._points(steps)
        terms = self.response[points].take(self.i, axis=2) * self.flow[steps, None, self.j]
        gains = self.weighting.mixing[points] * self.size[steps, None]
        n_rows = len(gains) * gains.shape[1]
        weights = self._to_weights(terms.reshape(n_rows, len(self.i)))
        return np.hstack([weights.T, gains.reshape(n_rows, -1)])

    def add_normal(self, normal: Array, steps: slice = EVERY_STEP) -> None:
        if len(self.response) > 1:
            rows = self.rows(steps)
            normal += rows.T @ rows
            return
        p, flow, size = self.entries.shape[0], self.flow[steps], self.size[steps]
        of_gains, with_gains, *of_terms = self._response_grams
        normal[p:, p:] += of_gains * (size.T @ size)
        cross = self._to_weights(with_gains * (size.T @ flow.view(float)).view(complex).take(self.j, axis=1))
        normal[:p, p:] += cross
        normal[p:, :p] += cross.T
        normal[:p, :p] += self._weights_with_weights(of_terms, flow)
        self._remove_directions(normal, steps)

    @cached_property
    def _response_grams(self) -> tuple[Array, Array, Array, Array]:
        mixing, response = self.weighting.mixing[0], self.response[0]
        with_gains = (mixing.T @ response.view(float)).view(complex).take(self.i, axis=1)
        return mixing.T @ mixing, with_gains, *_grams(response * np.sqrt(0.5), self.i)

    def _weights_with_weights(self, response_grams: list[Array], flow: Array) -> Array:
        # Re(a) b = (a b + conj(a) b) / 2 and Im(a) b = (a b - conj(a) b) / 2j.
        plain, conjugate = _grams(flow, self.j)
        plain *= response_grams[0]
        conjugate *= response_grams[1]
        parts = np.empty((len(plain), 2, len(plain)), complex)
        np.add(plain, conjugate, out=parts[:, 0])
        conjugate -= plain
        np.multiply(conjugate, 1j, out=parts[:, 1])
        by_weight = self.entries @ parts.view(float).reshape(2 * len(plain), 2 * len(plain))
        return self.entries @ by_weight.T

    def _remove_directions(self, normal: Array, steps: slice) -> None:
        """Take out what gaps and outliers would have added."""
        start, stop, _ = steps.indices(len(self.flow))
        own = slice(*np.searchsorted(self.weighting.removed_step, [start, stop]))
        step, removed = self.weighting.removed_step[own], self.weighting.removed[own]
        if len(step):
            response = (removed @ self.response[0].view(float)).view(complex)
            weights = self._to_weights(response.take(self.i, axis=1) * self.flow[step].take(self.j, axis=1))
            rows = np.vstack([weights, (removed @ self.weighting.mixing[0] * self.size[step]).T])
            normal -= rows @ rows.T

    def _points(self, steps: slice) -> slice:
        return steps if len(self.response) > 1 else EVERY_STEP

    def _to_weights(self, terms: Array) -> Array:
        """From (anything, entry) to (weight, anything)."""
        return self.entries @ np.ascontiguousarray(terms).view(float).T


def _grams(values: Array, columns: Array) -> tuple[Array, Array]:
    """A'A and A^H A for these columns, which may repeat. One real product gives both."""
    used, position = np.unique(columns, return_inverse=True)
    parts = values.take(used, axis=1).view(float)
    products = (parts.T @ parts).view(complex)
    real, imaginary = products[::2], 1j * products[1::2]
    plain, conjugate = real + imaginary, real - imaginary
    if len(used) == len(columns):
        return plain, conjugate
    return plain.take(position, axis=1)[position], conjugate.take(position, axis=1)[position]


def _is_busy(values: Array, k: int) -> Array:
    """By site and conductor."""
    if k == 1:
        return np.ones((values.shape[-1], 1), bool)
    parts = values.reshape(-1, values.shape[-1]).view(float)
    square = np.einsum("np,np->p", parts, parts).reshape(-1, k, 2).sum(axis=2)
    return square >= IDLE_SHARE**2 * square.max(axis=1, keepdims=True)
