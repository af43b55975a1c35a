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
        # Re(a @ B @ b) is a @ this @ b, with real and imaginary parts interleaved.
        self.real_slots = np.kron(slots.matrix.real, [[1, 0], [0, -1]]) - np.kron(slots.matrix.imag, [[0, 1], [1, 0]])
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
        layout, weighting, p = self.layout, self.weighting, self.layout.n_weights
        if len(self.response) > 1:
            gains = self.size.T[:, :, None] * weighting.mixing.transpose(2, 0, 1)
            rows = np.vstack([self.by_weight(), gains.reshape(len(gains), -1)])
            normal += rows @ rows.T
            return
        mixing = weighting.mixing[0]
        normal[p:, p:] += (mixing.T @ mixing) * (self.size.T @ self.size)
        if p:
            cross = self._weights_with_gains()
            normal[:p, p:] += cross
            normal[p:, :p] += cross.T
            normal[:p, :p] += self._weights_with_weights()
        if len(weighting.removed):
            step, n, k = weighting.removed_step, layout.n_sites, layout.k
            response = (weighting.removed @ self.response[0].view(float)).view(complex).T.reshape(n, k, 1, len(step))
            lines = layout.real_part(response * self.flow[step].T.reshape(n, 1, k, len(step)))
            rows = np.vstack([lines, (weighting.removed @ weighting.mixing[0] * self.size[step]).T])
            normal -= rows @ rows.T

    def by_weight(self) -> Array:
        """The weights' part of J' itself: by weight, and by step and output."""
        layout, slots, n_steps = self.layout, self.layout.slots, len(self.flow)
        n_points, m, _ = self.response.shape
        flow = self.flow.reshape(n_steps, layout.n_sites, layout.k).swapaxes(0, 1)[slots.block]
        terms = (flow @ slots.matrix.swapaxes(1, 2)).conj().view(float)
        response = self.response.view(float).reshape(n_points, m, layout.n_sites, 2 * layout.k)
        if n_points == 1:
            rows = terms @ response[0].transpose(1, 2, 0)[slots.block]
        else:
            rows = np.einsum("stw,tmsw->stm", terms, response[:, :, slots.block])
        return layout.to_weights(rows.reshape(len(terms), n_steps * m))

    def _weights_with_gains(self) -> Array:
        shape, mixing = (self.layout.n_sites, 2 * self.layout.k, self.size.shape[1]), self.weighting.mixing[0]
        responses = (self.response[0].view(float).T @ mixing).reshape(shape)
        flows = (self.flow.view(float).T @ self.size).reshape(shape)
        slots = self.layout.slots
        by_slot = np.einsum("sic,sic->sc", responses[slots.block], self.layout.real_slots @ flows[slots.block])
        return self.layout.to_weights(by_slot)

    def _weights_with_weights(self) -> Array:
        layout, response, n, k = self.layout, self.response[0], self.layout.n_sites, self.layout.k
        if len(self.flow) * len(response) * len(layout.slots.block) ** 2 < ELEMENTWISE_COST * (n * k * k) ** 2:
            rows = self.by_weight()
            return rows @ rows.T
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
        return layout.real_part(left.T)
