"""Hypothesis: the lines' phases differ, so that each needs a full matrix and not just sequence values.

That triples the unknowns, so a refit is spent on it only where it could matter: if the misfit follows the
load, or if there are too few steps to see whether it does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_lineid import thresholds
from pp_lineid.estimator.faults.claims import Candidate, Case, Claim
from pp_lineid.estimator.faults.survey import Survey

KIND = "untransposed"
STEPS_A_POWER = 10  # that a free regression needs
MOST_STEPS, MOST_SECTIONS = 600, 150  # for a refit on suspicion


@dataclass(frozen=True)
class Untransposed(Claim):
    stage = Claim.TIME  # it is about the model, and outlasts the claims about the grid

    def apply(self, case: Case) -> Case:
        return replace(case, params="matrix")


def candidates(survey: Survey) -> Iterator[Candidate]:
    if not survey.inquiry.may_choose_params or survey.case.params != "sequence":
        return
    if survey.problem.guessed_share > thresholds.MOSTLY_GUESSED:
        return
    variance, n_powers = survey.surprise.var(axis=0), int(survey.problem.is_power.sum())
    is_short = (
        len(survey.case.readings) < min(STEPS_A_POWER * n_powers, MOST_STEPS)
        and survey.fit.parameters.n_groups <= MOST_SECTIONS
    )
    is_guessed = bool(survey.problem.is_expected.any())
    share = np.maximum(
        survey.share_that_follows_the_load, thresholds.HIDDEN_SHARE * (is_short and not is_guessed)
    )
    if (
        np.mean(share * variance)
        > thresholds.NOTABLE_ASYMMETRY[is_guessed] ** 2 * survey.drop.var(axis=0).mean()
    ):
        evidence = survey.weight * survey.surprise.size * float(np.mean(share)) / 2
        changes = (((KIND, None), Untransposed()),)
        yield Candidate(changes, evidence, thresholds.PRIOR_LOG_ODDS[KIND], is_rough=True, weighs_levels=True)
