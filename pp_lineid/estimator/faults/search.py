"""The one comparison: take the best explanation, refit, and repeat.

A hypothesis is a module with a function `candidates(survey)`. The survey only ranks them. A candidate is
taken once a refit shows that it is worth more than its prior odds, by a clear margin.
"""

from typing import NamedTuple

import numpy as np

from pp_lineid import thresholds
from pp_lineid.errors import LineIdError
from pp_lineid.estimator.faults import (
    clock,
    connection,
    feeder_phases,
    foreign,
    open_point,
    phase,
    phase_groups,
    service_line,
    sign,
    swap,
    switch,
    unsynchronised,
    untransposed,
)
from pp_lineid.estimator.faults.claims import Candidate, Claim, Explanation, Subject, changed
from pp_lineid.estimator.faults.survey import Hypothesis, Survey

# Where two promise alike, the one that explains many meters with one fault is tried first.
HYPOTHESES: tuple[Hypothesis, ...] = (
    unsynchronised.candidates,
    phase_groups.candidates,
    switch.candidates,
    phase.candidates,
    feeder_phases.candidates,
    clock.candidates,
    sign.candidates,
    connection.candidates,
    service_line.candidates,
    open_point.candidates,
)
# These could absorb any fault, so they wait until no other is left.
LAST_RESORTS: tuple[Hypothesis, ...] = (swap.candidates, foreign.candidates, untransposed.candidates)
# These can half explain any other fault, so they must promise far more to go first.
PATIENT = (connection.candidates, service_line.candidates)
# What is left of these once one has been found is more of the same.
UNMISTAKABLE = (phase.candidates, switch.candidates, clock.candidates)
# The first can pass for the second, which therefore always gets its trial.
IMITATES: dict[Hypothesis, Hypothesis] = {
    connection.candidates: switch.candidates,
    sign.candidates: connection.candidates,
}

MOST_TRIALS = 40
RIVAL_SHARE = 0.2  # of the best promise, from which on other hypotheses are tried beside it
BATCH_SHARE = 0.1  # likewise within one hypothesis, for candidates to be tried together
ENOUGH_SHARE = 0.5  # of the best promise, which ends a round once a refit has gained it


class Trial(NamedTuple):
    log_odds: float
    survey: Survey
    n_candidates: int = 1

    @property
    def merit(self) -> float:
        """Enough small faults can imitate a large one, so it is by candidate."""
        return self.log_odds / self.n_candidates


