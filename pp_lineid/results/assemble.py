"""Builds the result from a method's estimate."""

from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array, positive_sequence
from pp_lineid.contracts import Estimate, Task
from pp_lineid.estimator.assessment.validation import Validation
from pp_lineid.findings import Finding
from pp_lineid.grid.from_net import build_grid
from pp_lineid.grid.record import as_matrices, new_values, recorded_lines, with_stored_matrices
from pp_lineid.grid.three_phase import numbers
from pp_lineid.results import tables
from pp_lineid.results.correction import IDENTITY, PER_KM, Correction
from pp_lineid.results.guard import is_bent, objection
from pp_lineid.results.leftover import find_leftover
from pp_lineid.results.result import LineIdResult
from pp_lineid.results.suspects import asymmetry_findings, common_factor, sharper_before, suspect_lines

DRAWN_COLUMNS = {
    "bus": ("name", "vn_kv", "geo"),
    "line": (
        *("name", "std_type", "from_bus", "to_bus", "length_km", "in_service", "geo"),
        *("r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "lineid_record"),
    ),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "switch": ("bus", "element", "et", "closed"),
    "ext_grid": ("bus",),
}


def assemble(
    net: Any,
    line: pd.DataFrame,
    method: str,
    task: Task,
    estimate: Estimate,
    validation: Validation,
    findings: list[Finding],
) -> LineIdResult:
    """`line` is the table that the task's grid was built from."""
    grid, changed = task.grid, estimate.is_changed
    present_ohm, recorded_ohm = _present_and_recorded(net, line, task, changed)
    estimate.z_ohm = np.where(changed[:, None, None], estimate.z_ohm, present_ohm)
    lines = tables.line_table(grid, estimate, recorded_ohm, task.prior_std)
    trusts_record = bool(np.isfinite(task.prior_std[changed]).all())
    reason = objection(estimate, lines, validation, trusts_record)
    leftover = find_leftover(validation, task.readings)
    if leftover and not reason and is_bent(task, leftover):
        reason, leftover = str(leftover), None

    findings = [
        *suspect_lines(net, line, lines),
        *(common_factor(lines) if trusts_record else []),
        *sharper_before(net, lines),
        *findings,
        *asymmetry_findings(line.index, estimate.z_ohm, changed),
    ]
    if leftover:
        findings.append(Finding("poor_fit", str(leftover), "bus", leftover.buses[0]))
    if reason:
        findings.append(Finding("not_written", f"The estimate is not fit to be written: {reason}"))
    if not validation.is_held_out:
        message = (
            f"With {len(validation.time)} steps, too few to keep any out of the fit, the validation is "
            "optimistic. Use at least ten steps, and far more for narrow intervals."
        )
        findings.append(Finding("too_few_steps", message))
    return LineIdResult(
        method,
        task.params,
        lines,
        tables.path_table(grid, task.readings, estimate, lines),
        tables.validation_table(validation),
        tables.residual_table(validation),
        tables.finding_table(findings),
        float(tables.rms(validation.before)),
        float(tables.rms(validation.after)),
        validation.objective_before,
        validation.objective_after,
        bool(estimate.converged),
        int(estimate.iterations),
        estimate.details,
        _matrices(net, line, task, estimate),
        _correction(line, task, estimate),
        reason,
        validation.is_held_out,
        str(net.name or ""),
        {name: net[name].filter(items=columns) for name, columns in DRAWN_COLUMNS.items()},
    )


def _present_and_recorded(net: Any, line: pd.DataFrame, task: Task, changed: Array) -> tuple[Array, Array]:
    """They differ from the task's grid only in a net that was corrected before."""
    present = recorded = task.grid
    if line is not net.line and not changed.all():
        present = with_stored_matrices(build_grid(net, task.grid.conductors)[0], net.line)
    if (record := recorded_lines(line)) is not line:
        recorded = build_grid(net, line=record)[0]
    return present.lines.z_ohm, positive_sequence(recorded.lines.z_ohm)


def _matrices(net: Any, line: pd.DataFrame, task: Task, estimate: Estimate) -> Array:
    changed = estimate.is_changed[:, None, None]
    matrices = np.where(changed, as_matrices(estimate.z_ohm, line), as_matrices(estimate.z_ohm, net.line))
    if task.params == "length" and task.grid.conductors == 1:  # the zero sequence grows with the length too
        factor = np.abs(estimate.z_ohm / np.where(changed, task.grid.lines.z_ohm, 1.0))
        return np.where(changed, as_matrices(task.grid.lines.z_ohm, line) * factor, matrices)
    return matrices


def _correction(line: pd.DataFrame, task: Task, estimate: Estimate) -> Correction:
    changed, per_km = estimate.is_changed, None
    if task.params in ("matrix", "diagonal"):
        km = numbers(line, "length_km") / np.fmax(numbers(line, "parallel"), 1)
        per_km = np.divide(
            estimate.z_ohm,
            km[:, None, None],
            out=np.full_like(estimate.z_ohm, np.nan),
            where=changed[:, None, None],
        )
    return Correction(
        line[[*IDENTITY, *(PER_KM if task.params == "length" else ())]],
        changed,
        new_values(line, task.grid, estimate.z_ohm, changed, task.params),
        per_km,
        {c.element: (c.phase, phase) for c, phase in estimate.true_phase.items() if c.kind == "v"},
    )
