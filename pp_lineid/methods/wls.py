"""The default: the most probable impedances, states and meter errors together, with the record as prior."""

from typing import Any

from pp_lineid.contracts import Estimate, Task
from pp_lineid.estimator.assessment.validation import cross_validate
from pp_lineid.estimator.calibration.loop import Fit
from pp_lineid.estimator.run import estimate_jointly, read_options


def estimate(task: Task, /, **options: Any) -> Estimate:
    return estimate_jointly(task, read_options("wls", task, options), _validate)


def _validate(fit: Fit, part: Estimate) -> None:
    part.validation = cross_validate(fit)
