"""What the fit carries from pass to pass: each step's inputs, and what it has learnt about the noise."""

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.problem import SPREAD_WHEN_FREE, Problem, Role
from pp_lineid.estimator.solver.start import start_supplies


class States:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        n_steps, n_channels = problem.value.shape
        self.noise_scale = np.ones(n_channels)
        self.extra_variance = np.zeros(n_channels)  # of the supply and tap inputs that are free
        self.step_scale: Array | None = None  # by step and channel, for losses other than the square
        self.errors: Array | None = None  # likewise: the fitted noise, from which such a loss sets that scale
        self.outlier = np.zeros((n_steps, n_channels), bool)
        self.sources = np.zeros((n_steps, len(problem.ports.sense)), complex)  # to start the next load flow
        self.has_sources = np.zeros(n_steps, bool)
        self.are_stale = False  # the impedances have moved far since the inputs were fitted
        self.is_additive = problem.has_role(Role.ANGLE) | (problem.role >= Role.SUPPLY)
        self.is_power = problem.has_role(Role.POWER, Role.GUESSED_POWER)[problem.n_outputs :]
        sample = np.sort(np.abs(problem.value[:: n_steps // 500 + 1]), axis=0)
        self.high_value = sample[int(0.95 * len(sample))]
        self.least_noise_pu = np.sqrt(problem.variance[:, problem.role <= Role.ANGLE].min())
        self.start_factor, is_turning = start_supplies(problem)
        self.always_free = problem.starts_free | (is_turning & (problem.role == Role.SUPPLY_ANGLE))
        self.inputs = problem.value[:, problem.n_outputs :].copy()
        self.free(self.always_free)

    def free(self, channels: Array, widest: float = np.inf) -> None:
        widest = min(widest, max(0.1, 1e4 * self.least_noise_pu))  # beyond, rounding would swamp the state
        spread = [min(SPREAD_WHEN_FREE[role], widest) for role in self.problem.role[channels]]
        self.extra_variance[channels] = np.square(spread)

    def hold(self, channels: Array) -> None:
        """What is left of their movement is its mean, which the channel's gain takes over."""
        self.extra_variance[channels] = 0.0
        held = channels[self.problem.n_outputs :]
        self.inputs[:, held] = self.inputs[:, held].mean(axis=0)

    def forget(self, steps: Array | slice) -> None:
        self.inputs[steps] = self.problem.value[steps, self.problem.n_outputs :]
        self.has_sources[steps] = False

    @property
    def is_unknown(self) -> Array:
        """The free inputs of which nothing is expected: their prior is centred wherever they are."""
        return (self.extra_variance > 0) & ~self.problem.has_role(Role.UNBALANCE, Role.UNBALANCE_ANGLE)

    def variance(self, steps: Array) -> Array:
        scale = np.where(self.problem.unread[steps], 1.0, self.noise_scale)
        if self.step_scale is not None:
            scale *= self.step_scale[steps]
        return self.problem.variance[steps] * scale + self.extra_variance
