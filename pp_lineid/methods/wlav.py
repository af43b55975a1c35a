"""Vanin's weighted least absolute values, on the model and the repaired readings of `wls`."""

from typing import Any

from pp_lineid.arrays import Array
from pp_lineid.contracts import Estimate, Task, Validation
from pp_lineid.estimator.assessment.lines import estimate_of, with_unseen_lines_held
from pp_lineid.estimator.assessment.validation import cross_validate
from pp_lineid.estimator.calibration.absolute import STD_OVER_LEAST_SQUARES, minimise_absolute_values
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.options import read_options
from pp_lineid.estimator.run import estimate_jointly


class AbsoluteValues:
    def finish(self, fit: Fit, prior_std: Array, is_unseen: Array | None) -> tuple[Estimate, Validation]:
        held = with_unseen_lines_held(fit)
        validation = cross_validate(
            held, is_unseen, lambda x, fold: minimise_absolute_values(held, x, fold).x
        )
        found = minimise_absolute_values(held, held.x)
        estimate = estimate_of(fit, prior_std, found.x, STD_OVER_LEAST_SQUARES)
        estimate.converged, estimate.iterations = found.converged, fit.passes + found.passes
        estimate.details["objective"] = found.objective
        return estimate, validation


def estimate(task: Task, /, **options: Any) -> Estimate:
    return estimate_jointly(task, read_options("wlav", task, options), AbsoluteValues())
