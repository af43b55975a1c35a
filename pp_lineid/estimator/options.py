"""The options of `wls` and `wlav`, and the model that they make of a case."""

from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from pp_lineid.contracts import Task
from pp_lineid.errors import NetError, OptionError, listed
from pp_lineid.estimator.faults.claims import Case
from pp_lineid.estimator.model.limits import make_limits
from pp_lineid.estimator.model.parameters import Constraints, make_parameters
from pp_lineid.estimator.model.start import started
from pp_lineid.estimator.model.unknowns import Model
from pp_lineid.estimator.model.wiring import lines_before_no_meter, lines_before_totals, wire
from pp_lineid.findings import Finding

MOST_UNKNOWNS = 8000  # in one zone, whose normal equations then take 4 GB


@dataclass(frozen=True)
class Options(Constraints):
    power_factor: float = 0.95
    max_steps: int | None = None
    max_iterations: int = 60


def read_options(method: str, task: Task, given: dict[str, Any]) -> Options:
    names = [field.name for field in fields(Options)]
    if unknown := sorted(set(given) - set(names)):
        raise OptionError(f"Method {method!r} has no option {listed(unknown)}. It has: {listed(names, 20)}.")
    options = Options(**given)
    for name in ("length_bounds", "r_over_x", "self_over_mutual"):
        pair = getattr(options, name)
        if pair is not None and not (
            np.shape(pair) == (2,)
            and all(isinstance(v, Real) for v in pair)
            and 0 <= pair[0] < pair[1] < np.inf
        ):
            raise OptionError(f"{name} must be two numbers (low, high) with 0 <= low < high, not {pair!r}.")
    for name in ("max_steps", "max_iterations"):
        count = getattr(options, name)
        if not (isinstance(count, int | np.integer) and count > 0) and (name, count) != ("max_steps", None):
            raise OptionError(f"{name} must be a whole number above zero, not {count!r}.")
    if not (isinstance(options.power_factor, Real) and 0 < options.power_factor <= 1):
        raise OptionError(f"power_factor must be above 0 and at most 1, not {options.power_factor!r}.")
    if options.length_bounds is not None and task.params != "length":
        raise OptionError("length_bounds needs params='length'.")
    for name in (
        "non_negative",
        "r_over_x",
        "diagonally_dominant",
        "self_over_mutual",
        "equal_self",
        "equal_mutual",
    ):
        if not getattr(options, name):
            continue
        if task.params == "length":
            raise OptionError(f"{name} cannot act on a length. Use params='rx', 'sequence' or 'matrix'.")
        if task.grid.conductors == 1 and name not in ("non_negative", "r_over_x"):
            raise OptionError(f"{name} constrains 3×3 matrices, so it needs readings with a phase.")
    return options


def build_model(options: Options, case: Case) -> Model:
    prior_std = case.prior_std
    if options.length_bounds is not None:  # (15) and (16): the range is three deviations
        prior_std = np.minimum(prior_std, np.ptp(options.length_bounds) / 3)
    problem, start_factor = started(wire(case.grid, case.readings, options.power_factor))
    if start_factor > 1:  # follow the readings, so that the guard can name the slip
        prior_std = np.where(prior_std > 0, np.inf, 0.0)
    if problem.is_summed:
        message = (
            "Only sums of the customers' powers are read. The voltages then show phases and taps, but no "
            "line's current, so no line is estimated. Add the customers' powers, or those of groups of two "
            "or three."
        )
        prior_std, problem = (
            np.zeros_like(prior_std),
            replace(problem, findings=[*problem.findings, Finding("unobservable", message)]),
        )
    if case.params != "line_type":
        prior_std = np.where(lines_before_no_meter(problem), 0.0, prior_std)
    parameters = make_parameters(problem.circuit, case.params, prior_std, options)
    parameters = parameters.without_zero_sequence_of(lines_before_totals(problem))
    n_unknowns = len(parameters.prior_std) + len(problem.role)
    if n_unknowns > MOST_UNKNOWNS:
        raise NetError(
            f"One connected part of the net has {n_unknowns:,} unknowns, and {MOST_UNKNOWNS:,} is the limit. "
            "Estimate its feeders one by one (pandapower.toolbox.select_subnet), or use params='length'."
        )
    return Model(problem, parameters, make_limits(parameters, options, n_unknowns), start_factor)
