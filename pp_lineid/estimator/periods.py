"""Tells what changed between two parts of a period, and lets the earlier one speak for all that did not."""

from typing import NamedTuple

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array, positive_sequence
from pp_lineid.errors import listed
from pp_lineid.estimator.assessment.validation import cost_by_step
from pp_lineid.estimator.calibration.calibrate import calibrate
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.faults import phase, sign, switch
from pp_lineid.estimator.faults.claims import Candidate, Claim, Device, Subject
from pp_lineid.estimator.faults.search import Search
from pp_lineid.estimator.faults.survey import Inquiry, at_steps
from pp_lineid.estimator.solver.posterior import Prior, Quadratic, marginal
from pp_lineid.findings import Finding
from pp_lineid.readings.model import Channel

CHANGEABLE = (switch.KIND, phase.KIND, sign.KIND)
AROUND_STEPS = 3  # on either side of the gap between the parts, among which the change is looked for


class Period(NamedTuple):
    """The grid as it was at the end of the readings."""

    search: Search
    fit: Fit
    changes: tuple[Finding, ...] = ()


def cut(inquiry: Inquiry, between: tuple[object, object]) -> tuple[Inquiry, Inquiry]:
    time = inquiry.recorded.readings.time
    return inquiry.at_steps(np.flatnonzero(time <= between[0])), inquiry.at_steps(
        np.flatnonzero(time >= between[1])
    )


def joined(whole: Inquiry, earlier: Period, later: Period) -> Period | None:
    """None if the two parts do not clearly differ."""
    groups, old_groups = _same_sections(earlier.fit, later.fit)
    before, after = (part.search.survey.explanation for part in (earlier, later))
    claims = [
        subject
        for own, other, part in ((before, after, later), (after, before, earlier))
        for subject, claim in own.items()
        if subject[0] in CHANGEABLE and other.get(subject) != claim and _is_refuted(subject, claim, part)
    ]
    has_changed, meters = (
        _changed_sections(earlier.fit, later.fit, groups, old_groups),
        _changed_meters(earlier.fit, later.fit),
    )
    if not (claims or has_changed.any() or meters):
        return None
    since = _time_of_change(whole, earlier, later)
    findings = [
        _claim_finding(subject, before.get(subject), after.get(subject), since)
        for subject in sorted(claims, key=repr)
    ]
    if not any(subject[0] == switch.KIND for subject in claims):
        pairs = zip(groups[has_changed], old_groups[has_changed], strict=True)
        findings += [_line_finding(earlier.fit, later.fit, *pair, since) for pair in pairs]
        findings += [meter_changed(label, jump, since) for label, jump in meters.items()]
    past = _past(earlier.fit, later.fit, groups[~has_changed], old_groups[~has_changed])
    fit = calibrate(later.fit.model, whole.settings, later.fit, past)
    return Period(later.search, fit, (*earlier.changes, *dict.fromkeys(findings), *later.changes))


def _is_refuted(subject: Subject, claim: Claim, part: Period) -> bool:
    """The other part's claim may have been missed here only for want of evidence."""
    return (
        part.search.trial([Candidate(((subject, claim),), 0.0, 0.0)]).log_odds < -thresholds.CHANGE_LOG_ODDS
    )


def _same_sections(old: Fit, new: Fit) -> tuple[Array, Array]:
    """Their numbers in the new fit and in the old."""

    def by_lines(fit: Fit) -> dict[tuple[int, ...], int]:
        index, group = fit.problem.circuit.grid.lines.index, fit.parameters.group
        return {tuple(index[group == number]): number for number in range(fit.parameters.n_groups)}

    known = by_lines(old) if old.parameters.per_group == new.parameters.per_group else {}
    pairs = [(number, known[lines]) for lines, number in by_lines(new).items() if lines in known]
    groups, old_groups = np.array(pairs, int).reshape(-1, 2).T
    return groups, old_groups


def _changed_sections(old: Fit, new: Fit, groups: Array, old_groups: Array) -> Array:
    (x, std), (old_x, old_std) = (
        [fit.parameters.by_group(values)[own, : fit.parameters.n_factors : 2] for values in (fit.x, fit.std)]
        for fit, own in ((new, groups), (old, old_groups))
    )
    if not len(groups):
        return np.zeros(0, bool)
    least = np.maximum(
        thresholds.CHANGE_SIGMAS * np.hypot(std, old_std), thresholds.LEAST_LINE_CHANGE * np.minimum(x, old_x)
    )
    return np.asarray((np.abs(x - old_x) > least).any(axis=1))


