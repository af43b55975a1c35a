"""The default: the most probable impedances, states and meter errors together, with the record as prior."""

from typing import Any

from pp_lineid.fit.loop import Fit
from pp_lineid.fit.validation import cross_validate
from pp_lineid.methods.base import Estimate, Task
from pp_lineid.methods.joint import estimate_jointly, read_options


def estimate(task: Task, /, **options: Any) -> Estimate:
    return estimate_jointly(task, read_options("wls", task, options), _validate)


def _validate(fit: Fit, part: Estimate) -> None:
    part.validation = cross_validate(fit)
