"""Decides what of an estimate may be written. It serves every method, the tuner and the fleet."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid import thresholds
from pp_lineid.arrays import rms
from pp_lineid.contracts import Estimate, Proposal, Task, Validation
from pp_lineid.errors import listed
from pp_lineid.findings import Finding
from pp_lineid.results.leftover import Leftover, find_leftover
from pp_lineid.results.suspects import common_factor


class Wishes(NamedTuple):
    """What the user said about the write."""

    structure: bool = False
    allow_common_factor: bool = False


@dataclass(frozen=True)
class Decision:
    """About the net as it will be written."""

    objection: str | None  # to writing the lines, as the end of a sentence
    keeps_sequence_values: bool  # only the full matrices are written
    proposals: tuple[Proposal, ...]  # with their final status
    findings: tuple[Finding, ...]
    is_held_out: bool


def decide(
    task: Task, estimate: Estimate, lines: pd.DataFrame, validation: Validation, wishes: Wishes
) -> Decision:
    changed, doubt = lines[estimate.is_changed], task.prior_std[estimate.is_changed]
    trusts_record, findings = bool(np.isfinite(doubt).all()), []
    factor = common_factor(lines, float(np.median(doubt))) if trusts_record and len(changed) else None
    if factor:
        findings.append(Finding("common_factor", f"M{_common_factor_text(factor)[1:]}"))
    leftover = find_leftover(validation, task.readings)
    is_bent = leftover is not None and _is_bent(task, leftover)
    # These put the whole fit in doubt, and its proposals with it.
    distrust = _unsound(estimate, changed, trusts_record) or _unrelated(validation)
    if factor and not wishes.allow_common_factor:
        distrust = distrust or f"{_common_factor_text(factor)} If it is real, give allow_common_factor=True."
    no_gain, is_level_sound = _no_gain(changed, validation), not distrust
    if is_bent and not (distrust or no_gain):
        distrust, leftover = str(leftover), None
    objection = distrust or no_gain
    sure_kinds = sorted(
        {p.kind for p in estimate.proposals if p.status == "sure"} & {"connection", "switch", "service_line"}
    )
    if (
        not objection
        and estimate.loss_without_proposals > thresholds.MOST_LOSS
        and not (wishes.structure and sure_kinds)
    ):
        cure = "Give structure=True to write both." if sure_kinds else "Settle the proposals first."
        objection = (
            f"its lines fit the real connections, and would make the recorded ones predict worse. {cure}"
        )
    if leftover:
        findings.append(Finding("poor_fit", str(leftover), "bus", leftover.buses[0]))
    if objection:
        findings.append(Finding("not_written", f"The estimate is not fit to be written: {objection}"))
    # A ratio rests on mean voltages, which bent lines hardly move.
    proposals = (
        p
        if not distrust or (is_level_sound and p.kind in ("tap", "ratio"))
        else p.unsettled("The fit as a whole is in doubt.")
        for p in estimate.proposals
    )
    keeps = estimate.loss_of_sequence_values > 1
    return Decision(objection, keeps, tuple(proposals), tuple(findings), validation.is_held_out)


def _unsound(estimate: Estimate, changed: pd.DataFrame, trusts_record: bool) -> str | None:
    if not len(changed):
        return None
    if not estimate.converged:
        return (
            f"the fit did not converge in {estimate.iterations} iterations. Check the findings and the net's "
            "switches, or raise max_iterations."
        )
    if len(wrong := unphysical_lines(changed)):
        return f"R or X of line {listed(wrong)} is not positive. Use method='wls', which keeps them so."
    factor = np.hypot(changed.r_ohm, changed.x_ohm) / np.hypot(changed.r_recorded_ohm, changed.x_recorded_ohm)
    seen = factor[changed.status == "estimated"]
    is_all_off = len(seen) > 2 and abs(np.log(seen.median())) > np.log(thresholds.IMPLAUSIBLE_FOR_MOST)
    if (
        trusts_record and (is_all_off or factor.max() > thresholds.IMPLAUSIBLE_FOR_ANY)
    ) or factor.median() < 1e-3:
        worst = np.abs(np.log(factor)).idxmax()
        return (
            f"line {worst} comes out at {factor[worst]:.2g} times its record. That points to powers in the "
            "wrong unit (they must be MW and Mvar), lengths that are not in km, an open switch, or readings "
            "of another grid. If the record is that wrong, use prior_std=None."
        )
    return None


def _unrelated(validation: Validation) -> str | None:
    """Voltages that ignore the load are predicted best by no impedance at all."""
    before, after = float(rms(validation.before)), float(rms(validation.after))
    if not (thresholds.UNRELATED_ERROR_PU < after < np.inf and after > thresholds.UNRELATED_SHARE * before):
        return None
    return (
        f"it misses the voltages by {after:.1%}, about as the record does, so they do not follow this "
        "net's load. Check that voltages and powers are of the same period and of this net."
    )


def _no_gain(changed: pd.DataFrame, validation: Validation) -> str | None:
    if not len(changed):
        return "the readings determine none of the lines. Add voltage meters at both ends of loaded lines."
    if not validation.is_held_out:
        return "it could not be tested, since no fit was possible without some of the steps. Use more steps."
    before, after = float(rms(validation.before)), float(rms(validation.after))
    errors = f"voltage error {1e3 * after:.4g} against {1e3 * before:.4g} thousandths of a pu"
    cure = "The record may be right already, or the readings too few."
    if not after <= before or np.isinf(after):
        return f"it predicts unseen steps worse than the record ({errors}). {cure}"
    if not validation.gain_sigmas > thresholds.GAIN_SIGMAS:
        return f"it predicts unseen steps no better than the record, beyond chance ({errors}). {cure}"
    return None


def _common_factor_text(factor: float) -> str:
    return (
        f"most lines come out at about {factor:.2g} times their recorded resistance. A slip that scales them "
        "all does that too, and no reading can tell: check the powers' unit, the interval of energies, "
        "whether powers are totals or of one phase, and vn_kv."
    )


def _is_bent(task: Task, leftover: Leftover) -> bool:
    """Whether the lines were free to explain the error, and were only bent towards some other fault."""
    is_held_there = np.isin(task.grid.lines.buses[task.prior_std == 0], leftover.buses).any()
    is_free = task.params in (("rx",) if task.grid.conductors == 1 else ("sequence", "matrix"))
    return bool(is_free and not is_held_there and leftover.over_removed > thresholds.MOST_LEFTOVER)


def unphysical_lines(lines: pd.DataFrame) -> pd.Index:
    """A value may be negative only where the record's is, as with a series capacitor."""
    r, x = (
        lines[f"{part}_ohm"].to_numpy() * np.where(lines[f"{part}_recorded_ohm"] < 0, -1, 1) for part in "rx"
    )
    return lines.index[~(np.isfinite(r + x) & (r >= 0) & (x > 0))]
