"""Hypothesis: one meter's clock is off by whole steps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array, without
from pp_lineid.estimator.faults.claims import Candidate, Case, Claim, Device
from pp_lineid.estimator.faults.sight import Sight
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.findings import Finding
from pp_lineid.readings.clocks import longest_shift_steps, move_earlier, rows_later, shift_text

KIND = "clock"
MOST_SUSPECTS = 8


@dataclass(frozen=True)
class Late(Claim):
    device: Device
    steps: int  # the reading stamped so many steps later is the right one
    stage = Claim.METER

    def apply(self, case: Case) -> Case:
        readings = case.readings
        value, std = readings.value.copy(), readings.std.copy()
        columns = [column for column, label in enumerate(readings.labels) if label in self.device.labels]
        move_earlier(value, std, columns, rows_later(readings.time, self.steps))
        return replace(case, readings=replace(readings, value=value, std=std))

    def findings(self, recorded: Case, mended: Case) -> list[Finding]:
        message = (
            f"stamps its readings {shift_text(mended.readings.time, self.steps)}. They were moved back in "
            "line. Check its clock and time zone."
        )
        return [
            meter.finding("clock_shift", message) for meter in sorted({c.meter for c in self.device.labels})
        ]


def worst_first(survey: Survey) -> list[tuple[float, Device, Sight]]:
    """Each device's variance of surprise, over what the others' noise leads one to expect."""
    found, voltages, ranked = survey.statistics, survey.voltages, []
    own = found.variance[voltages] / survey.residuals.variance[voltages]
    expected = 1 / found.leverage - found.variance + np.median(own) * survey.residuals.variance
    for device in survey.inquiry.devices:
        if sight := survey.sight(device):
            position = survey.problem.position_of_label[device.voltages[0]]
            usual = expected[position] + thresholds.SURVEY_FLOOR_PU**2
            ranked.append((float(np.var(without(sight.surprise[:, 0], sight.powers)) / usual), device, sight))
    return sorted(ranked, key=lambda item: -item[0])


def candidates(survey: Survey) -> Iterator[Candidate]:
    readings = survey.case.readings
    suspects = [
        item for item in worst_first(survey)[:MOST_SUSPECTS] if item[0] > thresholds.CLOCK_VARIANCE_RATIO
    ]
    longest = longest_shift_steps(readings.time) if suspects else -1
    later = {shift: rows_later(readings.time, shift)[survey.steps] for shift in range(-longest, longest + 1)}
    for ratio, device, sight in suspects:
        labels = [device.voltages[0], *(c for c in device.labels if c.kind in ("p", "q"))]
        own = readings.value[
            :, [readings.column_of_label[c] for c in labels if c in readings.column_of_label]
        ]
        now = own[survey.steps[sight.is_read]]
        predicted = now[:, 0] - sight.surprise[:, 0]
        scatter = {
            shift: _scatter(own, rows[sight.is_read], predicted, now[:, 1:]) for shift, rows in later.items()
        }
        best = min(scatter, key=scatter.__getitem__)
        # Any smooth misfit shrinks a little under some shift. A clock's loses most of its excess.
        if best and scatter[best] < scatter[0] * (1 + 1 / ratio) / 2:
            evidence = (
                survey.independent(sight.n_steps, sight.lasting_steps)
                / 2
                * np.log(scatter[0] / scatter[best])
            )
            present = survey.explanation.get((KIND, device))
            steps = best + (present.steps if isinstance(present, Late) else 0)
            cost = thresholds.PRIOR_LOG_ODDS[KIND] * (bool(steps) - bool(present))
            yield Candidate((((KIND, device), Late(device, steps) if steps else None),), evidence, cost)


def _scatter(own: Array, rows: Array, predicted: Array, powers: Array) -> float:
    """The model has its powers at their stamps, so both those and the shifted ones are regressed out."""
    series = np.column_stack([own[rows, 0] - predicted, own[rows, 1:], powers])
    series = series[np.isfinite(series).all(axis=1) & (rows >= 0)]
    if len(series) < thresholds.FEWEST_STEPS_FOR_A_CLAIM + series.shape[1]:
        return np.inf
    left = without(series[:, 0], series[:, 1:])
    return float(left @ left) / (len(series) - series.shape[1]) + thresholds.SURVEY_FLOOR_PU**2