def _changed_meters(old: Fit, new: Fit) -> dict[Channel, float]:
    labels = [
        c for c in new.problem.position_of_label if c.kind == "v" and c in old.problem.position_of_label
    ]
    own, before = (
        fit.model.blocks.gains.start + np.array([fit.problem.position_of_label[c] for c in labels])
        for fit in (new, old)
    )
    jump = new.x[own] - old.x[before]
    jump -= np.median(jump)
    variance = np.zeros(len(labels))
    for fit, unknowns in (
        (new, own),
        (old, before),
    ):  # of each against the mean of all, which no reading shows
        scale = fit.prior.std[unknowns]
        covariance = fit.covariance.matrix[np.ix_(unknowns, unknowns)] * scale * scale[:, None]
        variance += covariance.diagonal() - 2 * covariance.mean(axis=0) + covariance.mean()
    is_clear = np.abs(jump) > np.maximum(
        thresholds.CHANGE_SIGMAS * np.sqrt(variance.clip(0)), thresholds.LEAST_METER_CHANGE_PU
    )
    return {label: float(size) for label, size, clear in zip(labels, jump, is_clear, strict=True) if clear}


def _time_of_change(whole: Inquiry, earlier: Period, later: Period) -> object:
    """The first step from which on the later grid fits better."""
    ends = earlier.fit.problem.readings.time[-1], later.fit.problem.readings.time[0]
    cases = [whole.case(part.search.survey.explanation) for part in (earlier, later)]
    time = cases[1].readings.time
    if not time.equals(cases[0].readings.time):
        return ends[1]
    first, last = time.searchsorted(list(ends))
    steps = np.arange(max(first - AROUND_STEPS, 0), min(last + AROUND_STEPS, len(time)))
    old, new = (
        cost_by_step(whole.build(at_steps(case, steps)), part.fit)
        for case, part in zip(cases, (earlier, later), strict=True)
    )
    last_old = int(np.cumsum(np.nan_to_num(old - new, posinf=0.0, neginf=0.0)).argmin())
    return time[steps[min(last_old + 1, len(steps) - 1)]]


def _past(old: Fit, new: Fit, groups: Array, old_groups: Array) -> Quadratic:
    """What the old fit's readings say of these sections, as a term of the new one's cost."""
    own, kept = (
        fit.parameters.by_group(np.arange(len(fit.x)))[rows].ravel()
        for fit, rows in ((new, groups), (old, old_groups))
    )
    is_other = ~np.isin(np.arange(len(old.x)), kept)
    about = marginal(old.quadratic, Prior(old.prior.std, old.prior.is_factor & is_other), kept)
    return about.placed(own, new.x)


def _claim_finding(subject: Subject, before: Claim | None, after: Claim | None, since: object) -> Finding:
    claim, about = after or before, subject[1]
    if isinstance(claim, switch.Thrown):
        state = "closed" if claim.switch.is_closed != (after is not None) else "opened"
        message = (
            f"{claim.switch.element_type} {claim.switch.element} was {state} at about {since}. Each part of "
            "the period was fitted with its own switches."
        )
        return Finding("switch_changed", message, *claim.switch[:2])
    assert isinstance(about, Device | Channel)
    message = (
        f"reads differently since about {since}, as if it had been replaced or rewired. The estimate allows "
        "for it."
    )
    return about.meter.finding("meter_changed", message)


def _line_finding(old: Fit, new: Fit, group: int, old_group: int, since: object) -> Finding:
    rows, index = np.flatnonzero(new.parameters.group == group), new.problem.circuit.grid.lines.index
    before, after = (
        positive_sequence(fit.z_ohm[fit.parameters.group == own]).sum()
        for fit, own in ((old, old_group), (new, group))
    )
    return line_changed(index[rows].tolist(), before, after, since)


def line_changed(lines: list[int], before_ohm: complex, after_ohm: complex, since: object) -> Finding:
    cause = "a failing joint or clamp" if after_ohm.real > before_ohm.real else "a repair or a new cable"
    message = (
        f"line {listed(lines)} has changed since about {since}: R from {before_ohm.real:.3g} to "
        f"{after_ohm.real:.3g} Ω, X from {before_ohm.imag:.3g} to {after_ohm.imag:.3g} Ω. Its earlier "
        f"readings no longer count. Look for {cause}, or for switching that the net does not show."
    )
    return Finding("line_changed", message, "line", lines[0])


def meter_changed(label: Channel, jump: float, since: object) -> Finding:
    message = (
        f"reads its voltage {jump:+.2%} off its earlier readings since about {since}. The estimate allows "
        "for it. Check whether the meter was changed."
    )
    return label.meter.finding("meter_changed", message)
