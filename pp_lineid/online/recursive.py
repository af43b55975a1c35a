"""The default rule: `wls` on one period, with the discounted normal equations of all earlier ones added."""

from dataclasses import replace
from typing import Any

import numpy as np

from pp_lineid.arrays import Array, positive_sequence
from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import listed
from pp_lineid.estimator.assessment.validation import cross_validate
from pp_lineid.estimator.calibration.loop import Fit
from pp_lineid.estimator.faults.repairs import fit_with_repairs, repair_findings
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.run import Options, estimate_of, start_fit
from pp_lineid.estimator.solver.normal import Quadratic
from pp_lineid.estimator.solver.posterior import Prior, marginal
from pp_lineid.findings import Finding
from pp_lineid.online.changes import Jump, Suspect, find_jump
from pp_lineid.online.memory import PERIODS_APART, Memory, placed
from pp_lineid.readings.model import Readings

PASSES_ALONE = 15  # enough to learn a period's noise and faults
LINE_JUMP_STD, METER_JUMP_STD_PU = 2.0, 0.02  # the first as a share of the line's impedance
LEAST_LINE_JUMP, LEAST_METER_JUMP_PU = 0.15, 5e-4  # a cable's temperature alone moves R by a tenth
DRIFT_STD = 0.05  # of each factor, when all lines move together as with the weather
MOST_JUMPS = 5


class FitWithPast(Fit):
    """Goes on from a period's own fit, with the past as one more term of the objective."""

    def __init__(self, alone: Fit, past: Quadratic) -> None:
        vars(self).update(vars(alone))
        self.own, self.past, self.converged = alone.quadratic, past, False
        most = alone.iterations + Options.max_iterations
        self.settings = replace(alone.settings, max_iterations=most, passes_before_repairs=most)

    def sweep(self, *args: Any, **kwargs: Any) -> None:
        self.quadratic = self.own  # a pass may reuse its normal matrix
        super().sweep(*args, **kwargs)
        self.own, own, past = self.quadratic, self.quadratic, self.past
        self.quadratic = Quadratic(own.at, own.normal + past.normal, own.gradient + past.gradient_at(own.at))


def tune(task: Task, memory: Memory, forgetting: float, start: str) -> tuple[Estimate, Memory]:
    """The period is first fitted alone, so that a line that has changed is not mistaken for noise."""

    def start_from_memory(readings: Readings) -> Fit:
        fit = start_fit(task, Options(max_iterations=PASSES_ALONE), readings)
        names = _lasting_unknowns(fit)[1][: fit.n_weights]
        known = np.flatnonzero(np.isin(names, memory.names))
        fit.x[known] = memory.x[memory.position(names[known])]
        return fit

    alone, repair = fit_with_repairs(task.readings, start_from_memory)
    lasting, names = _lasting_unknowns(alone)
    prior = Prior(alone.prior.std[lasting], alone.prior.is_factor[lasting])
    known = memory.discounted(forgetting).knowing(names, prior)
    position = known.position(names)

    def with_period(past: Memory, quadratic: Quadratic, prior: Prior) -> Memory:
        return past.with_period(placed(_about(quadratic, prior, lasting), position, past.x), start)

    known = with_period(known, alone.quadratic, alone.prior)
    known, jumped, findings = _allow_for_jumps(known, alone, lasting, position)
    known = known.without_last_period()
    fit = FitWithPast(alone, placed(_about(known.since(), known.prior, position), lasting, alone.x))
    fit.run()

    x, prior_std = known.x.copy(), known.prior_std.copy()
    x[position], prior_std[position] = fit.x[lasting], fit.prior.std[lasting]
    known = with_period(replace(known.moved_to(x), prior_std=prior_std), fit.own, fit.prior)
    for number, suspect in enumerate(jumped):  # the jump may have come in the middle of its period
        known = known.loosened(1 if number else 2, suspect.unknowns, suspect.jump_std)

    estimate = estimate_of(fit, task.prior_std)
    estimate.findings[:0] = repair_findings(task.readings, repair)
    estimate.validation = cross_validate(fit)
    estimate.z_ohm = fit.parameters.impedances(fit.x).z_ohm
    if not fit.converged:  # such a period would spoil all later ones
        return estimate, memory
    estimate.findings[:0] = findings
    return estimate, known.merged(len(known.start) - PERIODS_APART)


def _about(quadratic: Quadratic, prior: Prior, kept: Array) -> Quadratic:
    """The marginal, which is taken around zero, where a kept factor's prior has no logarithm."""
    is_other = ~np.isin(np.arange(len(prior.std)), kept)
    return marginal(quadratic, Prior(prior.std, prior.is_factor & is_other), kept)


