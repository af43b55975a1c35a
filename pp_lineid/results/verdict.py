"""A result in a planner's words: what was changed, what is open, how much error is left, and what to do."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.contracts import SURE
from pp_lineid.errors import listed
from pp_lineid.results.guard import Decision
from pp_lineid.results.impact.table import well_known_r0

SIGMAS_95 = 1.96
DOUBTS = ("poor_fit", "common_factor", "sharper_before")
METER_FAULTS = ("reversed_power", "clock_shift", "foreign_meter", "noisy_meter", "meter_changed")
PROPOSAL_NAMES = {
    "tap": "wrong tap position",
    "ratio": "wrong transformer ratio",
    "phase": "phasing error",
    "terminal_order": "wrong terminal order",
    "connection": "connectivity error",
    "switch": "wrong switch state",
    "service_line": "missing service cable",
}
GOOD_SHARE = 0.8  # of the lines that the meters see must be determined, for a green verdict


class Verdict(NamedTuple):
    tone: str  # good: done; open: nothing is wrong, nothing written; doubtful: work remains; bad: refused
    headline: str
    changed: str
    undetermined: str
    error: str
    next_steps: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.changed} {self.undetermined} {self.error} Next: {' '.join(self.next_steps)}"

    def rows(self) -> dict[str, str]:
        return {
            "Changed": self.changed,
            "Not determined": self.undetermined,
            "Error left": self.error,
            "Next": " ".join(self.next_steps),
        }


@dataclass(frozen=True)
class Outcome:
    """What a verdict rests on."""

    lines: pd.DataFrame
    is_changed: Array
    name_of: Callable[[str, int], str]  # by table and index; empty where there is none
    proposals: pd.DataFrame
    findings: pd.DataFrame
    decision: Decision
    error_before_pu: float
    error_after_pu: float
    levels_kv: Array  # of the voltage meters
    has_taps: bool
    has_written_lines: bool
    has_written_structure: bool

    @property
    def is_refused(self) -> bool:
        return bool(self.decision.objection) and not self.has_written_lines

    @property
    def sure(self) -> pd.DataFrame:
        return self.proposals[self.proposals.status == SURE]

    @property
    def possible(self) -> pd.DataFrame:
        return self.proposals[self.proposals.status != SURE]

    @property
    def unwritten(self) -> pd.DataFrame:
        return self.possible if self.has_written_structure else self.proposals

    def count(self, status: str) -> int:
        return int((self.lines.status == status).sum())

    def found(self, *kinds: str) -> pd.DataFrame:
        return self.findings[self.findings.kind.isin(kinds)]


def judge(outcome: Outcome) -> Verdict:
    changed = " ".join(filter(None, (_on_lines(outcome), _since_last(outcome), _on_structure(outcome))))
    return Verdict(*_heading(outcome), changed, _undetermined(outcome), _error(outcome), _next_steps(outcome))


def counted(count: int, one: str, several: str = "") -> str:
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def volts_per_pu(levels_kv: Array) -> float | None:
    """As the level is usually quoted: to neutral at low voltage. None where there are several levels."""
    if len(levels := np.unique(levels_kv)) != 1:
        return None
    return float(1e3 * levels[0] / (math.sqrt(3) if levels[0] <= 1 else 1))


def voltage_text(value_pu: float, levels_kv: Array) -> str:
    if not math.isfinite(value_pu):
        return "too large for a load flow" if value_pu > 0 else "unknown"
    volts = volts_per_pu(levels_kv)
    value, unit = (volts * value_pu, "V") if volts else (100 * value_pu, "%")
    return f"{np.format_float_positional(value, 3, fractional=False, trim='-')} {unit}"


def _heading(outcome: Outcome) -> tuple[str, str]:
    share, objection = _share(outcome), outcome.decision.objection
    if outcome.has_written_lines and objection:
        return "bad", f"Written against advice: {share} were changed"
    has_work = len(outcome.unwritten) or len(outcome.found("suspect_line", *DOUBTS))
    waiting = f"; {counted(n, 'proposal waits', 'proposals wait')}" if (n := len(outcome.unwritten)) else ""
    if objection:
        tone = "bad" if not _may_be_right(outcome) else "doubtful" if has_work else "open"
        if outcome.has_written_structure:
            return "doubtful", f"Written: the structure was corrected, and the lines were left alone{waiting}"
        return tone, f"Not written: the net is unchanged{waiting}"
    is_vague = outcome.count("estimated") < GOOD_SHARE * outcome.is_changed.sum()
    tone = "doubtful" if has_work or is_vague else "good" if outcome.has_written_lines else "open"
    weak = f", {n:,} of them on weak evidence" if (n := outcome.count("weak")) else ""
    if outcome.has_written_lines:
        return tone, f"Written: {share} were corrected{weak}{waiting}"
    return tone, f"Not written yet: {share} can be corrected{weak}{waiting}"


def _share(outcome: Outcome) -> str:
    return f"{outcome.is_changed.sum():,} of {len(outcome.lines):,} lines"


def _may_be_right(outcome: Outcome) -> bool:
    return "may be right already" in (outcome.decision.objection or "")


def _on_lines(outcome: Outcome) -> str:
    if outcome.is_refused:
        return f"The estimate was not written: {outcome.decision.objection}"
    text = f"{_share(outcome)} "
    text += (
        "were corrected." if outcome.has_written_lines else "can be corrected, and nothing was written yet."
    )
    lines = outcome.lines[outcome.is_changed]
    if lines.r_std_ohm.notna().any():
        n_clear = ((lines.r_ohm - lines.r_recorded_ohm).abs() > SIGMAS_95 * lines.r_std_ohm).sum()
        text += f" For {n_clear or 'none'} of them, the recorded resistance is outside the 95 % interval."
    if outcome.decision.keeps_sequence_values:
        text += " Only their full matrices change; the values that runpp uses stay as recorded."
    if outcome.decision.objection:
        text += f" That is against advice, because {outcome.decision.objection}"
    return text


def _since_last(outcome: Outcome) -> str:
    lines = [_named(outcome, "line", line) for line in outcome.found("changed_since").element]
    if not lines:
        return ""
    return f"Since the last estimate, line {listed(lines, 3)} {'have' if lines[1:] else 'has'} changed."


def _on_structure(outcome: Outcome) -> str:
    if not (count := len(outcome.sure)):
        return ""
    state = ("was written", "were written") if outcome.has_written_structure else ("waits", "wait")
    return f"{counted(count, 'sure proposal')} {state[count > 1]}: {_kinds(outcome.sure)}."


def _kinds(proposals: pd.DataFrame) -> str:
    counts = proposals.kind.value_counts(sort=False)
    return ", ".join(counted(count, PROPOSAL_NAMES.get(kind, kind)) for kind, count in counts.items())


def _undetermined(outcome: Outcome) -> str:
    parts = []
    if count := outcome.count("weak"):
        parts.append(f"The meters barely see {counted(count, 'line')}, whose values remain uncertain.")
    if count := outcome.count("unobservable"):
        parts.append(
            f"No meter sees {counted(count, 'line')}, which {'stay' + 's' * (count == 1)} as recorded."
        )
    if count := len(outcome.possible):
        parts.append(f"{counted(count, 'possible proposal is', 'possible proposals are')} not proven:")
        parts.append(f"{_kinds(outcome.possible)}.")
    if outcome.has_taps and volts_per_pu(outcome.levels_kv) and not len(outcome.found("transformer_tap")):
        parts.append(
            "All voltages are read at one level, so a wrong tap would pass for the supply's voltage."
        )
    if len(outcome.found("constant_power_factor", "assumed_power_factor")):
        parts.append("The readings say little of the reactances.")
    if "r0_std_ohm" not in outcome.lines or outcome.lines.r0_std_ohm[outcome.is_changed].isna().all():
        parts.append("The zero sequence was not estimated, so loop impedances rest in part on the record.")
    elif count := int((outcome.lines.status.eq("estimated") & ~well_known_r0(outcome.lines)).sum()):
        parts.append(f"The zero sequence stays uncertain on {counted(count, 'otherwise well seen line')}.")
    return " ".join(parts) or "The readings determine every line that was open to them."


def _error(outcome: Outcome) -> str:
    before, after = (
        voltage_text(e, outcome.levels_kv) for e in (outcome.error_before_pu, outcome.error_after_pu)
    )
    steps = "unseen readings" if outcome.decision.is_held_out else "the fitted readings, which flatter it,"
    if outcome.is_refused:
        text = f"With the recorded lines, the voltage error on {steps} is {before}, meter noise included."
    else:
        text = f"The voltage error on {steps} is {after}, meter noise included; "
        text += f"with the recorded lines it is {before}."
    if len(outcome.proposals):
        text += " That takes all proposals as true."
    if (effect_pu := outcome.unwritten.effect_pu.max()) > 0:
        more = f"up to {voltage_text(effect_pu, outcome.levels_kv)}" if math.isfinite(effect_pu) else "far"
        text += f" Until they are written, the net is {more} further off where they apply."
    return text


def _named(outcome: Outcome, table: str, index: int) -> str:
    return f"{index} ({name})" if (name := outcome.name_of(table, index)) else str(index)


def _next_steps(outcome: Outcome) -> tuple[str, ...]:
    """The most urgent first."""
    steps = []
    if len(doubts := outcome.found(*DOUBTS)):
        steps.append(f"Read the finding {' and '.join(doubts.kind.unique())} before you rely on any of this.")
    elif outcome.decision.objection and not _may_be_right(outcome):
        steps.append("Remove the cause of the refusal, and estimate again.")
    if suspects := [_named(outcome, "line", line) for line in outcome.found("suspect_line").element.unique()]:
        its = "It is far off its" if len(suspects) == 1 else "They are far off their"
        steps.append(f"Have line {listed(suspects, 3)} inspected. {its} record.")
    if not (outcome.decision.objection or outcome.has_written_lines):
        steps.append("Write the lines with result.apply(net).")
    if len(outcome.sure) and not outcome.has_written_structure:
        steps.append("Write the sure proposals with structure=True or --structure.")
    elif len(outcome.sure):
        steps.append("Enter the written proposals in the asset data too.")
    if count := len(outcome.possible):
        steps.append(f"Check the {'possible proposal' + 's' * (count > 1)} on site.")
    if count := len(outcome.found(*METER_FAULTS).drop_duplicates(["element_type", "element"])):
        steps.append(
            f"See the findings on {counted(count, 'faulty meter or export', 'faulty meters or exports')}."
        )
    if outcome.count("weak") or outcome.count("unobservable") == len(outcome.lines):
        where = "".join(
            f" at bus {_named(outcome, 'bus', bus)}" for bus in outcome.found("add_meter").element[:1]
        )
        steps.append(f"For the uncertain lines, take a longer period or add a voltage meter{where}.")
    if not steps:
        steps.append("Keep the record." if outcome.is_refused else "Check the changes, and hand them on.")
    return tuple(steps)
