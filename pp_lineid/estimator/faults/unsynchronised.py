"""Hypothesis: readings that share a stamp cover different moments.

A meter that reads a little late or early sees the others' voltage a little later or earlier. Its surprise
then follows the slope of that voltage, or of its own power. Averaging over longer windows mends it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import without
from pp_lineid.estimator.faults.claims import Candidate, Case, Claim
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.findings import Finding
from pp_lineid.readings.model import Series, Window
from pp_lineid.readings.stamps import seconds
from pp_lineid.readings.windows import averaged, span_text

KIND = "unsynchronised"


@dataclass(frozen=True)
class Unsynchronised(Claim):
    stage = Claim.TIME

    def apply(self, case: Case) -> Case:
        readings = case.readings
        sample = Window(float(np.median(np.diff(seconds(readings.time, readings.time[0])))), 0.0, 0.0, 0.0)
        return replace(case, readings=averaged([Series(readings, dict.fromkeys(readings.labels, sample))]))

    def findings(self, recorded: Case, mended: Case) -> list[Finding]:
        time = mended.readings.time
        step = float(np.median(np.diff(seconds(time, time[0]))))
        message = (
            "Readings with the same stamp were not taken at the same moment (inferred). All were averaged "
            "over common windows, one every "
            f"{span_text(step) if time.dtype.kind == 'M' else f'{step:g} steps'}. Means over the same "
            "intervals would give narrower intervals."
        )
        return [Finding("timing", message)]


def candidates(survey: Survey) -> Iterator[Candidate]:
    readings, steps = survey.case.readings, survey.steps
    if readings.is_averaged or len(steps) < thresholds.FEWEST_STEPS_TO_AVERAGE:
        return
    shares, n_steps = [], []
    for device in survey.inquiry.devices:
        if not (sight := survey.sight(device)):
            continue
        own = steps[sight.is_read]
        predicted = readings.value[own, readings.column_of_label[device.voltages[0]]] - sight.surprise[:, 0]
        series, is_inner = np.column_stack([predicted, sight.powers]), own[2:] - own[:-2] == 2
        if is_inner.sum() > thresholds.FEWEST_STEPS_TO_AVERAGE / 2:
            surprise = without(sight.surprise[1:-1, 0][is_inner], sight.powers[1:-1][is_inner])
            left = without(surprise, (series[2:] - series[:-2])[is_inner])
            share = (np.var(surprise) - np.var(left)) / (np.var(surprise) + thresholds.SURVEY_FLOOR_PU**2)
            shares.append(share - series.shape[1] / len(left))
            n_steps.append(survey.independent(len(left), sight.lasting_steps))
    # Of a third of the meters at least: a few are clocks of their own.
    if len(shares) > 1 and np.quantile(shares, 2 / 3, method="lower") > thresholds.UNSYNCHRONISED_SHARE:
        evidence = -float(np.log(1 - np.array(shares)) @ n_steps) / 2 - 4 * np.sqrt(
            1.5 * len(shares)
        )  # by chance
        changes = (((KIND, None), Unsynchronised()),)
        yield Candidate(changes, evidence, thresholds.PRIOR_LOG_ODDS[KIND], is_unchecked=True, restarts=True)
