"""Decides whether an estimate may be written into the net."""

import numpy as np
import pandas as pd

from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import listed
from pp_lineid.estimator.assessment.validation import Validation
from pp_lineid.results.leftover import Leftover
from pp_lineid.results.tables import rms

IMPLAUSIBLE_FOR_MOST, IMPLAUSIBLE_FOR_ANY = 8.0, 50.0  # factors: records are not that wrong, but units are
MOST_LEFTOVER = 1 / 3  # of the variance removed: then half of the record's error is left


def objection(
    estimate: Estimate, lines: pd.DataFrame, validation: Validation, trusts_record: bool
) -> str | None:
    """The reason not to write, as the end of a sentence."""
    changed = lines[estimate.is_changed]
    if not len(changed):
        return "the readings determine none of the lines. Add voltage meters at both ends of loaded lines."
    if not estimate.converged:
        return (
            f"the fit did not converge in {estimate.iterations} iterations. Check the findings and the net's "
            "switches, or raise max_iterations."
        )
    if len(wrong := unphysical_lines(changed)):
        return f"R or X of line {listed(wrong)} is not positive. Use method='wls', which keeps them so."
    before, after = float(rms(validation.before)), float(rms(validation.after))
    if not after <= before or np.isinf(after):
        steps = "unseen steps" if validation.is_held_out else "the readings"
        return (
            f"it predicts {steps} worse than the record (voltage error {1e3 * after:.4g} against "
            f"{1e3 * before:.4g} thousandths of a pu). The record may be right already, or the readings too "
            "few."
        )
    factor = np.hypot(changed.r_ohm, changed.x_ohm) / np.hypot(changed.r_recorded_ohm, changed.x_recorded_ohm)
    seen = factor[changed.status == "estimated"]
    is_all_off = len(seen) > 2 and abs(np.log(seen.median())) > np.log(IMPLAUSIBLE_FOR_MOST)
    if (trusts_record and (is_all_off or factor.max() > IMPLAUSIBLE_FOR_ANY)) or factor.median() < 1e-3:
        worst = np.abs(np.log(factor)).idxmax()
        return (
            f"line {worst} comes out at {factor[worst]:.2g} times its record. That points to powers in the "
            "wrong unit (they must be MW and Mvar), lengths that are not in km, an open switch, or readings "
            "of another grid. If the record is that wrong, use prior_std=None."
        )
    return None


def is_bent(task: Task, leftover: Leftover) -> bool:
    """Whether the lines were free to explain the error, and were only bent towards some other fault."""
    is_free = task.prior_std.all() and task.params in (
        ("rx",) if task.grid.conductors == 1 else ("sequence", "matrix")
    )
    return bool(is_free and leftover.over_removed > MOST_LEFTOVER)


def unphysical_lines(lines: pd.DataFrame) -> pd.Index:
    r, x = lines.r_ohm.to_numpy(), lines.x_ohm.to_numpy()
    return lines.index[~(np.isfinite(r + x) & (r >= 0) & (x > 0))]
