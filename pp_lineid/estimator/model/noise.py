"""How far each channel may stray from its value. The solver is given this, and calibration learns it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.problem import Problem, Role

# Supplies and taps follow the load, so any realistic spread would pass for knowledge about the lines next to
# them. Magnitudes hardly see the angles between the phases, whose narrow spread keeps them from drifting.
SPREAD_WHEN_FREE = dict.fromkeys((Role.SUPPLY, Role.SUPPLY_ANGLE, Role.TAP, Role.SHIFT), 10.0)
SPREAD_WHEN_FREE |= {Role.UNBALANCE: 0.02, Role.UNBALANCE_ANGLE: 0.003}


@dataclass(frozen=True)
class Noise:
    """Arrays are by channel."""

    problem: Problem
    scale: Array  # of the variance that the problem gives
    free_variance: Array  # of the supply and tap inputs that move from step to step
    step_scale: Array | None = None  # by step too, for losses other than the square
    # How many steps count as one, since their errors are alike or the model is not exact.
    overdispersion: float = 1.0
    guess_factor: float = 1.0  # on the scale of unmetered powers, up to their rating
    is_on_trial: bool = False  # all optional inputs move, since nothing is known yet

    @classmethod
    def as_stated(cls, problem: Problem) -> "Noise":
        held = cls(problem, np.ones(len(problem.role)), np.zeros(len(problem.role)))
        return held.with_moving(np.zeros(len(problem.role), bool))

    def with_moving(self, optional: Array, widest: float = np.inf) -> "Noise":
        """These of the optional inputs move, beside those that always do."""
        problem = self.problem
        spread = np.array([SPREAD_WHEN_FREE.get(role, 0.0) for role in Role])[problem.role]
        spread = np.where(optional, np.minimum(spread, widest), spread * problem.is_free)
        # Beyond this, rounding would swamp the state.
        return replace(
            self,
            free_variance=np.minimum(spread, max(0.1, 1e4 * problem.least_noise_pu)) ** 2,
            is_on_trial=False,
        )

    @cached_property
    def least_pu(self) -> float:
        """Of any voltage or angle."""
        return self.problem.least_noise_pu * float(np.sqrt(self.scale[self.problem.role <= Role.ANGLE].min()))

    @property
    def is_moving(self) -> Array:
        return self.problem.is_optional & (self.free_variance > 0)

    @property
    def is_unknown(self) -> Array:
        """The free inputs of which nothing is expected: their prior is centred wherever they are."""
        return (self.free_variance > 0) & ~self.problem.has_role(Role.UNBALANCE, Role.UNBALANCE_ANGLE)

    def variance(self, steps: Array) -> Array:
        problem = self.problem
        guessed = np.maximum(self.scale, np.minimum(self.guess_factor * self.scale, 1.0))
        scale = np.where(problem.is_unmetered, guessed, self.scale)
        scale = np.where(problem.unread[steps] & problem.is_reading, 1.0, scale)
        if self.step_scale is not None:
            scale *= self.step_scale[steps]
        scale *= problem.variance[steps]
        scale += self.free_variance
        return scale
