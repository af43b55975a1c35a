"""Fits, repairs the readings where the fit finds fault with them, and fits again."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pp_lineid.errors import listed
from pp_lineid.findings import Finding
from pp_lineid.fit.faults import Repair, step_length
from pp_lineid.fit.loop import Fit
from pp_lineid.readings.model import Meter, Readings

MOST_ROUNDS = 30


@dataclass
class _History:
    """All repairs so far, by column of the readings as given. A later one may undo an earlier one."""

    original: Readings

    def __post_init__(self) -> None:
        self.reversed: set[int] = set()
        self.shift_steps: dict[int, int] = {}
        self.phase: dict[int, str] = {}
        self.dropped: set[int] = set()

    def add(self, repair: Repair, column_of: list[int]) -> None:
        self.reversed ^= {column_of[column] for column in repair.reverse}
        self.dropped |= {column_of[column] for column in repair.drop}
        self.phase |= {column_of[column]: phase for column, phase in repair.phase}
        for column, steps in repair.shift_steps:
            self.shift_steps[column_of[column]] = self.shift_steps.get(column_of[column], 0) + steps

    def total(self) -> Repair:
        return Repair(
            tuple(sorted(self.reversed - self.dropped)),
            tuple(
                (c, steps) for c, steps in sorted(self.shift_steps.items()) if steps and c not in self.dropped
            ),
            tuple((c, p) for c, p in sorted(self.phase.items()) if p != self.original.channels[c].phase),
            tuple(sorted(self.dropped)),
        )


def fit_with_repairs(readings: Readings, start_fit: Callable[[Readings], Fit]) -> tuple[Fit, Repair]:
    """The last fit, and the repairs behind it, by column of `readings`."""
    history, tried, iterations = _History(readings), {Repair()}, 0
    repaired, column_of = readings, list(range(len(readings.channels)))
    while True:
        fit = start_fit(repaired)
        total, repair = history.total(), fit.run()
        if repair is not None:
            history.add(repair, column_of)
            if history.total() in tried or len(tried) > MOST_ROUNDS:  # going in circles: keep what we have
                fit.settings = replace(fit.settings, may_repair=False)
                repair = fit.run()
        iterations += fit.iterations
        if repair is None:
            fit.iterations = iterations
            return fit, total
        tried.add(history.total())
        repaired = history.total().applied_to(readings)
        column_of = np.flatnonzero(~np.isnan(repaired.value).all(axis=0)).tolist()
        repaired = repaired.with_columns(np.array(column_of))


def repair_findings(readings: Readings, repair: Repair) -> list[Finding]:
    channels, findings = readings.channels, _reversal_findings(readings, repair.reverse)
    for meter, (old, new) in sorted(
        {channels[c].meter: (channels[c].phase, p) for c, p in repair.phase}.items()
    ):
        message = (
            f"is recorded on phase {old}, but its voltage follows phase {new}. It was fitted on phase {new}. "
            "Correct the record; result.apply(net, move_loads=True) moves its load."
        )
        findings.append(meter.finding("wrong_phase", message))
    for meter, steps in sorted({channels[c].meter: steps for c, steps in repair.shift_steps}.items()):
        length = f" ({abs(steps) * step_length(readings.time)})" if readings.time.dtype.kind == "M" else ""  # type: ignore[operator]
        message = (
            f"stamps its readings {abs(steps)} step{'s' * (abs(steps) > 1)}{length} too "
            f"{'late' if steps > 0 else 'early'}. They were moved back in line. Check its clock and time zone."
        )
        findings.append(meter.finding("clock_shift", message))
    for meter in sorted({channels[c].meter for c in repair.drop}):
        message = (
            "reads a voltage that does not follow this feeder's, so its readings are left out. "
            "Check which feeder the meter is on, and which bus it is matched to."
        )
        findings.append(meter.finding("foreign_meter", message))
    return findings


def _reversal_findings(readings: Readings, columns: tuple[int, ...]) -> list[Finding]:
    def what(columns: list[int]) -> str:
        kinds = " and ".join(sorted({readings.channels[c].kind.upper() for c in columns}))
        phases = sorted({readings.channels[c].phase for c in columns} - {""})
        return kinds + (f" on phase {listed(phases)}" if 0 < len(phases) < 3 else "")

    everywhere = [
        column
        for kind in "pq"
        if len(of_kind := readings.columns_of_kind(kind)) > 1 and set(of_kind) <= set(columns)
        for column in of_kind
    ]
    findings = []
    if everywhere:
        message = (
            f"All meters read {what(everywhere)} with the sign reversed, so it was turned round. "
            "At a bus or a load, consumption is positive."
        )
        findings.append(Finding("reversed_power", message))
    by_meter: dict[Meter, list[int]] = {}
    for column in sorted(set(columns) - set(everywhere)):
        by_meter.setdefault(readings.channels[column].meter, []).append(column)
    advice = "with the sign reversed, so it was turned round. Check its current transformers and its export."
    return findings + [
        m.finding("reversed_power", f"reads {what(c)} {advice}") for m, c in sorted(by_meter.items())
    ]
