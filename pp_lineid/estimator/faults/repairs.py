"""Fits, repairs the readings where the fit finds fault with them, and fits again."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from pp_lineid.errors import listed
from pp_lineid.estimator.calibration.loop import Fit
from pp_lineid.estimator.faults.faults import Repair
from pp_lineid.findings import Finding
from pp_lineid.readings.clocks import shift_text
from pp_lineid.readings.model import Meter, Readings

MOST_ROUNDS = 30


def fit_with_repairs(readings: Readings, start_fit: Callable[[Readings], Fit]) -> tuple[Fit, Repair]:
    """The last fit, and the repairs behind it, by column of `readings`."""
    total, tried, patience, iterations = Repair(), {Repair()}, 0, 0
    repaired, column_of = readings, list(range(len(readings.channels)))
    for attempt in count():
        fit = start_fit(repaired)
        patience = fit.settings.max_iterations if attempt >= MOST_ROUNDS else patience
        fit.settings = replace(fit.settings, passes_before_repairs=patience)
        repair = fit.run()
        iterations += fit.iterations
        if repair is None:
            break
        proposed = _combined(readings, total, repair, column_of)
        if proposed in tried:
            # A circle: the evidence came too early. Keep the later or else the smaller repair, and wait.
            if fit.iterations == patience + 1:
                proposed = min(total, proposed, key=lambda changes: sum(map(len, changes)))
            patience, tried = fit.iterations + patience, set()
        elif repair.shift_steps:  # what was undecided may now be clear
            patience = 0
        total = proposed
        tried.add(total)
        repaired = total.applied_to(readings)
        column_of = np.flatnonzero(~np.isnan(repaired.value).all(axis=0)).tolist()
        repaired = repaired.with_columns(np.array(column_of))
    fit.iterations = iterations
    return fit, total


def _combined(readings: Readings, total: Repair, repair: Repair, column_of: list[int]) -> Repair:
    """Add a repair of the repaired readings, whose columns are `column_of`. It may undo an earlier one."""
    dropped = {*total.drop, *(column_of[column] for column in repair.drop)}
    reversed_ = set(total.reverse) ^ {column_of[column] for column in repair.reverse}
    phase = dict(total.phase) | {column_of[column]: new for column, new in repair.phase}
    shift = Counter(dict(total.shift_steps))
    shift.update({column_of[column]: steps for column, steps in repair.shift_steps})
    return Repair(
        tuple(sorted(reversed_ - dropped)),
        tuple((column, steps) for column, steps in sorted(shift.items()) if steps and column not in dropped),
        tuple(
            (column, new) for column, new in sorted(phase.items()) if new != readings.channels[column].phase
        ),
        tuple(sorted(dropped)),
    )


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
        message = (
            f"stamps its readings {shift_text(readings.time, steps)}. They were moved back in line. Check "
            "its clock and time zone."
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
