"""Hypothesis: a meter is on another feeder, which the net does not have.

A noisy meter scatters from step to step. A foreign one wanders, and its own load cannot explain that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import without
from pp_lineid.estimator.faults.claims import Candidate, Case, Claim, Device
from pp_lineid.estimator.faults.clock import worst_first
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.estimator.faults.topology import Topology
from pp_lineid.findings import Finding

KIND = "foreign"


@dataclass(frozen=True)
class Foreign(Claim):
    device: Device
    stage = Claim.METER

    def apply(self, case: Case) -> Case:
        is_own = np.array([label in self.device.labels for label in case.readings.labels])
        return replace(
            case, readings=replace(case.readings, value=np.where(is_own, np.nan, case.readings.value))
        )

    def findings(self, recorded: Case, mended: Case) -> list[Finding]:
        message = (
            "reads a voltage that does not follow this feeder's, so its readings are left out. "
            "Check which feeder the meter is on, and which bus it is matched to."
        )
        return [
            meter.finding("foreign_meter", message) for meter in sorted({c.meter for c in self.device.labels})
        ]


def candidates(survey: Survey) -> Iterator[Candidate]:
    ranked = worst_first(survey)
    n_suspects = sum(ratio > thresholds.FOREIGN_VARIANCE_RATIO for ratio, *_ in ranked)
    n_suspects += sum(subject[0] == KIND for subject in survey.explanation)
    if len(ranked) < 3 or n_suspects > max(1, thresholds.MOST_FOREIGN_SHARE * len(ranked)):
        return
    is_station = Topology(survey.case).is_station
    for ratio, device, sight in ranked:
        if ratio < thresholds.FOREIGN_VARIANCE_RATIO:
            return
        read = survey.case.readings.value[
            survey.steps[sight.is_read], survey.case.readings.column_of_label[device.voltages[0]]
        ]
        surprise = without(sight.surprise[:, 0], sight.powers)
        # Behind a transformer of its own, a voltage may be regulated.
        if is_station[sight.node] or np.var(surprise) < thresholds.FOREIGN_SHARE * np.var(read):
            continue
        # Its likelihood as a series of its own, over that as this feeder's voltage with much noise.
        alone = without(read[1:], np.column_stack([read[:-1], sight.powers[1:], sight.powers[:-1]]))
        evidence = (
            survey.independent(sight.n_steps, 1.0) / 2 * np.log(np.var(surprise) / (np.var(alone) + 1e-30))
        )
        yield Candidate(
            (((KIND, device), Foreign(device)),), evidence, thresholds.PRIOR_LOG_ODDS[KIND], is_unchecked=True
        )
