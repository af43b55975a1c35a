"""One pass over the readings, which adds up the normal equations of each fold.

The unknowns are the impedance weights, then one fixed error (a gain) for each channel. Every column of the
Jacobian is a sum of terms *response × feature*: the network's answer, which steps of a block share, times a
current or a reading, which changes with every step.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.fit.misfit import Misfit, Outliers, measure, update_states
from pp_lineid.fit.network import Network
from pp_lineid.fit.parameters import Parameters
from pp_lineid.fit.states import States
from pp_lineid.fit.steps import Block

MOST_UNSOLVED_SHARE = 0.1
ELEMENTWISE_COST = 100  # of one element-wise product, in the flops of a matrix product


class Diverged(Exception):
    """The load flow has no solution at these impedances, for more than a few steps."""


@dataclass(frozen=True)
class Quadratic:
    """Near `at`, half the chi-square changes by  d' normal d / 2 - gradient' d."""

    at: Array
    normal: Array
    gradient: Array

    def gradient_at(self, x: Array) -> Array:
        return self.gradient - self.normal @ (x - self.at)

    def tempered(self, by: float) -> "Quadratic":
        """As if every variance were so many times larger."""
        return self if by == 1 else Quadratic(self.at, self.normal / by, self.gradient / by)


@dataclass
class Sums:
    at: Array
    network: Network
    normal: Array  # by fold
    gradient: Array  # by fold
    # By channel, over the steps at which it counts:
    count: Array
    score_squares: Array
    leverage: Array
    redundancy: Array  # its share of the degrees of freedom
    # By step; NaN where there is nothing:
    surprise: Array  # by output: the reading less what all other readings predict for it
    input_variance: Array  # by input, after the fit
    supply_power: Array  # complex, by supply
    chi_square: float = 0.0

    def quadratic(self) -> Quadratic:
        return Quadratic(self.at, self.normal.sum(axis=0), self.gradient.sum(axis=0))


class Accumulator:
    def __init__(self, states: States, parameters: Parameters) -> None:
        self.states, self.problem, self.parameters = states, states.problem, parameters
        self.slots = parameters.slots()
        self.n_weights, n_channels = len(parameters.prior_std), len(self.problem.role)
        self.n_unknowns = self.n_weights + n_channels
        self.width = 2 * self.problem.circuit.k  # the terms of a slot: real and imaginary, by conductor
        gains = self.n_weights + np.arange(n_channels)
        self.from_slots = self._collector(np.concatenate([self.slots.weight, gains]))
        self.from_terms = self._collector(np.concatenate([np.repeat(self.slots.weight, self.width), gains]))
        self.has_slot_per_weight = np.array_equal(self.slots.weight, np.arange(self.n_weights))

    def _collector(self, owner: Array) -> sparse.csr_array:
        entries = (np.ones(len(owner)), (owner, np.arange(len(owner))))
        return sparse.csr_array(entries, shape=(self.n_unknowns, len(owner)))

    def network(self, x: Array) -> Network:
        return Network(self.problem, self.parameters.impedances(x[: self.n_weights]), self.slots.sites)

    def sweep(self, x: Array, blocks: list[Block], is_shared: bool, search: Outliers) -> Sums:
        """Raises Diverged if the load flow fails at `x`."""
        states, network = self.states, self.network(x)
        (n_steps, n_channels), m = self.problem.value.shape, self.problem.n_outputs
        n_folds, n = blocks[-1].fold + 1, self.n_unknowns
        sums = Sums(
            x,
            network,
            np.zeros((n_folds, n, n)),
            np.zeros((n_folds, n)),
            np.zeros(n_channels),
            np.zeros(n_channels),
            np.zeros(n_channels),
            np.zeros(n_channels),
            np.full((n_steps, m), np.nan, np.float32),
            np.full((n_steps, n_channels - m), np.nan, np.float32),
            np.full((n_steps, len(self.problem.supply_probes)), np.nan, complex),
        )
        unsolved = 0
        for fold, steps in blocks:
            found = measure(states, network, x[self.n_weights :], steps, is_shared, search)
            unsolved += len(steps) - (0 if found is None else len(found.steps))
            if unsolved > MOST_UNSOLVED_SHARE * n_steps:
                states.forget(slice(None))
                raise Diverged
            if found is not None:
                inputs = update_states(states, found, is_shared)
                normal, gradient = self._normal_equations(network, found, inputs, x[self.n_weights :])
                sums.normal[fold] += normal
                sums.gradient[fold] += gradient
                self._add_statistics(sums, found)
        return sums

    def terms(
        self, network: Network, found: Misfit, inputs: Array, gains: Array
    ) -> tuple[Array, Array, Array]:
        """By slot: the whitened responses (point, output, slot, term) and the features (slot, step, term).
        By channel: the feature of its gain."""
        k, n_steps, m = self.problem.circuit.k, len(found.steps), self.problem.n_outputs
        sensed = found.flow.probe[:, network.ports.sense]
        at_sites = network.site_per_source @ network.sources(network.setpoints(inputs), sensed).T
        at_slots = at_sites.reshape(-1, k, n_steps)[self.slots.block]
        features = np.ascontiguousarray((-self.slots.matrix @ at_slots).swapaxes(1, 2)).view(float)
        responses = found.weighting.whitener @ np.ascontiguousarray(found.sensitivity.to_sites.conj()).view(
            float
        )
        responses = responses.reshape(len(responses), m, -1, self.width)[:, :, self.slots.block]
        # What was read, without its noise: the noise is in the misfit too, and would bias the gain.
        scaled = np.hstack([found.predicted, inputs]) / np.where(np.abs(1 - gains) > 0.1, 1 - gains, 1.0)
        read = np.where(self.problem.is_reading, scaled, self.problem.value[found.steps])
        return responses, features, np.where(self.states.is_additive, 1.0, read)

    def _normal_equations(
        self, network: Network, found: Misfit, inputs: Array, gains: Array
    ) -> tuple[Array, Array]:
        responses, features, gain_features = self.terms(network, found, inputs, gains)
        weighting, (n_slots, n_steps, _) = found.weighting, features.shape
        (n_points, m, n_channels), n_terms = weighting.mixing.shape, self.from_terms.shape[1]
        by_rows = (
            n_points > 1 or 4 * ELEMENTWISE_COST * n_terms**2 > n_steps * m * (n_slots + n_channels) ** 2
        )
        if by_rows:
            normal, gradient = self._by_rows(found, responses, features, gain_features)
            if not len(weighting.removed):
                return normal, gradient
        response = np.hstack([responses[0].reshape(m, -1), weighting.mixing[0]])
        feature = np.hstack([features.swapaxes(0, 1).reshape(n_steps, -1), gain_features])
        if not by_rows:
            gradient = self.from_terms @ np.einsum("tn,tn->n", found.whitened @ response, feature)
            products = (response.T @ response) * (feature.T @ feature)
            normal = self.from_terms @ (self.from_terms @ products).T
        if len(weighting.removed):
            removed = self.from_terms @ ((weighting.removed @ response) * feature[weighting.removed_step]).T
            normal -= removed @ removed.T
        return normal, gradient

    def _by_rows(
        self, found: Misfit, responses: Array, features: Array, gain_features: Array
    ) -> tuple[Array, Array]:
        """From the Jacobian itself."""
        mixing, (n_slots, n_steps, _) = found.weighting.mixing, features.shape
        jacobian = np.empty((n_slots + mixing.shape[2], n_steps, mixing.shape[1]))
        if len(responses) == 1:
            np.matmul(features, responses[0].transpose(1, 2, 0), out=jacobian[:n_slots])
        else:
            np.einsum("stw,tmsw->stm", features, responses, out=jacobian[:n_slots])
        np.multiply(gain_features.T[:, :, None], mixing.transpose(2, 0, 1), out=jacobian[n_slots:])
        jacobian = jacobian.reshape(len(jacobian), -1)
        if not self.has_slot_per_weight:
            jacobian = self.from_slots @ jacobian
        return jacobian @ jacobian.T, jacobian @ found.whitened.ravel()

    def _add_statistics(self, sums: Sums, found: Misfit) -> None:
        m, steps, weighting = self.problem.n_outputs, found.steps, found.weighting
        counts = ~((self.problem.unread[steps] & self.problem.is_reading) | self.states.outlier[steps])
        leverage = weighting.leverage * counts
        sums.count += counts.sum(axis=0)
        sums.score_squares += np.einsum("tc,tc->c", found.score * counts, found.score)
        sums.leverage += leverage.sum(axis=0)
        sums.redundancy += np.einsum("tc,tc->c", leverage, weighting.variance)
        sums.chi_square += float(np.einsum("tm,tm->", found.whitened, found.whitened))
        checked = leverage[:, :m] * weighting.variance[:, :m] > 1e-6
        sums.surprise[steps] = np.where(checked, found.score[:, :m], np.nan) / np.maximum(
            leverage[:, :m], 1e-300
        )
        variance = weighting.variance[:, m:]
        sums.input_variance[steps] = variance * np.maximum(1 - variance * weighting.leverage[:, m:], 1e-15)
        voltage, current = (found.flow.probe[:, probes] for probes in self.problem.supply_probes.T)
        sums.supply_power[steps] = self.problem.circuit.k * voltage * current.conj()
