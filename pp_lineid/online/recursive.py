"""The default rule: `wls` on one period, with the discounted normal equations of all earlier ones added."""

from dataclasses import replace

import numpy as np

from pp_lineid.arrays import Array, positive_sequence
from pp_lineid.contracts import Estimate, Task
from pp_lineid.estimator.assessment.assess import LeastSquares, assess
from pp_lineid.estimator.calibration.calibrate import calibrate
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.faults.claims import Case
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.options import Options
from pp_lineid.estimator.periods import line_changed, meter_changed
from pp_lineid.estimator.run import fit_period, inquiry_into
from pp_lineid.estimator.solver.posterior import Prior, Quadratic, marginal
from pp_lineid.findings import Finding
from pp_lineid.online.changes import Jump, Suspect, find_jump
from pp_lineid.online.memory import PERIODS_APART, Memory

LINE_JUMP_STD, METER_JUMP_STD_PU = 2.0, 0.02  # the first as a share of the line's impedance
LEAST_LINE_JUMP, LEAST_METER_JUMP_PU = 0.15, 5e-4  # a cable's temperature alone moves R by a tenth
DRIFT_STD = 0.05  # of each factor, when all lines move together as with the weather
MOST_JUMPS = 5


def tune(task: Task, memory: Memory, forgetting: float, start: str) -> tuple[Estimate, Memory]:
    """The period is first fitted alone, so that a line that has changed is not mistaken for noise."""
    task = replace(task, may_choose_params=False)  # the memory holds sequence values
    inquiry = inquiry_into(Case(task.grid, task.readings, task.prior_std, task.params), task, Options())
    period = fit_period(inquiry, 0, task)
    alone = period.fit
    lasting, names = _lasting_unknowns(alone)
    prior = Prior(alone.prior.std[lasting], alone.prior.is_factor[lasting])
    known = memory.discounted(forgetting).knowing(names, prior)
    position = known.position(names)

    def with_period(past: Memory, fit: Fit) -> Memory:
        own = fit.sums.quadratic.tempered(fit.noise.overdispersion)
        return past.with_period(_about(own, fit.prior, lasting).placed(position, past.x), start)

    known, jumped, findings = _allow_for_jumps(with_period(known, alone), alone, lasting, position)
    known = known.without_last_period()
    past = _about(known.since(), known.prior, position).placed(lasting, alone.x)
    fit = calibrate(alone.model, inquiry.settings, alone, past)

    x, prior_std = known.x.copy(), known.prior_std.copy()
    x[position], prior_std[position] = fit.x[lasting], fit.prior.std[lasting]
    known = with_period(replace(known.moved_to(x), prior_std=prior_std), fit)
    for number, suspect in enumerate(jumped):  # the jump may have come in the middle of its period
        known = known.loosened(1 if number else 2, suspect.unknowns, suspect.jump_std)

    estimate, case = assess(period._replace(fit=fit), LeastSquares()), period.search.survey.case
    estimate.mended = replace(task, grid=case.grid, readings=case.readings, prior_std=case.prior_std)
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
    memory = memory.doubting(
        position[fit.model.blocks.gains.start :], fit.problem.class_std[fit.problem.is_reading]
    )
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
    names += parameters.transformers.names
    read = np.flatnonzero(problem.is_reading)
    names += [" ".join(map(str, problem.label(position))).strip() for position in read]
    return np.append(
        fit.model.positions(fit.model.blocks.weights), fit.model.blocks.gains.start + read
    ), np.array(names)


def _suspects(fit: Fit, lasting: Array, position: Array, x: Array) -> tuple[list[Suspect], Array]:
    """Each section, each voltage channel, and last a drift of all lines. Also returns those channels."""
    parameters, suspects = fit.parameters, []
    for group, unknowns in enumerate(parameters.by_group(position)):
        ohm = np.linalg.norm(parameters.basis_ohm[parameters.group == group].sum(axis=0), axis=(1, 2))
        size = np.linalg.norm(ohm * x[unknowns]) / ohm  # the section's whole impedance, in each factor's unit
        suspects.append(Suspect(unknowns, LINE_JUMP_STD * size, LEAST_LINE_JUMP * size))
    channels = np.flatnonzero(fit.problem.role == Role.VOLTAGE)
    for unknown in position[np.searchsorted(lasting, fit.model.blocks.gains.start + channels)]:
        suspects.append(
            Suspect(np.array([unknown]), np.array([METER_JUMP_STD_PU]), np.array([LEAST_METER_JUMP_PU]))
        )
    factors = parameters.by_group(position).ravel()
    return [*suspects, Suspect(factors, DRIFT_STD * x[factors], np.inf)], channels


def _finding(fit: Fit, jump: Jump, channels: Array, since: str) -> Finding:
    parameters = fit.parameters
    if jump.suspect >= parameters.n_groups:
        label = fit.problem.label(channels[jump.suspect - parameters.n_groups])
        return meter_changed(label, (jump.after - jump.before)[0], since)
    rows = np.flatnonzero(parameters.group == jump.suspect)
    ohm = positive_sequence(parameters.basis_ohm[rows]).sum(axis=0)
    return line_changed(
        fit.problem.circuit.grid.lines.index[rows].tolist(), ohm @ jump.before, ohm @ jump.after, since
    )
