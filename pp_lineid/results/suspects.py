"""What the estimated values say: records that are grossly wrong, and what writing them would lose."""

from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array, from_sequences, positive_sequence, zero_sequence
from pp_lineid.errors import listed
from pp_lineid.findings import Finding
from pp_lineid.grid.record import RESULT_TABLE
from pp_lineid.thresholds import (
    COMMON_FACTOR,
    COMMON_FACTOR_SIGMAS,
    SUSPECT_FACTOR,
    SUSPECT_NEUTRAL_FACTOR,
    SUSPECT_SIGMAS,
)

FAR_TYPE_FACTOR = 1.4


def suspect_lines(net: Any, line: pd.DataFrame, lines: pd.DataFrame) -> list[Finding]:
    """One finding for each section, the surest gross error first. `line` holds the recorded columns."""
    section, factors, doubts = _section_factors(lines, ("estimated", "weak"))
    size = np.abs(np.log(np.maximum(factors, 1e-9)))
    suspects = np.flatnonzero(
        (size > np.log(SUSPECT_FACTOR)) & (np.abs(factors - 1) > SUSPECT_SIGMAS * doubts)
    )
    surely = np.abs(np.log(np.maximum(factors - 2 * doubts * np.sign(factors - 1), 1e-9)))
    findings = []
    for suspect in suspects[np.argsort(-surely[suspects], kind="stable")]:
        members, factor, doubt = np.flatnonzero(section == suspect), factors[suspect], doubts[suspect]
        main = members[lines.r_recorded_ohm.to_numpy()[members].argmax()]
        index, others = lines.index[main], lines.index[members[members != main]]
        rest = f" (with line {listed(others)} in series)" if len(others) else ""
        km = line.length_km.at[index] / line.parallel.at[index]
        r_per_km, x_per_km = lines.r_ohm.at[index] / km, lines.x_ohm.at[index] / km
        cause = "a bad joint, a thinner cable" if factor > 1 else "a parallel or thicker cable"
        message = (
            f"line {index}{rest} has {factor:.2g} ± {2 * doubt:.1g} times its recorded "
            f"resistance: {r_per_km:.3g} Ω/km at the recorded length. Look for {cause} or a wrong length."
            + _nearest_type(net, index, r_per_km, x_per_km)
        )
        findings.append(Finding("suspect_line", message, "line", int(index)))
    return findings


def _section_factors(lines: pd.DataFrame, statuses: tuple[str, ...]) -> tuple[Array, Array, Array]:
    """Each line's section, or -1 if it has another status; each section's R and deviation over its record."""
    is_used = np.isin(lines.status.to_numpy(), statuses) & (lines.r_recorded_ohm.to_numpy() > 0)
    section = np.full(len(lines), -1)
    section[is_used] = np.unique(lines.section.to_numpy()[is_used], return_inverse=True)[1]
    r, std, recorded = (
        np.bincount(section[is_used], np.nan_to_num(lines[name].to_numpy()[is_used]))
        for name in ("r_ohm", "r_std_ohm", "r_recorded_ohm")
    )
    return section, r / recorded, std / recorded


def _nearest_type(net: Any, index: int, r_per_km: float, x_per_km: float) -> str:
    """Among the net's standard types for that voltage. R is known far better than X, and counts more."""
    kv = net.bus.vn_kv.at[net.line.from_bus.at[index]]
    build = net.line["type"].at[index] if "type" in net.line else None
    other_build = {"cs": "ol", "ol": "cs"}.get(str(build), "")  # a cable is no overhead line
    level = "LV" if kv <= 1 else "MV" if kv < 60 else "HV"
    distances = {
        name: abs(np.log(data["r_ohm_per_km"] / r_per_km))
        + 0.25 * abs(np.log(data["x_ohm_per_km"] / x_per_km))
        for name, data in net.std_types.get("line", {}).items()
        if data.get("voltage_rating", level) == level
        and data.get("type") != other_build
        and min(data["r_ohm_per_km"], data["x_ohm_per_km"], r_per_km, x_per_km) > 0
    }
    if not distances:
        return ""
    name = min(distances, key=lambda name: distances[name])
    typical = net.std_types["line"][name]["r_ohm_per_km"]
    remark = ", so no type explains it" if abs(np.log(typical / r_per_km)) > np.log(FAR_TYPE_FACTOR) else ""
    return f' The nearest standard type is "{name}" ({typical:.3g} Ω/km){remark}.'


