"""The default: the most probable impedances, states and meter errors together, with the record as prior."""

from typing import Any

from pp_lineid.contracts import Estimate, Task
from pp_lineid.estimator.assessment.assess import LeastSquares
from pp_lineid.estimator.options import read_options
from pp_lineid.estimator.run import estimate_jointly


def estimate(task: Task, /, **options: Any) -> Estimate:
    return estimate_jointly(task, read_options("wls", task, options), LeastSquares())
