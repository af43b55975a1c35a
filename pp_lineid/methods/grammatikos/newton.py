"""Grammatikos' Newton-Raphson method (6)-(8), by least squares (23) where there are spare equations."""

from math import ceil
from numbers import Real

import numpy as np

from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import OptionError
from pp_lineid.methods.grammatikos.common import (
    SINGULAR_RCOND,
    check_options,
    check_runaway,
    conclude,
    ran_into_singularity,
    set_up,
)
from pp_lineid.methods.grammatikos.elimination import Linearisation

LEAST_SQUARES_ALPHA = 0.1
FULL_STEPS = 30  # the default limit on iterations times alpha


def estimate(
    task: Task, *, alpha: float | None = None, tolerance: float = 1e-7, max_iterations: int | None = None
) -> Estimate:
    """`alpha` is the step size. As in the paper, it is 1 for a square system and 0.1 for least squares.

    `tolerance` bounds the last full step: in radians, and relative to each impedance.
    """
    if alpha is not None and not (isinstance(alpha, Real) and 0 < alpha <= 1):
        raise OptionError(f"alpha is {alpha!r}. Give a step size above 0 and at most 1.")
    check_options(tolerance, max_iterations)
    problem = set_up(task, "newton", balance_slacks=False)
    mismatch, point = problem.mismatch, problem.start
    alpha = alpha or (LEAST_SQUARES_ALPHA if mismatch.n_spare_equations else 1.0)
    for iterations in range(1, (max_iterations or ceil(FULL_STEPS / alpha)) + 1):
        step = point.step()
        x = point.x + alpha * step
        task.on_iteration()
        check_runaway(problem, x)
        step[: mismatch.n_parameters] /= np.tile(np.abs(mismatch.impedances(x)), 2)
        if converged := bool(np.abs(step).max() < tolerance):
            break
        point = Linearisation(mismatch, x)
        if point.rcond < SINGULAR_RCOND:
            raise ran_into_singularity(problem, point, iterations)
    return conclude(problem, x, converged, iterations, alpha=alpha)