def _allow_for_jumps(
    memory: Memory, fit: Fit, lasting: Array, position: Array
) -> tuple[Memory, list[Suspect], list[Finding]]:
    """Cut each unknown that has jumped loose from its past, the surest first."""
    suspects, channels = _suspects(fit, lasting, position, memory.x)
    # A fixed meter error that shows only under a new kind of load is no change.
    memory = memory.doubting(position[fit.n_weights :], fit.settings.class_std)
    jumped: list[int] = []
    findings = []
    while len(jumped) < MOST_JUMPS and (jump := find_jump(memory, suspects, skipped=jumped)):
        unknowns, jump_std, least_jump = suspects[jump.suspect]
        if (np.abs(jump.after - jump.before) > least_jump).any():
            findings.append(_finding(fit, jump, channels, memory.start[jump.period]))
        memory = memory.loosened(jump.period, unknowns, jump_std).doubting(unknowns, np.minimum(jump_std, 1))
        jumped.append(jump.suspect)
    return memory, [suspects[number] for number in jumped], findings


def _lasting_unknowns(fit: Fit) -> tuple[Array, Array]:
    """The positions and names of the impedance factors and of the meters' fixed errors.

    A factor's name holds the record that it multiplies, so a line whose record is edited starts anew.
    """
    parameters, problem = fit.parameters, fit.problem
    names = []
    for group in range(parameters.n_groups):
        rows = np.flatnonzero(parameters.group == group)
        first = problem.circuit.grid.lines.index[rows].min()
        for weight, ohm in enumerate(np.abs(parameters.basis_ohm[rows, :, 0, 0].sum(axis=0))):
            names.append(f"line {first} of {len(rows)}, factor {weight} on {ohm:.8g} ohm")
    names += [f"trafo {element}" for element in problem.circuit.branches.element[parameters.doubtful]]
    read = np.flatnonzero(problem.is_reading)
    names += [" ".join(map(str, problem.channel(position))).strip() for position in read]
    return np.append(np.arange(fit.n_weights), fit.n_weights + read), np.array(names)


def _suspects(fit: Fit, lasting: Array, position: Array, x: Array) -> tuple[list[Suspect], Array]:
    """Each section, each voltage channel, and last a drift of all lines. Also returns those channels."""
    parameters, suspects = fit.parameters, []
    for group, unknowns in enumerate(parameters.by_group(position)):
        ohm = np.linalg.norm(parameters.basis_ohm[parameters.group == group].sum(axis=0), axis=(1, 2))
        size = np.linalg.norm(ohm * x[unknowns]) / ohm  # the section's whole impedance, in each factor's unit
        suspects.append(Suspect(unknowns, LINE_JUMP_STD * size, LEAST_LINE_JUMP * size))
    channels = np.flatnonzero(fit.problem.role == Role.VOLTAGE)
    for unknown in position[np.searchsorted(lasting, fit.n_weights + channels)]:
        suspects.append(
            Suspect(np.array([unknown]), np.array([METER_JUMP_STD_PU]), np.array([LEAST_METER_JUMP_PU]))
        )
    factors = parameters.by_group(position).ravel()
    return [*suspects, Suspect(factors, DRIFT_STD * x[factors], np.inf)], channels


def _finding(fit: Fit, jump: Jump, channels: Array, since: str) -> Finding:
    parameters = fit.parameters
    if jump.suspect >= parameters.n_groups:
        message = (
            f"reads its voltage {(jump.after - jump.before)[0]:+.2%} off its earlier readings since about "
            f"{since}. The estimate allows for it. Check whether the meter was changed."
        )
        meter = fit.problem.channel(channels[jump.suspect - parameters.n_groups]).meter
        return meter.finding("meter_changed", message)
    rows = np.flatnonzero(parameters.group == jump.suspect)
    index = fit.problem.circuit.grid.lines.index[rows]
    ohm = positive_sequence(parameters.basis_ohm[rows]).sum(axis=0)
    before, after = ohm @ jump.before, ohm @ jump.after
    cause = "a failing joint or clamp" if after.real > before.real else "a repair or a new cable"
    message = (
        f"line {listed(index)} has changed since about {since}: R from {before.real:.3g} to "
        f"{after.real:.3g} Ω, X from {before.imag:.3g} to {after.imag:.3g} Ω. Its earlier readings no longer "
        f"count. Look for {cause}, or for switching that the net does not show."
    )
    return Finding("line_changed", message, "line", int(index[0]))
