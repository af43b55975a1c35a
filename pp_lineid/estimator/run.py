"""An estimate from start to end.

    series ─► survey ─► candidates ─► refit ─► compare ─► exact fit ─► assess ─► Estimate
                 ▲                                │
                 └──────── take the best ─────────┘

The readings come screened and on common steps. What is written of the `Estimate` is the guard's decision.
"""

from dataclasses import replace
from functools import partial

from pp_lineid.contracts import Estimate, Task
from pp_lineid.estimator.assessment.assess import Loss, assess
from pp_lineid.estimator.calibration.calibrate import Settings, calibrate
from pp_lineid.estimator.faults.breaks import find_break
from pp_lineid.estimator.faults.claims import Case
from pp_lineid.estimator.faults.conclusions import settle_ties
from pp_lineid.estimator.faults.search import Search
from pp_lineid.estimator.faults.survey import Inquiry, Survey
from pp_lineid.estimator.options import Options, build_model
from pp_lineid.estimator.periods import Period, cut, joined
from pp_lineid.estimator.selection import most_informative_steps
from pp_lineid.estimator.zones.merge import Zones

MOST_CUTS = 2  # of a period, and of each of its parts


def estimate_jointly(task: Task, options: Options, loss: Loss) -> Estimate:
    """Lines, states and meter errors together. A large grid is taken zone by zone, from its ends inwards."""
    if options.max_steps is not None:
        task = replace(
            task, readings=task.readings.at_steps(most_informative_steps(task.readings, options.max_steps))
        )
    zones = Zones(task)
    while case := zones.next_case():
        period = fit_period(inquiry_into(case, task, options), MOST_CUTS * (options.max_steps is None), task)
        task.on_stage("validating")
        zones.add(period, assess(period, loss))
    return zones.whole_estimate()


def inquiry_into(case: Case, task: Task, options: Options) -> Inquiry:
    settings = Settings(options.max_iterations, task.on_iteration)
    return Inquiry(case, partial(build_model, options), settings, task.may_choose_params)


def fit_period(inquiry: Inquiry, most_cuts: int, task: Task) -> Period:
    """Find the explanation that fits best, and then fit it exactly, on all steps."""
    task.on_stage("surveying")
    search = Search(Survey(inquiry, {}, is_blind=False))
    search.run()
    if most_cuts and (between := find_break(search.survey)):
        earlier, later = (fit_period(part, most_cuts - 1, task) for part in cut(inquiry, between))
        if period := joined(inquiry, earlier, later):
            return period
    search.run(with_last_resorts=True)
    settle_ties(search)
    task.on_stage("fitting")
    survey = search.survey
    return Period(search, calibrate(survey.whole_model(), inquiry.settings, survey.fit))
