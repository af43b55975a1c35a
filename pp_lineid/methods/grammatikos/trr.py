"""Grammatikos' bounded least-squares problem (24), by scipy's trust-region-reflective algorithm.

scipy moves R and X, and the angles are kept at their best for each trial. The minimum is the same. Given
the angles too, scipy's iterative solver for sparse Jacobians stalls on a feeder of 33 buses.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from pp_lineid.arrays import Array
from pp_lineid.contracts import Estimate, Task
from pp_lineid.methods.grammatikos.common import check_options, check_runaway, conclude, set_up
from pp_lineid.methods.grammatikos.elimination import Linearisation, with_best_angles


def estimate(task: Task, *, tolerance: float = 1e-7, max_iterations: int = 100) -> Estimate:
    """`tolerance` bounds the last step, relative to the impedances."""
    check_options(tolerance, max_iterations)
    problem = set_up(task, "trr", balance_slacks=True)
    mismatch, start = problem.mismatch, problem.start.x
    n = mismatch.n_parameters
    angles = start[n:].copy()  # of the last accepted point
    size = np.tile(np.abs(mismatch.impedances(start)), 2)

    @lru_cache(maxsize=2)  # scipy asks for the residual and the Jacobian in turn
    def linearised(factors: tuple[float, ...]) -> Linearisation:
        return Linearisation(mismatch, with_best_angles(mismatch, np.append(size * factors, angles)))

    def jacobian(factors: Array) -> Array:
        task.on_iteration()
        check_runaway(problem, size * factors)
        point = linearised(tuple(factors))
        angles[:] = point.x[n:]
        return point.jacobian * size

    fit = least_squares(
        lambda factors: linearised(tuple(factors)).residual,
        start[:n] / size,
        jacobian,
        bounds=(0.0, np.inf),
        method="trf",
        xtol=tolerance,
        ftol=None,
        gtol=None,
        max_nfev=max_iterations + 1,
    )
    return conclude(problem, linearised(tuple(fit.x)).x, fit.status > 0, fit.njev - 1)