def suspect_neutrals(lines: pd.DataFrame, recorded_r0_ohm: Array) -> list[Finding]:
    """Sections whose R0 has grown far more than their R1. The neutral counts three times in it."""
    own = lines.assign(recorded=recorded_r0_ohm)[
        lines.status.isin(["estimated", "weak"]) & (lines.r_recorded_ohm > 0)
    ]
    sums = own.groupby("section")[["r0_ohm", "r0_std_ohm", "recorded", "r_ohm", "r_recorded_ohm"]].sum(
        min_count=1
    )
    explained = sums.recorded * np.maximum(sums.r_ohm / sums.r_recorded_ohm, 1)
    added = (sums.r0_ohm - explained)[sums.r0_ohm > SUSPECT_NEUTRAL_FACTOR * explained]
    findings = []
    for section, ohm in (
        added[added > SUSPECT_SIGMAS * sums.r0_std_ohm[added.index]].sort_values(ascending=False).items()
    ):
        members = own.r_recorded_ohm[own.section == section]
        index, others = members.idxmax(), members.index.drop(members.idxmax())
        rest = f" (or line {listed(others, 30)}, in series with it)" if len(others) else ""
        message = (
            f"line {index}{rest} has {ohm / 3:.2g} ± {2 * sums.r0_std_ohm[section] / 3:.1g} Ω more in its "
            "neutral than recorded. Look for a corroded or loose joint in the neutral, which is a danger "
            "to customers."
        )
        findings.append(Finding("suspect_line", message, "line", int(index)))
    return findings


def common_factor(lines: pd.DataFrame, prior_std: float) -> float | None:
    """Records err line by line. What errs on all alike is a unit."""
    factors = _section_factors(lines, ("estimated",))[1]
    if len(logs := np.log(factors[factors > 0])) < 2:
        return None
    usual = float(np.median(logs))
    least = max(np.log(COMMON_FACTOR), COMMON_FACTOR_SIGMAS * prior_std / np.sqrt(len(logs)))
    return float(np.exp(usual)) if abs(usual) >= least and np.mean(logs / usual > 0.5) >= 0.75 else None


def sharper_before(net: Any, lines: pd.DataFrame) -> list[Finding]:
    """The guard compares with the record, so a short period can replace what a long one had found."""
    if not isinstance(earlier := net.get(RESULT_TABLE), pd.DataFrame):
        return []
    earlier = earlier.reindex(index=lines.index, columns=["r_std_ohm", "status"])
    both = earlier.status.eq("estimated") & lines.status.isin(["estimated", "weak"])
    is_vaguer = both & (lines.r_std_ohm > 2 * earlier.r_std_ohm.astype(float))
    if is_vaguer.sum() <= both.sum() / 2:
        return []
    message = (
        f"The net's earlier estimate of line {listed(lines.index[is_vaguer])} had under half the interval of "
        "this one, which takes its place when written. If the lines have not changed since, estimate from "
        "the old and the new readings together."
    )
    return [Finding("sharper_before", message, "line")]


def asymmetry_findings(index: pd.Index, z_ohm: Array, changed: Array, keeps_record: bool) -> list[Finding]:
    if z_ohm.shape[-1] == 1 or not changed.any():
        return []
    z = z_ohm[changed]
    lost = z - from_sequences(zero_sequence(z), positive_sequence(z))
    share = np.linalg.norm(lost, axis=(1, 2)) / np.linalg.norm(z, axis=(1, 2))
    if share.max() < 1e-9:
        return []
    message = (
        f"net.line can hold transposed lines only. Its sequence values miss {np.median(share):.1%} of a "
        f"typical matrix, and {share.max():.1%} of that of line {index[changed][share.argmax()]}; runpp_3ph "
        "sees no more. The validation used the full matrices, which line_matrices(net) and "
        "export_line_codes give."
    ) + " Those values would predict worse than the recorded ones, which therefore stay." * keeps_record
    return [Finding("untransposed", message, "line")]
