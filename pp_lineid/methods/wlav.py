"""Vanin's weighted least absolute values, on the model and the repaired readings of `wls`."""

from typing import Any

from pp_lineid.contracts import Estimate, Task
from pp_lineid.estimator.assessment.validation import cross_validate
from pp_lineid.estimator.calibration.absolute import STD_OVER_LEAST_SQUARES, minimise_absolute_values
from pp_lineid.estimator.calibration.loop import Fit
from pp_lineid.estimator.run import estimate_jointly, read_options


def estimate(task: Task, /, **options: Any) -> Estimate:
    return estimate_jointly(task, read_options("wlav", task, options), _reweight)


def _reweight(fit: Fit, part: Estimate) -> None:
    part.validation = cross_validate(fit, refit=minimise_absolute_values)
    part.details["objective"] = minimise_absolute_values(fit)
    part.r_root, part.x_root = STD_OVER_LEAST_SQUARES * part.r_root, STD_OVER_LEAST_SQUARES * part.x_root
