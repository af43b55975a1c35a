"""The entry point: read, fit, assess, decide, write."""

import inspect
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_lineid.arrays import Array
from pp_lineid.contracts import Method, Task, Validation
from pp_lineid.errors import LineIdError, LineIdWarning, OptionError, listed
from pp_lineid.estimator.assessment.validation import merge_validations, validate
from pp_lineid.estimator.solver.machine import small_matrices
from pp_lineid.estimator.solver.steps import count_folds, fold_of
from pp_lineid.files.measurements import read_for_estimate
from pp_lineid.files.reader.layout import LAYOUT_KEYS
from pp_lineid.findings import Finding
from pp_lineid.grid.edits import moved_buses
from pp_lineid.grid.from_net import build_grid, check_net
from pp_lineid.grid.record import recorded_lines, with_stored_matrices
from pp_lineid.methods import ALL_PARAMS, PARAMS_OF_METHOD, PER_PHASE_PARAMS, check_choice, find_method
from pp_lineid.readings.checks import check_readings
from pp_lineid.readings.from_table import series_from_table
from pp_lineid.readings.phases import with_guessed_phases
from pp_lineid.readings.screening import screen
from pp_lineid.readings.timing import align
from pp_lineid.result import LineIdResult
from pp_lineid.results.assemble import assemble
from pp_lineid.results.guard import Wishes
from pp_lineid.thresholds import FEWEST_STEPS_FOR_FOLDS

DEFAULT_PRIOR_STD = 0.3
SURELY_PERCENT = 5.0  # as a relative deviation, it would be a factor of 150
QUIET_SECONDS = 3.0  # a shorter fit shows no progress


def estimate_line_params(
    net: Any,
    measurements: Any,
    method: str = "wls",
    *,
    params: str | None = None,
    lines: Iterable[int] | None = None,
    prior_std: float | pd.Series | None = DEFAULT_PRIOR_STD,
    accuracy_class: float = 0.5,
    write: bool = True,
    progress: bool = True,
    structure: bool = False,
    allow_common_factor: bool = False,
    **options: Any,
) -> LineIdResult:
    """Find the real impedances of the net's lines from meter readings, and write them into `net.line`.

    Parameters
    ----------
    net : pandapowerNet
        The grid as recorded. It is untouched if an error is raised or the estimate is refused.
    measurements : DataFrame, path, or anything else that `read_measurements` takes
    method : {"wls", "wlav", "newton", "trr", "ols", "tls", "lindistflow", "admm"}
    params : {"rx", "length", "line_type", "sequence", "matrix", "diagonal"}, optional
        The unknowns. By default "rx" for balanced readings, and "sequence" for readings by phase, or
        "matrix" if they show that the lines are not transposed.
    lines : indices of `net.line`, optional
        The lines to estimate. The others are held as they are.
    prior_std : float, Series by line, or None
        The relative doubt about the record. 0 holds a line, and None means that the record says nothing.
    accuracy_class : float
        The meters' class in per cent, as three standard deviations. It is the first guess of the noise in
        rows without `std_dev`, and of the meters' fixed errors.
    write : bool
        If False, nothing in the net changes.
    progress : bool
        Show a counter on standard error during long fits.
    structure : bool
        Also write the sure proposals: taps, phases, connections, switches and service lines. They are looked
        for and fitted either way.
    allow_common_factor : bool
        Write the estimate even if most lines are off their record by one large factor, as with a wrong unit.
    **options
        The method's own options.

    Returns
    -------
    LineIdResult
        The lines with their intervals, the proposals, the findings and the verdict.

    Raises
    ------
    LineIdError
        If the net, the readings or an argument cannot be used. The message names the cause and the cure.

    Warns
    -----
    LineIdWarning
        If the estimate is not written, for example because it predicts unseen steps worse than the record.
    """
    run = find_method(method)
    _check_options(method, run, options)
    counter = {"desc": "Reading", "unit": " passes", "delay": QUIET_SECONDS, "leave": False}
    with small_matrices(), tqdm(disable=not progress, mininterval=1.0, **counter) as bar:
        task, line, findings = prepare(net, measurements, method, params, lines, prior_std, accuracy_class)
        task = replace(task, on_iteration=bar.update, on_stage=partial(_show_stage, bar, method))
        task.on_stage("fitting")
        estimate = run(task, **options)
        estimate.validation = estimate.validation or _validate_by_refit(run, task, options, estimate.z_ohm)
        result = assemble(
            LineIdResult, net, line, method, task, estimate, findings, Wishes(structure, allow_common_factor)
        )
    if write:
        objection = result._decision.objection
        result._write(net, lines=not objection, structure=structure)
        if objection:
            warnings.warn(f"{result.verdict} result.apply(net) overrides this.", LineIdWarning, stacklevel=2)
    return result


def _show_stage(bar: tqdm, method: str, stage: str) -> None:
    """At once, if the counter is showing: a stage may have no pass that would refresh it."""
    is_showing = not bar.disable and bar.format_dict["elapsed"] >= QUIET_SECONDS
    bar.set_description_str(f"{stage.capitalize()} ({method})", refresh=is_showing)


