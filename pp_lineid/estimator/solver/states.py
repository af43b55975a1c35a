"""Each step's own unknowns, as the last pass left them. Only the solver's passes change them."""

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.problem import Problem


class States:
    def __init__(self, problem: Problem) -> None:
        self.problem, n_steps = problem, len(problem.value)
        self.inputs = problem.value[:, problem.n_outputs :].copy()
        self.outlier = np.zeros(problem.value.shape, bool)
        self.sources = np.zeros((n_steps, len(problem.ports.sense)), complex)  # to start the next load flow
        self.has_sources = np.zeros(n_steps, bool)

    def forget(self, steps: Array | slice) -> None:
        self.inputs[steps] = self.problem.value[steps, self.problem.n_outputs :]
        self.has_sources[steps] = False
