"""Settles which time each reading covers, from the table and the readings, and puts all on common steps."""

from dataclasses import replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Grid
from pp_lineid.readings.clocks import Lag, compressed, measure_lag, move_earlier, rows_later, shift_text
from pp_lineid.readings.model import Readings, Series, Window
from pp_lineid.readings.stamps import seconds
from pp_lineid.readings.windows import averaged, centre_s, common_step_s, in_order, span_text


class Way(NamedTuple):
    """How a meter reports, where the table does not say."""

    width: float  # as a share of its interval
    centre: float

    def of(self, window: Window) -> Window:
        width_s = self.width * window.interval_s if np.isnan(window.width_s) else window.width_s
        if np.isnan(window.width_s) and not np.isnan(window.centre):
            width_s = window.interval_s  # only a window has a start or an end
        return window._replace(
            width_s=width_s, centre=self.centre if np.isnan(window.centre) else window.centre
        )


START, END, SAMPLE = Way(1, 0.5), Way(1, -0.5), Way(0, 0.5)
# Of voltages and of powers. The first that fits the readings is taken.
WAYS = (
    (START, START),
    (END, END),
    (SAMPLE, START),
    (SAMPLE, END),
    (END, START),
    (START, END),
    (SAMPLE, SAMPLE),
)


def align(series: list[Series], grid: Grid) -> tuple[Readings, list[Finding]]:
    """The arrays of `series` may be changed in place."""
    ways, late_steps = _infer(series, measure_lag(series, grid))
    findings = _move_powers(series, late_steps)
    known = [
        Series(
            part.readings,
            {c: ways[c.kind in ("p", "q", "i")].of(part.windows[c]) for c in part.readings.labels},
        )
        for part in series
    ]
    if (readings := _on_the_same_steps(known)) is not None:
        return readings, findings
    return averaged(known), [*findings, _finding(series, known)]


def _infer(series: list[Series], lag: Lag | None) -> tuple[tuple[Way, Way], int]:
    """The ways that explain the lag, and by how many whole steps the powers are late beyond that."""
    intervals_s = [next(iter(part.windows.values())).interval_s for part in series]
    is_nested = len(series) > 1 and all(own_s % min(intervals_s) == 0 for own_s in intervals_s)
    if lag is None or lag.sigmas < thresholds.LAG_SIGMAS:
        return (SAMPLE, SAMPLE) if is_nested else WAYS[0], 0
    windows = {label: window for part in series for label, window in part.windows.items()}
    voltage, power = (windows[label]._replace(late_s=0.0) for label in (lag.voltage, lag.power))
    is_alike = voltage.interval_s == power.interval_s
    options = []
    for (rank, ways), may_shift in product(enumerate(WAYS), (False, True)):
        # Means on one grid whose stamps differ by a whole step are a slip of the export, and are named as
        # one.
        if (is_alike and {START, END} == set(ways)) or (ways == (SAMPLE, SAMPLE) and not is_nested):
            continue
        rest = (lag.lag_s - centre_s(ways[0].of(voltage)) + centre_s(ways[1].of(power))) / power.interval_s
        steps = round(rest) * may_shift
        is_doubtful = is_alike and ways[0] == SAMPLE and lag.sigmas < thresholds.PART_OF_A_STEP_SIGMAS
        options.append(
            (abs(rest - steps) + 0.2 * is_doubtful + 0.03 * bool(steps) + 0.002 * rank, ways, steps)
        )
    return min(options)[1:]


def _move_powers(series: list[Series], steps: int) -> list[Finding]:
    """A fit cannot see this fault, as it has no meter to trust."""
    if not steps:
        return []
    readings = max((part.readings for part in series), key=lambda own: len(own.columns_of_kind("p")))
    rows, channels = rows_later(readings.time, steps), readings.channels
    at_customers = [c for c in readings.columns_of_kind("p", "q", "i").tolist() if not channels[c].side]
    move_earlier(readings.value, readings.std, at_customers, rows)
    drawn = _changes(readings.value[:, [c for c in at_customers if channels[c].kind == "p"]])
    for meter, columns in readings.columns_of_meter.items():
        if meter.side:  # a flow may come from the customers' system or from the voltages'
            flow = readings.value[:, columns]
            moved = np.where(rows[:, None] >= 0, flow[rows], np.nan)
            if np.sum((_changes(moved).T @ drawn) ** 2) > np.sum((_changes(flow).T @ drawn) ** 2):
                move_earlier(readings.value, readings.std, columns, rows)
    message = (
        f"The customers' powers are all stamped {shift_text(readings.time, steps)} for the voltages. They "
        "were moved back in line. Check the files' time zones, and whether a stamp marks the start or the "
        "end of its interval."
    )
    return [Finding("clock_shift", message)]


def _changes(series: Array) -> Array:
    return compressed(np.nan_to_num(np.diff(series, axis=0)))


def _on_the_same_steps(series: list[Series]) -> Readings | None:
    """None unless all windows are alike, but for whole steps of the shortest interval, which comes first."""
    time, first = series[0].readings.time, list(series[0].windows.values())
    step_s, usual_s = (
        first[0].interval_s,
        np.quantile([centre_s(window) for window in first], 0.5, method="lower"),
    )
    if np.isnan(step_s):
        return series[0].readings
    tolerance_s = thresholds.SAME_WINDOW_SHARE * step_s
    if np.ptp([window.width_s for part in series for window in part.windows.values()]) > tolerance_s:
        return None
    parts = []
    for readings, windows in series:
        after_s = np.array([centre_s(windows[label]) for label in readings.labels]) - usual_s
        if len(series) == 1 and np.abs(after_s).max() <= tolerance_s:
            return readings
        for own_s in np.unique(after_s):
            centres_s = seconds(readings.time, time[0]) + own_s
            if np.median(np.abs((centres_s + step_s / 2) % step_s - step_s / 2)) > tolerance_s:
                return None
            rows = pd.Index(centres_s).get_indexer(seconds(time, time[0]), "nearest", tolerance=tolerance_s)
            part = replace(readings.with_columns(np.flatnonzero(after_s == own_s)).at_steps(rows), time=time)
            part.value[rows < 0] = np.nan
            parts.append(part)
    return in_order(reduce(Readings.beside, parts))


def _finding(stated: list[Series], known: list[Series]) -> Finding:
    sentences = []
    for name, kinds in (("Voltages", ("v", "va")), ("Powers", ("p", "q", "i"))):
        texts = {
            _window_text(window, given.windows[label])
            for given, part in zip(stated, known, strict=True)
            for label, window in part.windows.items()
            if label.kind in kinds
        }
        sentences.append(f"{name} are {', or '.join(sorted(texts))}.")
    if any(np.ptp([w.late_s for w in part.windows.values()]) > 0 for part in known):
        sentences.append("Meters have stamps of their own.")
    sentences.append(
        f"All were averaged over common windows, one every {span_text(common_step_s(known))}. If what was "
        "inferred is wrong, state it in the columns window_s and stamp."
    )
    return Finding("timing", " ".join(sentences))


def _window_text(window: Window, stated: Window) -> str:
    if not window.width_s:
        text = f"samples at their stamps, every {span_text(window.interval_s)}"
        return text + " (inferred)" * bool(np.isnan(stated.width_s))
    text = (
        f"means over the {span_text(window.width_s)} {'after' if window.centre > 0 else 'before'} their "
        "stamps"
    )
    return text + " (inferred)" * bool(np.isnan(stated.width_s + stated.centre))
