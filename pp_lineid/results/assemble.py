"""Builds the result from a method's estimate."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array, positive_sequence, rms, zero_sequence
from pp_lineid.contracts import Estimate, Proposal, Task
from pp_lineid.findings import Finding
from pp_lineid.grid.edits import SetValue, is_written
from pp_lineid.grid.from_net import build_grid
from pp_lineid.grid.record import as_matrices, new_values, recorded_lines, with_stored_matrices
from pp_lineid.grid.three_phase import numbers
from pp_lineid.results import tables
from pp_lineid.results.correction import IDENTITY, PER_KM, Correction
from pp_lineid.results.guard import Decision, Wishes, decide
from pp_lineid.results.impact.copies import contents
from pp_lineid.results.result import Result
from pp_lineid.results.since import changed_since
from pp_lineid.results.suspects import asymmetry_findings, sharper_before, suspect_lines, suspect_neutrals
from pp_lineid.thresholds import FEWEST_STEPS_FOR_FOLDS

DRAWN_COLUMNS = {
    "bus": ("name", "vn_kv", "geo"),
    "line": (
        *("name", "std_type", "from_bus", "to_bus", "length_km", "in_service", "geo"),
        *("r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "lineid_record"),
    ),
    "trafo": ("hv_bus", "lv_bus", "tap_step_percent"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "switch": ("bus", "element", "et", "closed"),
    "ext_grid": ("bus",),
}


R = TypeVar("R", bound=Result)


def assemble(
    make: type[R],
    net: Any,
    line: pd.DataFrame,
    method: str,
    task: Task,
    estimate: Estimate,
    findings: list[Finding],
    wishes: Wishes,
) -> R:
    """`line` is the table that the task's grid was built from."""
    fitted, validation, own = estimate.mended or task, estimate.validation, slice(len(line))
    assert validation is not None
    task, changed = replace(task, params=fitted.params), estimate.is_changed[own]
    present_ohm, recorded_ohm = _present_and_recorded(net, line, task, changed)
    estimate.z_ohm = np.concatenate(
        [np.where(changed[:, None, None], estimate.z_ohm[own], present_ohm), estimate.z_ohm[len(line) :]]
    )
    recorded_ohm = np.append(recorded_ohm, positive_sequence(fitted.grid.lines.z_ohm[len(line) :]))
    with_proposed = tables.line_table(fitted.grid, estimate, recorded_ohm, fitted.prior_std)
    lines, z_ohm = with_proposed.iloc[own].set_axis(line.index.copy()), estimate.z_ohm[own]
    estimate.proposals = [
        _at_its_bus(net, p) for p in estimate.proposals if not is_written(net, *p[1:3], p.kind, p.proposed)
    ]
    decision = decide(fitted, estimate, with_proposed, validation, wishes)

    suspects = suspect_neutrals(lines, zero_sequence(task.grid.lines.z_ohm).real) if "r0_ohm" in lines else []
    suspects += suspect_lines(net, line, lines)
    findings = [
        # Lines that predict worse than the record were bent by something else, and would send a crew astray.
        *([] if rms(validation.after) > rms(validation.before) else suspects),
        *decision.findings,
        *sharper_before(net, lines),
        *changed_since(net, lines),
        *findings,
        *estimate.findings,
        *asymmetry_findings(line.index, z_ohm, changed, decision.keeps_sequence_values),
    ]
    if len(task.readings) < FEWEST_STEPS_FOR_FOLDS:
        message = (
            f"With {len(task.readings)} steps, the validation is weak. Use at least ten steps, and far more "
            "for narrow intervals."
        )
        findings.append(Finding("too_few_steps", message))
    return make(
        method,
        task.params,
        lines,
        tables.path_table(fitted.grid, fitted.readings, estimate, with_proposed, task.grid.free_bus),
        tables.validation_table(validation),
        tables.residual_table(validation),
        tables.finding_table(findings),
        tables.proposal_table(list(decision.proposals)),
        float(rms(validation.before)),
        float(rms(validation.after)),
        validation.objective_before,
        validation.objective_after,
        bool(estimate.converged),
        int(estimate.iterations),
        estimate.details,
        _matrices(net, line, task, z_ohm, changed),
        _correction(line, task, z_ohm, changed, decision),
        decision,
        str(net.name or ""),
        {name: net[name].filter(items=columns) for name, columns in DRAWN_COLUMNS.items()},
        contents(net),
    )


def _at_its_bus(net: Any, proposal: Proposal) -> Proposal:
    return (
        proposal if proposal.bus >= 0 else proposal._replace(bus=int(net.trafo.lv_bus.at[proposal.element]))
    )


def _present_and_recorded(net: Any, line: pd.DataFrame, task: Task, changed: Array) -> tuple[Array, Array]:
    """They differ from the task's grid only in a net that was corrected before."""
    present = recorded = task.grid
    if line is not net.line and not changed.all():
        present = with_stored_matrices(build_grid(net, task.grid.conductors)[0], net.line)
    if (record := recorded_lines(line)) is not line:
        recorded = build_grid(net, line=record)[0]
    return present.lines.z_ohm, positive_sequence(recorded.lines.z_ohm)


def _matrices(net: Any, line: pd.DataFrame, task: Task, z_ohm: Array, is_changed: Array) -> Array:
    changed = is_changed[:, None, None]
    matrices = np.where(changed, as_matrices(z_ohm, line), as_matrices(z_ohm, net.line))
    if task.params == "length" and task.grid.conductors == 1:  # the zero sequence grows with the length too
        factor = np.abs(z_ohm / np.where(changed, task.grid.lines.z_ohm, 1.0))
        return np.where(changed, as_matrices(task.grid.lines.z_ohm, line) * factor, matrices)
    return matrices


def _correction(
    line: pd.DataFrame, task: Task, z_ohm: Array, changed: Array, decision: Decision
) -> Correction:
    per_km = None
    if task.params in ("matrix", "diagonal"):
        km = numbers(line, "length_km") / np.fmax(numbers(line, "parallel"), 1)
        per_km = np.divide(
            z_ohm, km[:, None, None], out=np.full_like(z_ohm, np.nan), where=changed[:, None, None]
        )
    values = new_values(line, task.grid, z_ohm, changed, task.params)
    if decision.keeps_sequence_values:  # they count as written, so that an edit of them drops the matrix
        as_recorded = new_values(line, task.grid, task.grid.lines.z_ohm, changed, task.params)
        values = {c: np.where(np.isnan(own), np.nan, numbers(line, c, own)) for c, own in as_recorded.items()}
    edits = (edit for proposal in decision.proposals for edit in proposal.edits)
    rewired = frozenset(edit.element for edit in edits if isinstance(edit, SetValue) and edit.table == "line")
    return Correction(
        line[[*IDENTITY, *(PER_KM if task.params == "length" else ())]], changed, values, per_km, rewired
    )