class Search:
    def __init__(self, survey: Survey) -> None:
        self.survey, self.n_trials = survey, 0
        self.refuted: dict[object, float] = {}  # changes -> what they had promised
        self.gained: dict[Subject, float] = {}  # by the trial that last changed it
        self._trials: dict[object, Trial] = {}  # from the present survey
        self._blind: Survey | None = None
        self._fruitful: tuple[Hypothesis, ...] = ()  # it may go on, before all the others are ranked anew
        self._visited = {frozenset(survey.explanation.items())}

    def run(self, with_last_resorts: bool = False) -> None:
        while self.n_trials < MOST_TRIALS:
            turns = (self._fruitful, HYPOTHESES, LAST_RESORTS * with_last_resorts)
            if not any(self._round(hypotheses) for hypotheses in turns):
                return

    def take_if_better(self, candidate: Candidate) -> bool:
        """One that the survey ranked too low for a trial, and whose refit has since been made."""
        trial = self._trials.get((candidate.changes,))
        is_new = trial and frozenset(trial.survey.explanation.items()) not in self._visited
        if not (
            trial
            and is_new
            and trial.log_odds > thresholds.SURE_LOG_ODDS
            and candidate.changes not in self.refuted
        ):
            return False
        self.gained |= dict.fromkeys(candidate.subjects, trial.log_odds)
        self._move_to(trial.survey)
        return True

    def all_offers(self) -> list[Candidate]:
        return [each for hypothesis in HYPOTHESES for each in self.survey.offers(hypothesis)]

    def is_open(self, candidate: Candidate) -> bool:
        """A refuted one gets another trial if it promises twice as much."""
        is_new = frozenset(changed(self.survey.explanation, [candidate]).items()) not in self._visited
        return is_new and candidate.log_odds > 2 * self.refuted.get(candidate.changes, -float("inf"))

    def trial(self, batch: list[Candidate]) -> Trial:
        key = tuple(each.changes for each in batch)
        if key not in self._trials:
            self._trials[key] = self._trial(batch)
        return self._trials[key]

    def _trial(self, batch: list[Candidate]) -> Trial:
        self.n_trials += 1
        survey, first = self._blind_survey(), batch[0]
        try:
            other = Survey(
                survey.inquiry,
                changed(survey.explanation, batch),
                True,
                None if first.is_unchecked else survey.fit,
            )
        except LineIdError:  # no load flow solves that grid
            return Trial(-float("inf"), survey)
        if first.is_unchecked:
            return Trial(first.log_odds, other)
        return Trial(
            other.evidence_over(survey, first.weighs_levels) - sum(each.cost for each in batch),
            other,
            len(batch),
        )

    def _round(self, hypotheses: tuple[Hypothesis, ...]) -> bool:
        """Says whether the survey has changed."""
        offers = {
            hypothesis: own
            for hypothesis in hypotheses
            if (own := [each for each in self.survey.offers(hypothesis) if self._is_worth_a_trial(each)])
        }
        if not offers:
            return False
        if not self.survey.is_blind:
            self._move_to(self._blind_survey())
            return True
        promises = {
            hypothesis: sum(each.log_odds for each in _batch(own)) for hypothesis, own in offers.items()
        }
        promise = max(promises.values())
        best: tuple[Trial, Candidate, Hypothesis] | None = None
        turn = {each: min(promises[each] * _eagerness(each), RIVAL_SHARE * promise) for each in offers}
        for hypothesis in sorted(offers, key=lambda each: (-turn[each], each in PATIENT)):
            enough = min(
                ENOUGH_SHARE * promise, promises[hypothesis] * _eagerness(hypothesis) ** 2 / RIVAL_SHARE
            )
            if best and best[0].log_odds > enough and IMITATES.get(best[2]) is not hypothesis:
                continue
            trial = self._best_trial(hypothesis, offers[hypothesis])
            if trial and (not best or trial.merit > best[0].merit):
                best = trial, offers[hypothesis][0], hypothesis
        if best is None:
            return False
        survey = best[0].survey
        kept = {subject: claim for subject, claim in survey.explanation.items() if claim.stage == Claim.TIME}
        if best[1].restarts and kept != survey.explanation:
            survey, self.refuted = Survey(survey.inquiry, kept, True), {}
        elif best[2] in HYPOTHESES and (fallen := _without_foreign(survey)) != survey.explanation:
            survey = Survey(survey.inquiry, fallen, True)  # those meters may fit now
        self.gained |= dict.fromkeys(best[1].subjects, best[0].log_odds)
        # What failed beside a larger fault may succeed without it.
        self.refuted = {changes: odds for changes, odds in self.refuted.items() if odds > best[0].log_odds}
        self._fruitful = (best[2],) * (best[2] in UNMISTAKABLE)
        self._move_to(survey)
        return True

    def _blind_survey(self) -> Survey:
        """The present one, on the steps that trials have."""
        if self._blind is None:
            survey = self.survey
            self._blind = (
                survey if survey.is_blind else Survey(survey.inquiry, survey.explanation, True, survey.fit)
            )
        return self._blind

    def _is_worth_a_trial(self, candidate: Candidate) -> bool:
        return candidate.log_odds > thresholds.SURE_LOG_ODDS and self.is_open(candidate)

    def _is_disowned(self, hypothesis: Hypothesis, trial: Trial) -> bool:
        """Where a refit asks for the old state back, the truth is neither."""
        return any(
            each.log_odds > thresholds.SURE_LOG_ODDS
            and not each.is_rough
            and changed(trial.survey.explanation, [each]) == self.survey.explanation
            for each in trial.survey.offers(hypothesis)
        )

    def _best_trial(self, hypothesis: Hypothesis, offers: list[Candidate]) -> Trial | None:
        """Of one hypothesis: all that promise alike together, and else the best alone."""
        offers = _without_echoes(offers)
        if (
            len(batch := _batch(offers)) > 1
            and (together := self.trial(batch)).log_odds > thresholds.SURE_LOG_ODDS
        ):
            trials = [together]
        else:
            near = [each for each in offers[:2] if each.log_odds > ENOUGH_SHARE * offers[0].log_odds]
            trials = [self.trial([each]) for each in near[: 1 + offers[0].is_alone]]
        best = max(trials, key=lambda trial: trial.log_odds)
        if best.log_odds > thresholds.SURE_LOG_ODDS and not self._is_disowned(hypothesis, best):
            return best
        # If many meters seem faulty at once and mending them does not help, the model is at fault.
        self.refuted |= {each.changes: each.log_odds for each in offers}
        return None

    def _move_to(self, survey: Survey) -> None:
        self.survey, self._trials, self._blind = survey, {}, None
        self._visited.add(frozenset(survey.explanation.items()))


def _eagerness(hypothesis: Hypothesis) -> float:
    return RIVAL_SHARE if hypothesis in PATIENT else 1.0


def _without_echoes(offers: list[Candidate]) -> list[Candidate]:
    largest = np.fmax.reduce([each.size for each in offers])
    return [each for each in offers if not each.size < RIVAL_SHARE * largest] or offers


def _batch(offers: list[Candidate]) -> list[Candidate]:
    """The best for each subject, as far as they promise alike."""
    first, *others = _without_echoes(offers)
    batch, subjects = [first], first.subjects
    for each in () if first.is_alone else others:
        if each.log_odds >= BATCH_SHARE * first.log_odds and not (each.is_alone or subjects & each.subjects):
            batch.append(each)
            subjects |= each.subjects
    return batch


def _without_foreign(survey: Survey) -> Explanation:
    return {subject: claim for subject, claim in survey.explanation.items() if subject[0] != foreign.KIND}
