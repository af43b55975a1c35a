"""Turns a fitted period into an estimate: intervals, validation, findings, and proposals that have been
tested.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array, from_sequences, positive_sequence, zero_sequence
from pp_lineid.contracts import Estimate, Validation
from pp_lineid.estimator.assessment.advice import best_extra_meter
from pp_lineid.estimator.assessment.diagnosis import diagnose
from pp_lineid.estimator.assessment.lines import estimate_of, statuses, with_unseen_lines_held
from pp_lineid.estimator.assessment.structure import loss_without_topology, tested
from pp_lineid.estimator.assessment.validation import cross_validate
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.faults import connection, tap
from pp_lineid.estimator.faults.claims import Candidate
from pp_lineid.estimator.faults.conclusions import conclude
from pp_lineid.estimator.faults.search import Search
from pp_lineid.estimator.model.network import Network
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.periods import Period
from pp_lineid.estimator.solver.steps import is_reserved

SAMPLED_STEPS = 200
NEAR_SECTIONS = 4  # from a customer that was moved


class Loss(Protocol):
    """What a method makes of the least-squares fit."""

    def finish(self, fit: Fit, prior_std: Array, is_unseen: Array | None) -> tuple[Estimate, Validation]: ...


class LeastSquares:
    def finish(self, fit: Fit, prior_std: Array, is_unseen: Array | None) -> tuple[Estimate, Validation]:
        held = with_unseen_lines_held(fit)
        return estimate_of(fit, prior_std, held.x), cross_validate(held, is_unseen)


def assess(period: Period, loss: Loss) -> Estimate:
    search, fit = period.search, period.fit
    survey = search.survey
    is_unseen = is_reserved(len(fit.problem.value)) if survey.explanation else None
    estimate, validation = loss.finish(fit, survey.case.prior_std, is_unseen)
    estimate.validation = validation
    found, (tap_findings, tap_proposals) = conclude(search), tap.conclusions(fit)
    estimate.findings = [
        *period.changes,
        *found.findings,
        *fit.problem.findings,
        *tap_findings,
        *diagnose(fit),
        *best_extra_meter(fit, np.flatnonzero(statuses(fit) != "estimated")),
    ]
    estimate.proposals = tested(found.proposals, survey, fit, estimate) + tap_proposals
    estimate.loss_without_proposals = loss_without_topology(survey, fit, estimate.z_ohm)
    if survey.case.params in ("matrix", "diagonal"):
        estimate.loss_of_sequence_values = _loss_of_sequence_values(fit, estimate.z_ohm)
    _widen_near_moves(estimate, fit, connection.moved_buses(survey))
    if found.rivals:
        _widen_for_rivals(estimate, search, found.rivals)
    return estimate


def _loss_of_sequence_values(fit: Fit, z_ohm: Array) -> float:
    """How far the nearest transposed lines miss the full matrices' voltages, over how far the record does."""
    problem, impedances = fit.problem, fit.parameters.impedances(fit.x)
    inputs = fit.states.inputs[fit.sums.is_solved]
    inputs, voltages = inputs[:: len(inputs) // SAMPLED_STEPS + 1], []
    for own_ohm in (
        z_ohm,
        from_sequences(zero_sequence(z_ohm), positive_sequence(z_ohm)),
        problem.circuit.grid.lines.z_ohm,
    ):
        network = Network(problem, impedances._replace(z_ohm=own_ohm))
        voltages.append(
            network.predict(network.solve(inputs, 1e-9)[0], inputs)[
                :, problem.role[: problem.n_outputs] == Role.VOLTAGE
            ]
        )
    return float(
        np.linalg.norm(voltages[1] - voltages[0]) / (np.linalg.norm(voltages[2] - voltages[0]) + 1e-30)
    )


def _widen_for_rivals(estimate: Estimate, search: Search, rivals: list[Candidate]) -> None:
    """Two explanations that are as likely add half their squared difference to the error of either."""
    own, other = (
        search.survey.fit,
        search.trial([each._replace(is_unchecked=False) for each in rivals]).survey.fit,
    )
    row = other.problem.circuit.grid.lines.index.get_indexer(own.problem.circuit.grid.lines.index)
    is_both = (row >= 0) & estimate.is_changed & (other.parameters.group[row] >= 0)
    difference = np.where(is_both, positive_sequence(other.z_ohm)[row] - positive_sequence(own.z_ohm), 0)
    _widen(estimate, difference[:, None] / np.sqrt(2))


def _widen_near_moves(estimate: Estimate, fit: Fit, buses: list[int]) -> None:
    """A joint a little further along would read the same, with these lines nearer to their record."""
    circuit, group = fit.problem.circuit, fit.parameters.group
    is_near = np.isin(
        np.arange(circuit.n_nodes), circuit.node[[circuit.grid.node_of_bus[bus] for bus in buses]]
    )
    for _ in range(NEAR_SECTIONS if buses else 0):
        is_near[circuit.branches.ends[is_near[circuit.branches.ends].any(axis=1)]] = True
    lines = (
        np.append(is_near[circuit.branches.ends].all(axis=1), False)[circuit.branch_of_line]
        & estimate.is_changed
    )
    if lines.any():
        change_ohm = np.where(lines, positive_sequence(estimate.z_ohm - circuit.grid.lines.z_ohm), 0)
        _widen(estimate, (group[:, None] == np.unique(group[lines])) * change_ohm[:, None] / 2)
        if estimate.z0_std_ohm is not None:
            change_ohm = np.where(lines, zero_sequence(estimate.z_ohm - circuit.grid.lines.z_ohm), 0) / 2
            std = estimate.z0_std_ohm
            estimate.z0_std_ohm = np.hypot(std.real, change_ohm.real) + 1j * np.hypot(
                std.imag, change_ohm.imag
            )


def _widen(estimate: Estimate, difference: Array) -> None:
    """By line and by cause, in ohms."""
    estimate.r_root = sparse.hstack([estimate.r_root, sparse.csr_array(difference.real)], format="csr")
    estimate.x_root = sparse.hstack([estimate.x_root, sparse.csr_array(difference.imag)], format="csr")
