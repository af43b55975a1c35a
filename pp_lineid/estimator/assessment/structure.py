"""Tests the proposals on the steps that the search never saw, and measures what each is worth."""

import numpy as np

from pp_lineid.arrays import Array, rms
from pp_lineid.contracts import Estimate, Proposal, Validation
from pp_lineid.estimator.assessment.validation import validate_like
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.faults.claims import Case, Claim, Device
from pp_lineid.estimator.faults.survey import Survey, at_steps
from pp_lineid.estimator.solver.steps import is_reserved
from pp_lineid.grid.edits import NewLine
from pp_lineid.readings.model import Channel

ENOUGH_STEPS = 400
# Each group is tested with the others mended, so that it gets no credit for them. Moves and cables are one.
GROUP_OF_KIND = {"phase": "phase", "terminal_order": "phase", "switch": "switch"}


def tested(proposals: list[Proposal], survey: Survey, fit: Fit, estimate: Estimate) -> list[Proposal]:
    """A proposal stays sure only if its meters' unseen voltages fit better than in the recorded net."""
    is_fitted = {claim.stage for claim in survey.explanation.values()} - {Claim.TIME, Claim.METER}
    groups = {GROUP_OF_KIND.get(proposal.kind) for proposal in proposals}
    removed_by = {group: _removed(survey, fit, estimate, group) for group in groups}
    done = []
    for proposal in proposals:
        removed = removed_by[GROUP_OF_KIND.get(proposal.kind)]
        own = np.array([removed.get(label, np.nan) for label in proposal.voltages or removed])
        gain = np.fmax.reduce(own) if not proposal.voltages else np.mean(own)
        proposal = _with_fitted_lines(
            proposal._replace(effect_pu=float(np.sqrt(np.clip(gain, 0, None)))), survey, estimate
        )
        if gain > 0:
            size = (
                f"{proposal.effect_pu:.2%} of the voltage"
                if np.isfinite(gain)
                else "too much for a load flow"
            )
            effect = f"On unseen readings, the record is off by {size} there."
            proposal = proposal._replace(message=f"{proposal.message} {effect}")
        elif is_fitted and _is_claimed(proposal, survey):
            proposal = proposal.unsettled("The unseen readings do not confirm it.")
        done.append(proposal)
    return done


def _removed(survey: Survey, fit: Fit, estimate: Estimate, group: str | None) -> dict[Channel, float]:
    """By voltage: the variance that the estimate saves over a record with all but that group mended."""
    assert estimate.validation is not None
    others = {
        subject: claim
        for subject, claim in survey.explanation.items()
        if claim.stage < Claim.PHASE or GROUP_OF_KIND.get(subject[0]) != group
    }
    case, mended = survey.inquiry.case(others), estimate.validation
    record = _unseen(survey, fit, case, case.grid.lines.z_ohm)
    columns = [mended.channels.index(label) for label in record.channels]
    after = mended.after[np.ix_(mended.time.get_indexer(record.time), columns)]
    return dict(zip(record.channels, _swing(record.before) ** 2 - _swing(after) ** 2, strict=True))


def loss_without_topology(survey: Survey, fit: Fit, z_ohm: Array) -> float:
    """The voltage error of these lines in the recorded topology, over that of the record."""
    if not any(claim.stage >= Claim.TOPOLOGY for claim in survey.explanation.values()):
        return 0.0
    validation = _unseen(survey, fit, survey.inquiry.case(survey.explanation, Claim.PHASE), z_ohm)
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(rms(validation.after) / rms(validation.before), nan=np.inf))


def _unseen(survey: Survey, fit: Fit, case: Case, z_ohm: Array) -> Validation:
    """Of the case's own lines, and of `z_ohm`."""
    steps = np.flatnonzero(is_reserved(len(case.readings)))
    model = survey.inquiry.build(at_steps(case, steps[:: len(steps) // ENOUGH_STEPS + 1]))
    return validate_like(fit, model, z_ohm[: len(case.grid.lines)])


def _swing(errors: Array) -> Array:
    """By meter, without its mean, which a fixed error could explain."""
    with np.errstate(invalid="ignore"):
        mean = np.nansum(errors, axis=0) / np.maximum(np.sum(~np.isnan(errors), axis=0), 1)
        return np.where(np.isinf(mean), np.inf, rms(errors - mean * (len(errors) > 2), axis=0))


def _is_claimed(proposal: Proposal, survey: Survey) -> bool:
    """Else the meter is right and only the net is wrong, which no reading of that meter can test."""
    devices = [about for _, about in survey.explanation if isinstance(about, Device)]
    return not proposal.voltages or any(device.voltages == proposal.voltages for device in devices)


def _with_fitted_lines(proposal: Proposal, survey: Survey, estimate: Estimate) -> Proposal:
    index = survey.case.grid.lines.index
    edits = (
        edit._replace(z_ohm=estimate.z_ohm[index.get_loc(edit.line)])
        if isinstance(edit, NewLine) and edit.line in index
        else edit
        for edit in proposal.edits
    )
    return proposal._replace(edits=tuple(edits))
