"""Grammatikos' bounded least-squares problem (24), by scipy's trust-region-reflective algorithm."""

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from pp_lineid.arrays import Array
from pp_lineid.methods.base import Estimate, Task
from pp_lineid.methods.grammatikos import check_options, check_runaway, conclude, set_up


def estimate(task: Task, *, tolerance: float = 1e-7, max_iterations: int = 100) -> Estimate:
    check_options(tolerance, max_iterations)
    problem = set_up(task, "trr", balance_slacks=True)
    mismatch, start = problem.mismatch, problem.start.x
    is_angle = np.arange(len(start)) >= mismatch.n_parameters

    def jacobian(x: Array) -> sparse.csr_array:
        task.on_iteration()
        check_runaway(problem, x)
        return mismatch.jacobian(x)

    fit = least_squares(
        mismatch.residual,
        start,
        jacobian,
        bounds=(np.where(is_angle, -np.pi, 0.0), np.where(is_angle, np.pi, np.inf)),
        method="trf",
        x_scale="jac",
        xtol=tolerance,
        ftol=None,
        gtol=None,
        max_nfev=max_iterations + 1,
        tr_options={"atol": 1e-10, "btol": 1e-10, "regularize": False},
    )
    return conclude(problem, fit.x, fit.status > 0, fit.njev - 1)
