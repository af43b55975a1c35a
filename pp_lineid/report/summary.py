"""The verdict, the facts of the fit, and the findings by kind."""

import math
from dataclasses import dataclass

import pandas as pd

from pp_lineid.results import views
from pp_lineid.results.result import Result

DOUBTS = ("poor_fit", "common_factor", "sharper_before")
STATUSES = {
    "estimated": "estimated",
    "weak": "weak (barely seen by the meters)",
    "unobservable": "unobservable (left alone)",
    "fixed": "fixed (held)",
}


@dataclass(frozen=True)
class Verdict:
    tone: str  # good, open, doubtful or bad
    headline: str
    reason: str
    tested_on: str
    before: str
    after: str
    change: str
    in_volts: str
    removed: str
    statuses: dict[str, int]


def verdict(result: Result) -> Verdict:
    share = f"{result._correction.changed.sum():,} of {len(result.lines):,} lines"
    objection = result._decision.objection or ""
    if result._has_written_lines and objection:
        tone, headline = "bad", f"Written against advice: {share} were changed"
        reason = f"The estimate had been refused, because {objection}"
    elif result._has_written_lines:
        tone, headline, reason = "good", f"Written: {share} were corrected", ""
    elif objection:
        tone, headline = "bad", "Not written: the net is unchanged"
        if result.written:
            tone, headline = "good", "Written: the structure was corrected, and the lines were left alone"
        reason = f"The estimate was refused, because {objection}"
    else:
        tone, headline = "open", f"Not written yet: {share} can be corrected"
        reason = "The estimate passed its checks. result.apply(net) writes it."
    if not objection and (doubts := [kind for kind in DOUBTS if result.findings.kind.eq(kind).any()]):
        tone, reason = "doubtful", f"Read the finding {' and '.join(doubts)} before you rely on it. {reason}"
    before, after, counts = result.error_before_pu, result.error_after_pu, result.lines.status.value_counts()
    is_comparable = 0 < before < math.inf and math.isfinite(after)
    return Verdict(
        tone,
        headline,
        reason,
        "steps kept out of the fit"
        if result._decision.is_held_out
        else "the fitted steps, which is optimistic",
        _error(1e3 * before),
        _error(1e3 * after),
        f"{abs(after / before - 1):.0%} {'less' if after <= before else 'more'}" if is_comparable else "",
        _in_volts(result) if is_comparable else "",
        _error(1e3 * math.sqrt(before**2 - after**2))
        if is_comparable and before / 2 < after < before
        else "",
        {text: int(counts[status]) for status, text in STATUSES.items() if status in counts},
    )


def _error(value: float) -> str:
    return f"{value:.3g}" if math.isfinite(value) else "no solution" if value > 0 else "unknown"


def _in_volts(result: Result) -> str:
    levels_kv = result._drawing["bus"].vn_kv.reindex(result.validation.bus).unique()
    if len(levels_kv) != 1:
        return ""
    (kv,) = levels_kv
    volts = 1e3 * kv / (math.sqrt(3) if kv <= 1 else 1)  # as each level is usually quoted
    level = f"{volts:.0f} V" if kv <= 1 else f"{kv:g} kV"
    return f"{volts * result.error_before_pu:.3g} V → {volts * result.error_after_pu:.3g} V at {level}"


def clear_changes(result: Result) -> str:
    table = views.sections(result)
    if table.r_std_ohm.isna().all():
        return ""
    count = views.is_clear_change(table.r_recorded_ohm, table.r_ohm, table.r_std_ohm).sum()
    what = "sections" if table.n_lines.gt(1).any() else "lines"
    return (
        f"The recorded R lies outside the 95 % interval for {count:,} of the {len(table):,} changed {what}."
    )


def facts(result: Result) -> dict[str, str]:
    time, by_phase = result.residuals.index, result.validation.phase.notna().any()
    period = ""
    if len(time) and isinstance(time, pd.DatetimeIndex):
        period = f", from {time[0]:%Y-%m-%d %H:%M} to {time[-1]:%Y-%m-%d %H:%M %Z}"
    outcome = "converged" if result.converged else "did not converge"
    return {
        "Method": f"{result.method}, params = {result.params}; {outcome} in {result.iterations} iterations",
        "Validation": f"{len(time):,} steps{period}",
        "Voltage meters": f"{result.validation.bus.nunique():,}, {'by phase' if by_phase else 'balanced'}",
        "State estimation": f"objective {result.objective_before:,.0f} → {result.objective_after:,.0f}",
    }


def findings_by_kind(result: Result) -> dict[str, list[dict[str, object]]]:
    """In the result's order, the weightiest first. The verdict has said why nothing was written.

    A message gives an index, and people know their buses and lines by name, so that is added.
    """
    findings = result.findings[result.findings.kind != "not_written"]
    findings = findings.assign(name=list(map(result._name, findings.element_type, findings.element)))
    return {kind: group.to_dict("records") for kind, group in findings.groupby("kind", sort=False)}
