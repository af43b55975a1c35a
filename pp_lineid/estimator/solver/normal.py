"""One pass over the readings, which adds up the normal equations of each fold."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.network import Network
from pp_lineid.estimator.model.noise import Noise
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.model.unknowns import Model
from pp_lineid.estimator.solver.jacobian import EVERY_STEP, Jacobian
from pp_lineid.estimator.solver.misfit import Misfit, caught_up, measure, update_states
from pp_lineid.estimator.solver.outliers import Outliers
from pp_lineid.estimator.solver.posterior import Quadratic
from pp_lineid.estimator.solver.states import States
from pp_lineid.estimator.solver.steps import Batches, by_fold, count_folds
from pp_lineid.estimator.solver.weighting import times

MOST_UNSOLVED_SHARE = 0.1


class Diverged(Exception):
    """The load flow has no solution at these impedances, for more than a few steps."""


@dataclass
class Sums:
    """What one pass found."""

    at: Array
    network: Network
    search: Outliers
    normal: list[Array]  # by fold
    gradient: Array  # by fold
    to_inputs: Array  # the outputs' mean sensitivity
    count: Array  # by channel: the steps at which it counts
    # By step:
    error: Array  # by channel: its fitted noise, or 0 where it does not count
    input_variance: Array  # by input, after the fit; NaN without a load flow
    supply_power: Array  # complex, by supply; likewise
    chi_square: float = 0.0

    @cached_property
    def quadratic(self) -> Quadratic:
        return Quadratic(self.at, reduce(np.add, self.normal), self.gradient.sum(axis=0))

    def sees(self, noise: Noise) -> Array:
        """By step and input that is free: whether the readings have fixed it."""
        return np.asarray(self.input_variance < 0.5 * noise.free_variance[noise.problem.n_outputs :])

    @property
    def is_solved(self) -> Array:
        return ~np.isnan(self.supply_power[:, 0])


@dataclass(frozen=True)
class Objective:
    """The readings' part of the cost, under a fixed noise."""

    model: Model
    noise: Noise
    batches: Batches
    past: Quadratic | None = None  # what earlier readings say about the same unknowns
    on_pass: Callable[[], object] = lambda: None
    caution: float = 1.0  # by which the readings are weighted down, while the model is in doubt

    def quadratic(self, sums: Sums) -> Quadratic:
        own = sums.quadratic.tempered(self.noise.overdispersion * self.caution)
        return own if self.past is None else own.plus(self.past)

    def sweep(self, x: Array, states: States, search: Outliers, normal: list[Array] | None = None) -> Sums:
        """Raises Diverged if the load flow fails at `x`. An earlier `normal` saves a third of the work."""
        problem, (blocks, is_shared, is_folded) = self.model.problem, self.batches
        network, gains = self.model.network(x), x[self.model.blocks.gains]
        sums, n_steps, unsolved = self._empty_sums(x, network, search, normal), len(problem.value), 0
        for steps in blocks:
            found = measure(states, self.noise, network, gains, steps, is_shared, search)
            unsolved += len(steps) - (0 if found is None else len(found.steps))
            if unsolved > MOST_UNSOLVED_SHARE * n_steps:
                states.forget(slice(None))
                raise Diverged
            if found is not None:
                found = caught_up(found, states, self.noise, network) if is_shared else found
                jacobian = self.jacobian(network, found, update_states(states, found), gains)
                for fold, own in by_fold(found.steps, n_steps) if is_folded else [(0, EVERY_STEP)]:
                    sums.gradient[fold] += jacobian.gradient(found.whitened, found.score, own)
                    if normal is None:
                        jacobian.add_normal(sums.normal[fold], own)
                self._add_statistics(sums, found, states)
        sums.to_inputs /= np.count_nonzero(sums.is_solved)
        self.on_pass()
        return sums

    def jacobian(self, network: Network, found: Misfit, inputs: Array, gains: Array) -> Jacobian:
        problem = self.model.problem
        sources = network.sources(network.setpoints(inputs), found.flow.probe[:, network.ports.sense])
        # What was read, without its noise: the noise is in the misfit too, and would bias the gain.
        moved = times(inputs - found.inputs, found.sensitivity.to_inputs.swapaxes(1, 2))
        read = np.hstack([found.predicted + moved, inputs])
        read /= np.where(np.abs(1 - gains) > 0.1, 1 - gains, 1.0)
        read[:, ~problem.is_reading] = problem.value[np.ix_(found.steps, ~problem.is_reading)]
        read[:, problem.is_additive] = 1.0
        if len(found.sensitivity.to_inputs) < len(inputs):  # a ratio acts on each step's own voltage
            behind = np.abs(found.flow.probe[:, problem.probe_of_ratio])
            read[:, problem.has_role(Role.TAP, Role.SHIFT)] = behind / behind.mean(axis=0)
        to_sites = np.ascontiguousarray(found.sensitivity.to_sites).view(float)
        response = (found.weighting.whitener @ to_sites).view(complex)
        flow = sources @ -network.site_per_source.T
        return Jacobian(self.model.slots.entries, found.weighting, response, flow, read)

    def _empty_sums(self, x: Array, network: Network, search: Outliers, normal: list[Array] | None) -> Sums:
        problem = self.model.problem
        (n_steps, n_channels), m = problem.value.shape, problem.n_outputs
        n_folds = count_folds(n_steps) if self.batches.is_folded else 1
        return Sums(
            x,
            network,
            search,
            normal or [np.zeros((len(x), len(x))) for _ in range(n_folds)],
            np.zeros((n_folds, len(x))),
            np.zeros((m, n_channels - m)),
            count=np.zeros(n_channels),
            error=np.zeros((n_steps, n_channels), np.float32),
            input_variance=np.full((n_steps, n_channels - m), np.nan, np.float32),
            supply_power=np.full((n_steps, len(problem.supply_probes)), np.nan, complex),
        )

    def _add_statistics(self, sums: Sums, found: Misfit, states: States) -> None:
        problem, steps, weighting = self.model.problem, found.steps, found.weighting
        m, counts = problem.n_outputs, ~((problem.unread[steps] & problem.is_reading) | states.outlier[steps])
        sums.count += counts.sum(axis=0)
        sums.chi_square += float(np.einsum("tm,tm->", found.whitened, found.whitened))
        sums.to_inputs += len(steps) * found.sensitivity.to_inputs.mean(axis=0)
        sums.error[steps] = found.error * counts
        variance = weighting.variance[:, m:]
        sums.input_variance[steps] = variance * np.maximum(1 - variance * weighting.leverage[:, m:], 1e-15)
        voltage, current = (found.flow.probe[:, probes] for probes in problem.supply_probes.T)
        sums.supply_power[steps] = problem.circuit.k * voltage * current.conj()
