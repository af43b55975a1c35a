"""Hypothesis: a customer that was moved across an open point is where the record has it, and the ring is open
on its other side. That reads alike and needs one claim less, but neither change helps without the other."""

from collections.abc import Iterator

from pp_lineid import thresholds
from pp_lineid.estimator.faults import connection, switch
from pp_lineid.estimator.faults.claims import Candidate, changed
from pp_lineid.estimator.faults.rings import throws
from pp_lineid.estimator.faults.survey import Survey


def candidates(survey: Survey) -> Iterator[Candidate]:
    thrown = {subject for subject in survey.explanation if subject[0] == switch.KIND}
    for move in survey.explanation.values() if thrown else ():
        if not isinstance(move, connection.Elsewhere):
            continue
        joint = move.device.bus if move.line < 0 else move.old_joint
        back = Candidate(connection.changes_for(survey, move.device, None, None), 0.0, 0.0)
        for throw in throws(survey.inquiry.case(changed(survey.explanation, [back])).grid):
            other = switch.candidate_for(survey, throw)
            *closing, opening = throw.switches
            is_beside = any(joint in (each.bus, each.other_bus) for each in (opening, *throw.alike))
            if closing and is_beside and other.subjects & thrown:
                cost = other.cost - thresholds.PRIOR_LOG_ODDS[connection.KIND]
                yield Candidate(back.changes + other.changes, 0.0, cost, is_alone=True, is_rough=True)
