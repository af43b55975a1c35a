"""One pass over the readings, which adds up the normal equations of each fold."""

from dataclasses import dataclass

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.network import Network
from pp_lineid.estimator.model.parameters import Parameters
from pp_lineid.estimator.solver.jacobian import EVERY_STEP, Jacobian, entries_of_weights
from pp_lineid.estimator.solver.misfit import Misfit, Outliers, measure, settle, update_states
from pp_lineid.estimator.solver.states import States
from pp_lineid.estimator.solver.steps import by_fold, count_folds

MOST_UNSOLVED_SHARE = 0.1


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
    normal: list[Array]  # by fold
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


class Accumulator:
    """The unknowns are the impedance weights, then one fixed error (a gain) for each channel."""

    def __init__(self, states: States, parameters: Parameters) -> None:
        self.states, self.problem, self.parameters = states, states.problem, parameters
        self.slots, self.n_weights = parameters.slots(), len(parameters.prior_std)
        self.entries = entries_of_weights(self.slots, self.n_weights)

    def network(self, x: Array) -> Network:
        return Network(self.problem, self.parameters.impedances(x[: self.n_weights]), self.slots.sites)

    def sweep(
        self,
        x: Array,
        blocks: list[Array],
        is_shared: bool,
        search: Outliers,
        normal: list[Array] | None = None,
        is_folded: bool = True,
    ) -> Sums:
        """Raises Diverged if the load flow fails at `x`. An earlier `normal` saves most of the work."""
        states, network, gains = self.states, self.network(x), x[self.n_weights :]
        (n_steps, n_channels), m = self.problem.value.shape, self.problem.n_outputs
        n_folds, unsolved = count_folds(n_steps) if is_folded else 1, 0
        sums = Sums(
            x,
            network,
            normal or [np.zeros((len(x), len(x))) for _ in range(n_folds)],
            np.zeros((n_folds, len(x))),
            np.zeros(n_channels),
            np.zeros(n_channels),
            np.zeros(n_channels),
            np.zeros(n_channels),
            np.full((n_steps, m), np.nan, np.float32),
            np.full((n_steps, n_channels - m), np.nan, np.float32),
            np.full((n_steps, len(self.problem.supply_probes)), np.nan, complex),
        )
        if states.are_stale and is_shared:  # a shared linearisation would turn their lag into a misfit
            settle(states, network, gains, blocks, is_shared)
        for steps in blocks:
            found = measure(states, network, gains, steps, is_shared, search)
            unsolved += len(steps) - (0 if found is None else len(found.steps))
            if unsolved > MOST_UNSOLVED_SHARE * n_steps:
                states.forget(slice(None))
                raise Diverged
            if found is not None:
                jacobian = self.jacobian(network, found, update_states(states, found, is_shared), gains)
                for fold, own in by_fold(found.steps, n_steps) if is_folded else [(0, EVERY_STEP)]:
                    sums.gradient[fold] += jacobian.gradient(found.whitened, own)
                    if normal is None:
                        jacobian.add_normal(sums.normal[fold], own)
                self._add_statistics(sums, found)
        return sums

    def jacobian(self, network: Network, found: Misfit, inputs: Array, gains: Array) -> Jacobian:
        sources = network.sources(network.setpoints(inputs), found.flow.probe[:, network.ports.sense])
        # What was read, without its noise: the noise is in the misfit too, and would bias the gain.
        scaled = np.hstack([found.predicted, inputs]) / np.where(np.abs(1 - gains) > 0.1, 1 - gains, 1.0)
        read = np.where(self.problem.is_reading, scaled, self.problem.value[found.steps])
        read[:, self.states.is_additive] = 1.0
        to_sites = np.ascontiguousarray(found.sensitivity.to_sites).view(float)
        response = (found.weighting.whitener @ to_sites).view(complex)
        return Jacobian(self.entries, found.weighting, response, -sources @ network.site_per_source.T, read)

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
