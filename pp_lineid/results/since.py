"""What has changed since the estimate that a net already holds, as in a monthly update."""

from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.errors import listed
from pp_lineid.findings import Finding
from pp_lineid.grid.record import RESULT_TABLE

SIGMAS = 3.0  # of the difference. At 95 %, every large net would seem to change each month
PARTS = {"r": "resistance", "r0": "zero-sequence resistance", "x": "reactance"}
SEEN = ("estimated", "weak")


def changed_since(net: Any, lines: pd.DataFrame) -> list[Finding]:
    """One finding for each section, the clearest change first."""
    if not isinstance(earlier := net.get(RESULT_TABLE), pd.DataFrame) or not earlier.index.is_unique:
        return []
    earlier = earlier.reindex(index=lines.index, columns=lines.columns)
    is_seen = earlier.status.isin(SEEN) & lines.status.isin(SEEN)
    sigmas = pd.DataFrame(
        {
            part: (lines[f"{part}_ohm"] - earlier[f"{part}_ohm"].astype(float)).abs()
            / np.hypot(lines[f"{part}_std_ohm"], earlier[f"{part}_std_ohm"].astype(float))
            for part in PARTS
            if f"{part}_std_ohm" in lines
        }
    )
    sigmas = sigmas.where(np.isfinite(sigmas), 0.0)[is_seen]
    clearest = sigmas.max(axis=1).sort_values(ascending=False, kind="stable")
    findings = []
    for _, own in lines.loc[clearest.index[clearest > SIGMAS]].groupby("section", sort=False):
        main, *others = own.r_recorded_ohm.sort_values(ascending=False, kind="stable").index
        part = (sigmas.loc[main] > SIGMAS).idxmax()
        old, new = (table.loc[own.index, f"{part}_ohm"].sum() for table in (earlier, lines))
        message = (
            f"line {main}{f' (with line {listed(others)})' if others else ''} has a {PARTS[part]} of "
            f"{new:.3g} Ω, and had {old:.3g} Ω in the net's last estimate. That is more than their intervals "
            "allow. Look for a repair, a new cable or a failing joint since then."
        )
        findings.append(Finding("changed_since", message, "line", main))
    return findings
