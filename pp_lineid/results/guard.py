"""Decides whether an estimate may be written into the net."""

import numpy as np
import pandas as pd

from pp_lineid.errors import listed
from pp_lineid.fit.validation import Validation
from pp_lineid.methods.base import Estimate
from pp_lineid.results.tables import rms

IMPLAUSIBLE_FACTOR = 8.0  # for the median line; whole records are not that wrong, but units are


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
            f"{1e3 * before:.4g} thousandths of a pu). The record may be right already, or the readings too few."
        )
    seen = changed[changed.status == "estimated"]
    seen = seen if len(seen) else changed
    factor = np.median(np.hypot(seen.r_ohm, seen.x_ohm) / np.hypot(seen.r_recorded_ohm, seen.x_recorded_ohm))
    if trusts_record and len(seen) > 2 and not 1 / IMPLAUSIBLE_FACTOR < factor < IMPLAUSIBLE_FACTOR:
        return (
            f"most lines come out at {factor:.2g} times their record, which points to powers in the wrong unit "
            "(they must be MW and Mvar) or to voltages of another grid. If the record is that wrong, "
            "use prior_std=None."
        )
    return None


def unphysical_lines(lines: pd.DataFrame) -> pd.Index:
    return lines.index[~(np.isfinite(lines.r_ohm + lines.x_ohm) & (lines.r_ohm >= 0) & (lines.x_ohm > 0))]
