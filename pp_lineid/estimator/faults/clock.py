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
    if not suspects:
        return
    longest = longest_shift_steps(readings.time)
    later = rows_later(readings.time, np.arange(-longest, longest + 1))[:, survey.steps]
    for ratio, device, sight in suspects:
        labels = [device.voltages[0], *(c for c in device.labels if c.kind in ("p", "q"))]
        own = readings.value[
            :, [readings.column_of_label[c] for c in labels if c in readings.column_of_label]
        ]
        now = own[survey.steps[sight.is_read]]
        predicted = now[:, 0] - sight.surprise[:, 0]
        scatter = _scatter(own, later[:, sight.is_read], predicted, now[:, 1:])
        best, least, unshifted = int(scatter.argmin()) - longest, scatter.min(), scatter[longest]
        # Any smooth misfit shrinks a little under some shift. A clock's loses most of its excess.
        if best and least < unshifted * (1 + 1 / ratio) / 2:
            evidence = survey.independent(sight.n_steps, sight.lasting_steps) / 2 * np.log(unshifted / least)
            present = survey.explanation.get((KIND, device))
            steps = best + (present.steps if isinstance(present, Late) else 0)
            cost = thresholds.PRIOR_LOG_ODDS[KIND] * (bool(steps) - bool(present))
            yield Candidate((((KIND, device), Late(device, steps) if steps else None),), evidence, cost)


def _scatter(own: Array, rows: Array, predicted: Array, powers: Array) -> Array:
    """By shift. The model has its powers at their stamps, so both those and the shifted are regressed out."""
    level, width = np.nanmean(own, axis=0), own.shape[1]
    series = np.ones((*rows.shape, 2 * width))  # the last column stays a constant
    series[..., :width], series[..., width:-1] = (own - level).take(rows, axis=0), powers - level[1:]
    series[..., 0] -= predicted - level[0]
    is_gap = np.isnan(series.sum(axis=2)) | (rows < 0)
    series[is_gap] = 0.0
    moments, degrees = series.swapaxes(1, 2) @ series, np.sum(~is_gap, axis=1) - (2 * width - 1)
    size = np.sqrt(np.einsum("sii->si", moments)[:, 1:, None]) + 1e-150
    alike, cross = moments[:, 1:, 1:] / size / size.swapaxes(1, 2), moments[:, 1:, :1] / size
    explained = np.sum(cross * np.linalg.solve(alike + 1e-12 * np.eye(2 * width - 1), cross), axis=(1, 2))
    left = np.maximum(moments[:, 0, 0] - explained, 0) / np.maximum(degrees, 1)
    return np.where(
        degrees < thresholds.FEWEST_STEPS_FOR_A_CLAIM, np.inf, left + thresholds.SURVEY_FLOOR_PU**2
    )
