"""Hypothesis: the lines' phases differ, so that each needs a full matrix and not just sequence values.

That couples the sequences. The gradient for each such coupling is a sum over the steps, which is zero but
for chance if the lines are transposed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_lineid import thresholds
from pp_lineid.estimator.faults.claims import Candidate, Case, Claim
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.estimator.model.network import Flow

KIND = "untransposed"


@dataclass(frozen=True)
class Untransposed(Claim):
    stage = Claim.TIME  # it is about the model, and outlasts the claims about the grid

    def apply(self, case: Case) -> Case:
        return replace(case, params="matrix")


def candidates(survey: Survey) -> Iterator[Candidate]:
    if not survey.inquiry.may_choose_params or survey.case.params != "sequence":
        return
    network, m = survey.fit.sums.network, survey.problem.n_outputs
    sources, inputs = survey.fit.states.sources[survey.residuals.steps], survey.residuals.inputs
    mean = sources.mean(axis=0, keepdims=True)
    setpoints = network.setpoints(inputs)
    to_sites = network.linearise(
        Flow(setpoints.mean(axis=0, keepdims=True), mean, mean @ network.probe_per_source.T)
    ).to_sites[0]
    expected = network.sources(setpoints, sources @ network.sensed_per_source.T)
    pull = (survey.scores[:, :m] @ to_sites).reshape(len(sources), -1, 3)
    flow = (expected @ network.site_per_source.T).reshape(pull.shape)
    flow -= flow.mean(axis=0)
    gradient = np.abs(pull.transpose(1, 2, 0) @ flow.transpose(1, 0, 2)) ** 2
    by_chance = np.abs(pull.transpose(1, 2, 0)) ** 2 @ np.abs(flow.transpose(1, 0, 2)) ** 2
    is_coupling = (by_chance > 0) & ~np.eye(3, dtype=bool)
    excess = survey.weight * gradient[is_coupling] / by_chance[is_coupling] - 1
    if len(excess) and survey.share_that_follows_the_load.mean() > thresholds.UNTRANSPOSED_SHARE:
        evidence = float(np.sum(np.maximum(excess - 2, 0)))
        yield Candidate(
            (((KIND, None), Untransposed()),), evidence, thresholds.PRIOR_LOG_ODDS[KIND], restarts=True
        )
