"""A calibrated solution, with all that was learnt on the way."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.gains import GainPrior
from pp_lineid.estimator.model.noise import Noise
from pp_lineid.estimator.model.parameters import Parameters
from pp_lineid.estimator.model.problem import Problem
from pp_lineid.estimator.model.unknowns import Model
from pp_lineid.estimator.solver.normal import Objective, Sums
from pp_lineid.estimator.solver.posterior import Covariance, Prior, Quadratic
from pp_lineid.estimator.solver.solve import Stop
from pp_lineid.estimator.solver.states import States


@dataclass(frozen=True)
class Fit:
    objective: Objective
    states: States
    sums: Sums  # of the last pass
    prior: Prior
    gain_prior: GainPrior
    x: Array
    covariance: Covariance
    stop: Stop
    passes: int
    last_size: float  # of the step that led to the last pass

    @property
    def model(self) -> Model:
        return self.objective.model

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def parameters(self) -> Parameters:
        return self.model.parameters

    @property
    def noise(self) -> Noise:
        return self.objective.noise

    @cached_property
    def quadratic(self) -> Quadratic:
        return self.objective.quadratic(self.sums)

    @property
    def converged(self) -> bool:
        return self.stop is Stop.CONVERGED

    @property
    def gains(self) -> Array:
        return self.x[self.model.blocks.gains]

    @cached_property
    def std(self) -> Array:
        return np.sqrt(self.covariance.share_left) * self.prior.scale(self.x)

    @property
    def n_fitted(self) -> float:
        """How many unknowns the readings determine."""
        return float(np.sum(1 - self.covariance.share_left[self.prior.std > 0]))

    @property
    def z_ohm(self) -> Array:
        return self.parameters.impedances(self.x).z_ohm
