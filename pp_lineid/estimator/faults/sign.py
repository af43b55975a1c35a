"""Hypothesis: a meter reads P, Q or both with the sign reversed.

That is a gain of 2 on an input, and the normal equations hold the evidence for any gain.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.errors import listed
from pp_lineid.estimator.calibration.gains import about_gains
from pp_lineid.estimator.faults.claims import Candidate, Case, Claim, Explanation
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.estimator.model.problem import Problem, Role
from pp_lineid.findings import Finding
from pp_lineid.readings.model import Channel

KIND = "sign"


@dataclass(frozen=True)
class Reversed(Claim):
    label: Channel
    stage = Claim.METER

    def apply(self, case: Case) -> Case:
        factor = np.array([-1.0 if label == self.label else 1.0 for label in case.readings.labels])
        return replace(case, readings=replace(case.readings, value=case.readings.value * factor))


def candidates(survey: Survey) -> Iterator[Candidate]:
    problem, fit = survey.problem, survey.fit
    powers = np.flatnonzero(problem.has_role(Role.POWER, Role.FLOW))
    if not len(powers):
        return
    signs = about_gains(fit.model, fit.quadratic.tempered(1 / fit.objective.caution), fit.prior, powers)
    signs = signs.tempered(max(1.0, 1 / survey.weight / fit.noise.overdispersion))
    mistakes = _mistakes(problem, powers)
    moves = mistakes @ sparse.diags_array(_gain_of_a_turn(survey)[powers])
    pulls, gradient = moves @ signs.normal, signs.gradient.copy()
    stiffness, is_taken = (moves * pulls).sum(axis=1) / 2, np.zeros(len(powers), bool)
    subjects = [(KIND, problem.label(position)) for position in powers]
    is_claimed = np.array([subject in survey.explanation for subject in subjects])
    cost = thresholds.PRIOR_LOG_ODDS[KIND] * (mistakes @ ~is_claimed > 0)
    # A reversed sign is a gain of 2. It seems smaller or larger where the lines have made up for a part of
    # it.
    is_general = mistakes.sum(axis=1) >= max(2, len(powers) / 3)
    for _ in range(len(powers)):
        pull = moves @ gradient
        gain = pull / np.maximum(stiffness, 1e-300)
        evidence = np.where(gain < 2, pull * gain / 4, pull - stiffness)
        is_open = (gain > thresholds.LEAST_GAIN_OF_A_REVERSAL) & (mistakes @ is_taken == 0)
        best = int(np.where(is_open, evidence - cost, -np.inf).argmax())
        if not is_open[best] or evidence[best] < cost[best]:
            return
        members = mistakes[[best]].indices
        changes = tuple(
            (subjects[n], None if is_claimed[n] else Reversed(problem.label(powers[n]))) for n in members
        )
        yield Candidate(changes, evidence[best], cost[best], is_alone=is_general[best])
        if is_general[best] and not is_claimed.any() and len(members) < len(powers):
            # With P turned, the lines are too far off for Q's evidence to hold. A refit decides.
            every = tuple(
                (subject, Reversed(problem.label(n))) for subject, n in zip(subjects, powers, strict=True)
            )
            yield Candidate(every, evidence[best], cost[best], is_alone=True)
        is_taken[members] = True
        gradient -= pulls[best] * min(gain[best] / 2, 1.0)


def _gain_of_a_turn(survey: Survey) -> Array:
    """By channel. An output's gain multiplies its prediction, which may have either sign of the reading."""
    gain, m = np.full(len(survey.problem.role), 2.0), survey.problem.n_outputs
    read = survey.problem.value[survey.residuals.steps, :m] * survey.residuals.is_read[:, :m]
    gain[:m] *= np.sign(np.sum(read * (read - survey.residuals.misfit), axis=0))
    return gain


def findings(recorded: Case, explanation: Explanation) -> list[Finding]:
    """One for each mistake, which may span several claims."""
    turned = {claim.label for claim in explanation.values() if isinstance(claim, Reversed)}
    of_kind = {kind: {label for label in recorded.readings.labels if label.kind == kind} for kind in "pq"}
    everywhere = [kind for kind, labels in of_kind.items() if len(labels) > 1 and labels <= turned]
    found = []
    if everywhere:
        message = (
            f"All meters read {' and '.join(map(str.upper, everywhere))} with the sign reversed, so it was "
            "turned round. At a bus or a load, consumption is positive."
        )
        found.append(Finding("reversed_power", message))
    single = [label for label in turned if label.kind not in everywhere]
    for meter in sorted({label.meter for label in single}):
        kinds = sorted({label.kind.upper() for label in single if label.meter == meter})
        phases = sorted({label.phase for label in single if label.meter == meter} - {""})
        what = " and ".join(kinds) + f" on phase {listed(phases)}" * (0 < len(phases) < 3)
        advice = (
            "with the sign reversed, so it was turned round. Check its current transformers and its export."
        )
        found.append(meter.finding("reversed_power", f"reads {what} {advice}"))
    return found


def _mistakes(problem: Problem, powers: Array) -> sparse.csr_array:
    """By row, the powers that one mistake reverses: P, Q or both; of a phase, a meter, a table or all."""
    sets: dict[tuple[object, ...], list[int]] = {}
    for n, position in enumerate(powers):
        label = problem.label(position)
        for scope in ((), (label.element_type,), (label.meter, label.device), label[1:]):
            for kinds in ("pq", label.kind):
                sets.setdefault((*scope, kinds), []).append(n)
    rows = sorted({tuple(members) for members in sets.values()})
    columns, starts = np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(rows), len(powers)))
