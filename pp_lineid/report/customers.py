"""The customers who are worse off than the record says, for the head of the report."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.errors import LineIdError
from pp_lineid.report.tables import MISSING, Column, Table
from pp_lineid.results.impact.copies import net_from
from pp_lineid.results.result import Result
from pp_lineid.results.verdict import counted, volts_per_pu
from pp_lineid.results.views import names

LOWEST_PU, HIGHEST_PU = 0.9, 1.1  # EN 50160
LEAST_VOLTAGE_PU, LEAST_SHARE = 0.005, 0.1  # smaller losses are not listed
RULE = (
    f"Listed are those whose lowest or highest voltage is worse by {100 * LEAST_VOLTAGE_PU:g} % of nominal, "
    f"or who have {100 * LEAST_SHARE:g} % less fault current or room for PV; in red if they then leave the "
    "band of ±10 %. "
    "Voltages are for the net's own loads without generation, and the reverse, not for the metered period."
)


class Customers(NamedTuple):
    lead: str
    rule: str
    table: Table | None
    notes: list[str]


def worse_off(result: Result) -> Customers:
    if not (result._stands_by_lines or result._sure_proposals):
        return Customers("", "Not assessed, since the readings gave no correction to stand by.", None, [])
    try:
        impact = result.impact(net_from(result._net_contents))
    except LineIdError as error:
        return Customers("", f"Not assessed: {error}", None, [])
    losses = _losses(impact)
    is_beyond = ((impact.v_min_after_pu < LOWEST_PU) & (impact.v_min_before_pu >= LOWEST_PU)) | (
        (impact.v_max_after_pu > HIGHEST_PU) & (impact.v_max_before_pu <= HIGHEST_PU)
    )
    worst = losses.max(axis=1)
    ranked = impact.index[np.lexsort((-worst, ~is_beyond))]
    listed = ranked[((worst >= 1) | is_beyond)[ranked]]
    if listed.empty:
        return Customers("", f"None of {len(impact):,}. {RULE}", None, impact.attrs["notes"])
    verb = "is" if len(listed) == 1 else "are"
    lead = f"{len(listed):,} of {counted(len(impact), 'service point')} {verb} worse off than the record says"
    if count := is_beyond.sum():
        lead += f", and {count:,} can leave the voltage band of ±10 %"
    columns = _columns(result, impact.loc[listed], losses.loc[listed])
    table = Table(listed.tolist(), columns, frozenset(impact.index[is_beyond]))
    return Customers(f"{lead}.", RULE, table, impact.attrs["notes"])


def _losses(impact: pd.DataFrame) -> pd.DataFrame:
    """Each as a multiple of the least that is listed."""
    losses = {
        "v_min_{}_pu": (impact.v_min_before_pu - impact.v_min_after_pu) / LEAST_VOLTAGE_PU,
        "v_max_{}_pu": (impact.v_max_after_pu - impact.v_max_before_pu) / LEAST_VOLTAGE_PU,
        "hosting_{}_kw": (1 - impact.hosting_after_kw / impact.hosting_before_kw) / LEAST_SHARE,
        "ik_min_{}_ka": (1 - impact.ik_min_after_ka / impact.ik_min_before_ka) / LEAST_SHARE,
    }
    return pd.DataFrame(losses).fillna(0.0)


def _columns(result: Result, impact: pd.DataFrame, losses: pd.DataFrame) -> list[Column]:
    bus = result._drawing["bus"].loc[impact.index]
    volts = volts_per_pu(bus.vn_kv.to_numpy(float))
    v_unit, v_factor = ("V", volts) if volts and volts < 1e3 else ("%", 100.0)
    columns = [Column("Bus", [str(index) for index in impact.index])]
    if any(texts := _names(result, bus)):
        columns.append(Column("Name", texts, "name"))
    for name, group, factor, places in (
        ("v_min_{}_pu", f"Lowest voltage ({v_unit})", v_factor, 1),
        ("v_max_{}_pu", f"Highest voltage ({v_unit})", v_factor, 1),
        ("hosting_{}_kw", "Room for PV (kW)", 1.0, 1),
        ("loop_{}_ohm", "Loop impedance (mΩ)", 1e3, 0),
        ("ik_min_{}_ka", "Least fault current (A)", 1e3, 0),
    ):
        old, new = (
            [f"{v:.{places}f}" if np.isfinite(v) else MISSING for v in factor * impact[name.format(side)]]
            for side in ("before", "after")
        )
        worse = frozenset(np.flatnonzero(losses.get(name, losses["ik_min_{}_ka"]) >= 1).tolist())
        columns += [Column("recorded", old, group=group), Column("corrected", new, "number", group, worse)]
    texts = ["determined" if is_known else "uncertain" for is_known in impact.z0_determined]
    return [*columns, Column("Zero sequence", texts, "text")]


def _names(result: Result, bus: pd.DataFrame) -> list[str]:
    """The bus's, or else that of a load on it."""
    found = pd.Series([result._name("bus", index) for index in bus.index], bus.index, object)
    for table in (own for name, own in result._net_contents.items() if name in ("load", "asymmetric_load")):
        of_loads = names(table).groupby(table.bus).first().reindex(bus.index, fill_value="")
        found = found.where(found != "", of_loads)
    return found.tolist()
