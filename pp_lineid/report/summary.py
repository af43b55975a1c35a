"""The facts of the fit, the work orders, and the findings by kind."""

import math
from typing import NamedTuple

import pandas as pd

from pp_lineid.contracts import SURE
from pp_lineid.results.result import Result
from pp_lineid.results.verdict import PROPOSAL_NAMES, voltage_text


class WorkOrder(NamedTuple):
    title: str
    state: str
    place: str
    change: str
    effect: str
    message: str


def work_orders(result: Result) -> list[WorkOrder]:
    """In the result's order, which is their rank."""
    orders, sure = [], "sure, written" if result._has_written_structure else "sure, not written"
    for row in result.proposals.itertuples():
        table = result._net_contents.get(row.element_type, pd.DataFrame())
        names = dict.fromkeys((table.get("name", {}).get(row.element), result._name("bus", row.bus)))
        known_as = "".join(f"{name}, " for name in names if isinstance(name, str) and name)
        at = "bus " * (row.kind in ("connection", "service_line"))
        old, new = (
            f"{at}{v:.5g}" if isinstance(v, float) else f"{at}{v}" for v in (row.recorded, row.proposed)
        )
        orders.append(
            WorkOrder(
                PROPOSAL_NAMES.get(row.kind, row.kind).capitalize(),
                sure if row.status == SURE else "possible: check on site",
                f"{known_as}{row.element_type} {row.element} at bus {row.bus}",
                f"{old} → {new}",
                voltage_text(row.effect_pu, result._levels_kv) if row.effect_pu > 0 else "",
                row.message,
            )
        )
    return orders


def facts(result: Result) -> dict[str, str]:
    time, by_phase = result.residuals.index, result.validation.phase.notna().any()
    period = ""
    if len(time) and isinstance(time, pd.DatetimeIndex):
        period = f", from {time[0]:%Y-%m-%d %H:%M} to {time[-1]:%Y-%m-%d %H:%M %Z}"
    errors = " → ".join(
        f"{1e3 * error:.3g}" if math.isfinite(error) else "no solution" if error > 0 else "unknown"
        for error in (result.error_before_pu, result.error_after_pu)
    )
    outcome = "converged" if result.converged else "did not converge"
    return {
        "Method": f"{result.method}, params = {result.params}; {outcome} in {result.iterations} iterations",
        "Validation": f"{len(time):,} steps{period}",
        "Voltage error": f"{errors} thousandths of a pu, as the root mean square",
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
