"""Reads where a net's loads and generators sit, and how large they are."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import PHASES, Array
from pp_lineid.grid.model import Customer

# Each table's sign, and the columns whose largest value is an element's rating.
TABLES = {
    "load": (1, ("p_mw", "q_mvar")),
    "sgen": (-1, ("p_mw", "q_mvar", "sn_mva")),
    "gen": (-1, ("p_mw", "sn_mva", "max_q_mvar")),
    "ext_grid": (-1, ()),
    "storage": (1, ("p_mw", "q_mvar", "sn_mva")),
    "motor": (1, ("pn_mech_mw",)),
    "asymmetric_load": (1, ()),
    "asymmetric_sgen": (-1, ()),
    "shunt": (1, ()),
    "ward": (1, ("ps_mw", "qs_mvar")),
    "xward": (1, ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")),
    "svc": (1, ()),
    "ssc": (1, ()),
    "dcline": (1, ("p_mw",)),
}


def read_customers(net: Any) -> tuple[Customer, ...]:
    """Every element in service, with one rating for each of the three phases as a share of `sn_mva`."""
    return tuple(
        customer for name in TABLES if name in net and len(net[name]) for customer in _read_table(net, name)
    )


def _read_table(net: Any, name: str) -> Iterator[Customer]:
    table = net[name]
    sign, columns = TABLES[name]
    if name.startswith("asymmetric"):
        rating = np.column_stack([_largest(table, (f"p_{p}_mw", f"q_{p}_mvar")) for p in PHASES])
    else:
        rating = np.repeat(_largest(table, columns)[:, None] / 3, 3, axis=1)
    if "scaling" in table:
        # A scaling below 1 is a study case, not a smaller customer.
        rating *= np.fmax(table.scaling.to_numpy(float), 1.0)[:, None]
    nowhere = np.zeros(len(table), bool)
    is_delta = (table["type"] == "delta").to_numpy(bool, na_value=False) if "type" in table else nowhere
    is_supply = table.slack.to_numpy(bool) if name == "gen" else nowhere | (name == "ext_grid")
    shunt = _admittance(net, name)
    for bus_column in ("from_bus", "to_bus") if name == "dcline" else ("bus",):
        elements, buses = table.index.tolist(), table[bus_column].tolist()
        for row in np.flatnonzero(table.in_service.to_numpy(bool)):
            size = tuple((rating[row] / net.sn_mva).tolist())
            yield Customer(
                name, elements[row], int(buses[row]), sign, size, is_delta[row], is_supply[row], shunt[row]
            )


def _largest(table: pd.DataFrame, columns: tuple[str, ...]) -> Array:
    sizes = [np.abs(table[column].to_numpy(float)) for column in columns if column in table]
    return np.nan_to_num([np.zeros(len(table)), *sizes], posinf=0.0).max(axis=0)


def _admittance(net: Any, name: str) -> Array:
    table = net[name]
    if name == "ward":
        return (table.pz_mw.to_numpy(float) - 1j * table.qz_mvar.to_numpy(float)) / net.sn_mva
    if name != "shunt":
        return np.zeros(len(table), complex)
    ratio = np.nan_to_num(net.bus.vn_kv.reindex(table.bus).to_numpy() / table.vn_kv.to_numpy(float), nan=1.0)
    power = table.p_mw.to_numpy(float) - 1j * table.q_mvar.to_numpy(float)
    return _at_its_step(net, power * table.step.to_numpy(float)) * ratio**2 / net.sn_mva


def _at_its_step(net: Any, power: Array) -> Array:
    """A shunt with a table of steps has that table's power."""
    shunt = net.shunt
    if "step_dependency_table" not in shunt or "shunt_characteristic_table" not in net:
        return power
    steps = net.shunt_characteristic_table
    for row in np.flatnonzero(shunt.step_dependency_table.eq(True).fillna(False).to_numpy(bool)):
        is_own = steps.id_characteristic == shunt.id_characteristic_table.iloc[row]
        for step in steps[is_own & (steps.step == shunt.step.iloc[row])].itertuples():
            power[row] = step.p_mw - 1j * step.q_mvar
    return power