def prepare(
    net: Any,
    measurements: Any,
    method: str,
    params: str | None,
    lines: Iterable[int] | None,
    prior_std: float | pd.Series | None,
    accuracy_class: float,
) -> tuple[Task, pd.DataFrame, list[Finding]]:
    """The task, the line table behind its grid, and what was found on the way."""
    check_net(net)
    if not (isinstance(accuracy_class, Real) and 0 < accuracy_class < np.inf):
        raise OptionError(f"accuracy_class must be a number above zero, in per cent, not {accuracy_class!r}.")
    doubt = prior_by_line(net.line.index, lines, prior_std)
    table = read_for_estimate(measurements, net, method)
    series, findings = series_from_table(table, net, accuracy_class, moved_buses(net))
    conductors = max(part.readings.conductors for part in series)
    chosen, line = _choose_params(method, params, conductors), recorded_lines(net.line, doubt > 0)
    grid, grid_findings = build_grid(net, conductors, line)
    series, screening_findings = screen(series, grid)
    readings, timing_findings = align(series, grid)
    readings = (
        with_guessed_phases(readings, grid)
        if "sequence" in PARAMS_OF_METHOD[method]
        else readings.one_for_each_place()
    )
    findings += [Finding("reader", note) for note in table.attrs.get("notes", ())]
    findings += (
        grid_findings
        + screening_findings
        + timing_findings
        + check_readings(readings, grid, chosen != "length")
    )
    return (
        Task(with_stored_matrices(grid, line), readings, chosen, doubt, accuracy_class, params is None),
        line,
        findings,
    )


def _check_options(method: str, run: Method, options: dict[str, Any]) -> None:
    if reading := sorted(set(options) & {"layout", *LAYOUT_KEYS}):
        raise OptionError(
            f"{listed(reading)} says how to read a file. Give it to read_measurements(files, net, ...), and "
            "the table that this returns to estimate_line_params."
        )
    parameters = inspect.signature(run).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    if not takes_any and (unknown := sorted(set(options) - set(names))):
        raise OptionError(
            f"Method {method!r} has no option {listed(unknown)}. It has: {listed(names) or 'none'}."
        )


def _choose_params(method: str, params: str | None, conductors: int) -> str:
    if conductors == 3 and "sequence" not in PARAMS_OF_METHOD[method]:
        raise OptionError(
            f"Method {method!r} needs balanced readings, and these are by phase. Use 'wls' or 'wlav'."
        )
    if params is None:
        return "rx" if conductors == 1 else "sequence"
    check_choice("params", params, ALL_PARAMS)
    if params not in PARAMS_OF_METHOD[method]:
        raise OptionError(f"Method {method!r} cannot estimate params={params!r}. Use 'wls', or params='rx'.")
    if conductors == 1 and params in PER_PHASE_PARAMS:
        raise OptionError(
            f"params={params!r} needs readings with a phase. For balanced ones, use 'rx', 'length' or "
            "'line_type'."
        )
    return params


def prior_by_line(index: pd.Index, lines: Iterable[int] | None, prior_std: float | pd.Series | None) -> Array:
    def check_known(named: Iterable[Any], argument: str) -> None:
        if unknown := [line for line in named if isinstance(line, bool | np.bool_) or line not in index]:
            raise OptionError(
                f"{argument} names {listed(unknown)}, which is no index of net.line. To choose by name or by "
                "another column, use net.line.index[mask]."
            )

    try:
        if isinstance(prior_std, pd.Series | dict):
            by_line = pd.Series(prior_std, dtype=float)
            doubt = by_line.reindex(index).fillna(DEFAULT_PRIOR_STD).to_numpy()
        else:
            by_line, doubt = (
                pd.Series(),
                np.full(len(index), np.inf if prior_std is None else float(prior_std)),
            )
    except (TypeError, ValueError):
        raise OptionError(
            "prior_std must be a number, a Series with one number for each line, or None."
        ) from None
    check_known(by_line.index, "prior_std")
    if not (doubt >= 0).all():
        raise OptionError("prior_std must not be negative. It is a relative deviation: 0.3 means about 30 %.")
    if len(large := doubt[np.isfinite(doubt) & (doubt >= SURELY_PERCENT)]):
        warnings.warn(
            f"prior_std={large[0]:g} surely means {large[0]:g} %, which is prior_std={large[0] / 100:g}. "
            "As it is, the record counts for next to nothing. If that is meant, give prior_std=None.",
            stacklevel=4,
        )
    if lines is not None:
        chosen = list(lines) if isinstance(lines, Iterable) else [lines]
        check_known(chosen, "lines")
        doubt = np.where(index.isin(chosen), doubt, 0.0)
    if not doubt.any():
        raise OptionError(
            "No line is left to estimate. Name some in `lines`, and give them a prior_std above 0."
        )
    return doubt


def _validate_by_refit(run: Method, task: Task, options: dict[str, Any], z_ohm: Array) -> Validation:
    """Fit again without the middle fifth, and test there. A short run leaves out each step in turn."""

    def on(steps: Array, z_ohm: Array, is_held_out: bool) -> Validation:
        known_ohm = np.where(np.isfinite(z_ohm), z_ohm, task.grid.lines.z_ohm)
        return validate(replace(task, readings=task.readings.at_steps(steps)), known_ohm, is_held_out)

    n_steps = len(task.readings)
    fold, parts = fold_of(np.arange(n_steps), n_steps), []
    numbers = (
        [count_folds(n_steps) // 2] if n_steps >= FEWEST_STEPS_FOR_FOLDS else range(n_steps * (n_steps > 1))
    )
    for number in numbers:
        try:
            refit = run(replace(task, readings=task.readings.at_steps(fold != number)), **options)
            parts.append(on(fold == number, refit.z_ohm, True))
        except LineIdError:
            continue
    return merge_validations(parts) if parts else on(fold >= 0, z_ohm, False)
