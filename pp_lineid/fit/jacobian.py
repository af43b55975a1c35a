"""The whitened Jacobian of one block of steps, and its products.

A weight with matrix B at a site moves output m at step t by  Re(response[m, site] @ B @ flow[t, site]),
and a channel's gain by  mixing[m, channel] * size[t, channel]. Where steps share the responses, J'J is
therefore an element-wise product of two Gram matrices, and J itself is never formed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.fit.parameters import Slots
from pp_lineid.fit.weighting import Weighting, times

ELEMENTWISE_COST = 500  # of one entry of that product, in the flops of a matrix product


class Layout:
    """Maps the entries (site, i, j) of the sites' matrices to the weights."""

    def __init__(self, slots: Slots, n_weights: int, n_channels: int) -> None:
        self.slots, self.n_weights, self.k = slots, n_weights, slots.matrix.shape[1]
        n_slots, self.n_sites, self.n_channels = len(slots.block), len(slots.sites) // self.k, n_channels
        self.of_slots = sparse.csr_array((np.ones(n_slots), (slots.weight, range(n_slots))), (n_weights, n_slots))
        self.is_slot_per_weight = np.array_equal(slots.weight, np.arange(n_weights))
        # The slots again, padded to the same number at each site, so that one batched product serves them all.
        order = np.argsort(slots.block, kind="stable")
        rank = np.empty(n_slots, int)
        rank[order] = np.arange(n_slots) - np.searchsorted(slots.block[order], slots.block[order])
        self.by_site = np.zeros((self.n_sites, rank.max(initial=0) + 1, self.k**2), complex)
        self.by_site[slots.block, rank] = slots.matrix.reshape(n_slots, self.k**2)
        self.padded_row = slots.block * self.by_site.shape[1] + rank
        self.real_by_site = np.concatenate([self.by_site.real, -self.by_site.imag], axis=2)

    def to_weights(self, by_slot: Array) -> Array:
        return by_slot if self.is_slot_per_weight else self.of_slots @ by_slot

    def real_part(self, by_entry: Array) -> Array:
        """Re(sum of B[i, j] * by_entry[site, i, j, :]) for each weight."""
        by_entry = by_entry.reshape(self.n_sites, self.k**2, by_entry.shape[-1])
        padded = self.real_by_site @ np.concatenate([by_entry.real, by_entry.imag], axis=1)
        return self.to_weights(padded.reshape(-1, by_entry.shape[-1])[self.padded_row])


@dataclass
class Jacobian:
    layout: Layout
    weighting: Weighting
    response: Array  # (operating point, output, site × conductor), complex
    flow: Array  # (step, site × conductor), complex
    size: Array  # (step, channel)

    def gradient(self, whitened: Array) -> Array:
        n, k = self.layout.n_sites, self.layout.k
        pulled = times(whitened, self.response.view(float)).view(complex).T.reshape(n, k, len(whitened))
        entries = pulled @ self.flow.reshape(len(whitened), n, k).swapaxes(0, 1)
        gains = np.einsum("tc,tc->c", times(whitened, self.weighting.mixing), self.size)
        return np.concatenate([self.layout.real_part(entries[..., None])[:, 0], gains])

    def add_normal(self, normal: Array) -> None:
        layout, weighting = self.layout, self.weighting
        n_rows, n_columns = len(self.flow) * self.response.shape[1], len(layout.slots.block) + layout.n_channels
        if len(self.response) > 1 or ELEMENTWISE_COST * (layout.n_sites * layout.k**2) ** 2 > n_rows * n_columns**2:
            rows = self.transposed()
            normal += rows @ rows.T
        else:
            self._add_gram_products(normal)
        if len(weighting.removed):
            step, n, k = weighting.removed_step, layout.n_sites, layout.k
            response = (weighting.removed @ self.response[0].view(float)).view(complex).T.reshape(n, k, 1, len(step))
            lines = layout.real_part(response * self.flow[step].T.reshape(n, 1, k, len(step)))
            rows = np.vstack([lines, (weighting.removed @ weighting.mixing[0] * self.size[step]).T])
            normal -= rows @ rows.T

    def transposed(self) -> Array:
        """J' itself: by unknown, and by step and output."""
        layout, slots, (n_points, m, _), n_steps = self.layout, self.layout.slots, self.response.shape, len(self.flow)
        flow = self.flow.reshape(n_steps, layout.n_sites, layout.k).swapaxes(0, 1)[slots.block]
        terms = (flow @ slots.matrix.swapaxes(1, 2)).conj().view(float)
        response = self.response.view(float).reshape(n_points, m, layout.n_sites, 2 * layout.k)[:, :, slots.block]
        rows = np.empty((layout.n_weights + layout.n_channels, n_steps, m))
        by_slot = rows[: layout.n_weights] if layout.is_slot_per_weight else np.empty((len(terms), n_steps, m))
        if n_points == 1:
            np.matmul(terms, response[0].transpose(1, 2, 0), out=by_slot)
        else:
            np.einsum("stw,tmsw->stm", terms, response, out=by_slot)
        np.multiply(self.size.T[:, :, None], self.weighting.mixing.transpose(2, 0, 1), out=rows[layout.n_weights :])
        rows = rows.reshape(len(rows), n_steps * m)
        if not layout.is_slot_per_weight:
            rows[: layout.n_weights] = layout.of_slots @ by_slot.reshape(len(terms), n_steps * m)
        return rows

    def _add_gram_products(self, normal: Array) -> None:
        layout, response, mixing = self.layout, self.response[0], self.weighting.mixing[0]
        n, k, p = layout.n_sites, layout.k, layout.n_weights
        normal[p:, p:] += (mixing.T @ mixing) * (self.size.T @ self.size)
        if not n:
            return
        with_gains = (response.T @ mixing).reshape(n, k, 1, -1) * (self.flow.T @ self.size).reshape(n, 1, k, -1)
        cross = layout.real_part(with_gains)
        normal[:p, p:] += cross
        normal[p:, :p] += cross.T
        # Re(a) Re(b) = Re(a b + conj(a) b) / 2, and so there are two products: plain and conjugate.
        grams = [(response.T @ response / 2, self.flow.T @ self.flow)]
        grams.append((response.conj().T @ response / 2, self.flow.conj().T @ self.flow))
        matrices = np.concatenate([layout.by_site, layout.by_site.conj()], axis=2)
        # Each entry of the right-hand site, spread out once, keeps the products' inner loops long.
        i, j = (np.arange(n)[:, None] * k + index for index in np.divmod(np.arange(k * k), k))
        spread = [(a.take(i.ravel(), axis=1).reshape(n, k, 1, -1), b.take(j.ravel(), axis=1).reshape(n, 1, k, -1)) for a, b in grams]
        products = np.empty((n, 2, k, k, n * k * k), complex)
        for half, (a, b) in enumerate(spread):
            np.multiply(a, b, out=products[:, half])
        left = (matrices @ products.reshape(n, 2 * k * k, -1)).reshape(-1, n * k * k)
        left = layout.to_weights(left[layout.padded_row])
        normal[:p, :p] += layout.real_part(left.T)
