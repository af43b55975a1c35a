"""Turns a finished search into findings and proposals. A proposal is sure if no rival comes near it."""

from typing import NamedTuple

from pp_lineid import thresholds
from pp_lineid.contracts import Proposal
from pp_lineid.estimator.faults import phase, phase_groups, sign, switch
from pp_lineid.estimator.faults.claims import Candidate, Claim, Subject, changed
from pp_lineid.estimator.faults.search import Search
from pp_lineid.findings import Finding

MOST_TRIALS = 6  # of near ties. Any more are taken as the survey ranks them


class Conclusions(NamedTuple):
    findings: list[Finding]
    proposals: list[Proposal]
    rivals: list[Candidate]  # that fit about as well as what was fitted


def settle_ties(search: Search) -> None:
    """A near tie's refit may show that it is no tie. The search then goes on from there."""
    while any(search.take_if_better(each) for each in _near_ties(search, _claims(search))):
        search.run(with_last_resorts=True)


def _claims(search: Search) -> dict[Subject, Claim]:
    return {**phase.implied_claims(search.survey), **search.survey.explanation}


def conclude(search: Search) -> Conclusions:
    survey, inquiry = search.survey, search.survey.inquiry
    claims = _claims(search)
    rivals = _near_ties(search, claims)
    doubts = {subject: _site_check(each) for each in rivals for subject in each.subjects}
    if any(subject[0] == phase.KIND for subject in claims) and not phase_groups.has_sure_names(survey):
        doubts |= {subject: phase_groups.NAMES_ARE_OPEN for subject in claims if subject[0] == phase.KIND}
    if about_a_switch := [doubt for (kind, _), doubt in doubts.items() if kind == switch.KIND]:
        # Half of a moved open point would leave a mesh, or customers without supply.
        doubts |= {subject: about_a_switch[0] for subject in claims if subject[0] == switch.KIND}
    findings, proposals = sign.findings(inquiry.recorded, claims), []
    for subject, claim in sorted(
        claims.items(), key=lambda item: (item[1].stage, getattr(item[0][1], "bus", -1))
    ):
        own = claim.proposals(inquiry.recorded, survey.case)
        if subject in doubts and claim.stage >= Claim.PHASE:
            proposals += [each.unsettled(doubts[subject]) for each in own]
        else:
            proposals += own
            findings += claim.findings(inquiry.recorded, survey.case)
    for rival in rivals:
        case = inquiry.case(changed(survey.explanation, [rival]))
        for _, other in rival.changes:
            own = other.proposals(inquiry.recorded, case) if other else []
            proposals += [each.unsettled(_site_check(rival)) for each in own]
    return Conclusions(findings, list({each[:5]: each for each in proposals}.values()), rivals)


def _near_ties(search: Search, claims: dict[Subject, Claim]) -> list[Candidate]:
    """The best rival of each claim if it is near, and candidates that came near to being taken."""
    ties, settled, trials_left = [], set[Subject](), MOST_TRIALS
    for each in search.all_offers():
        is_rival = bool(each.subjects & claims.keys())
        is_structure = all(claim is None or claim.stage >= Claim.PHASE for _, claim in each.changes)
        if not is_structure or each.subjects <= settled or not (is_rival or search.is_open(each)):
            continue
        least = -(thresholds.SURE_LOG_ODDS if is_rival else thresholds.POSSIBLE_LOG_ODDS)
        if each.is_rough and is_rival:
            least = min(least, -_blur(search, each))
        if each.log_odds < (-thresholds.HOPELESS_LOG_ODDS if each.is_rough and is_rival else least):
            continue
        if trials_left > 0:
            trials_left, each = (
                trials_left - 1,
                each._replace(evidence=search.trial([each]).log_odds + each.cost),
            )
        elif each.is_rough:
            continue
        if each.log_odds > least:
            ties.append(each)
            settled |= each.subjects
    return ties


def _blur(search: Search, rival: Candidate) -> float:
    """What a model of the topology misses grows with what it has to explain. Phases bend no lines."""
    blur = thresholds.TIE_SHARE * max(search.gained.get(subject, 0.0) for subject in rival.subjects)
    is_of_phases = all(kind == phase.KIND for kind, _ in rival.subjects)
    return min(blur, thresholds.HOPELESS_LOG_ODDS) if is_of_phases else blur


def _site_check(rival: Candidate) -> str:
    other = "Another explanation" if any(claim for _, claim in rival.changes) else "The record"
    return f"{other} fits about as well. That check on site would settle it, or else a longer period."
