"""The record beside the corrected net, customer by customer."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.errors import OptionError
from pp_lineid.grid import edits
from pp_lineid.grid.from_net import build_grid
from pp_lineid.grid.record import read_entries
from pp_lineid.grid.three_phase import numbers
from pp_lineid.results.impact import cases, faults
from pp_lineid.results.impact.hosting import hosting_kw

CUSTOMERS = (*cases.LOADS, *cases.GENERATORS, "storage", "gen")
# Where a bus has several customers that end up in different places, the worst off stands for it.
WORST = {
    "v_min_{}_pu": "min",
    "v_max_{}_pu": "max",
    "hosting_{}_kw": "min",
    "loop_{}_ohm": "max",
    "ik_min_{}_ka": "min",
}
KNOWN_R0_STD = 0.2  # relative, against 0.3 for a record that no reading has tested
KNOWN_SHARE = 0.8  # of a path's R0


def well_known_r0(lines: pd.DataFrame) -> pd.Series:
    if "r0_std_ohm" not in lines:
        return pd.Series(False, lines.index)
    return lines.status.isin(("estimated", "weak")) & (lines.r0_std_ohm < KNOWN_R0_STD * lines.r0_ohm)


def impact_table(
    record: Any, corrected: Any, is_r0_known: Array, temperature_celsius: float | None, rise_percent: float
) -> pd.DataFrame:
    """Both nets are scratch copies."""
    if not (isinstance(rise_percent, Real) and 0 < rise_percent <= 20):
        raise OptionError(f"rise_percent must be above 0 and at most 20, such as 3, not {rise_percent!r}.")
    if temperature_celsius is not None:
        _refer_to_20_celsius(corrected, temperature_celsius)
    before, notes = _by_customer(record, rise_percent / 100, None)
    after, more_notes = _by_customer(corrected, rise_percent / 100, is_r0_known)
    bus = before.bus.combine_first(after.bus).astype(int)  # the record may leave a customer without supply
    sides = {"before": before.reindex(bus.index).groupby(bus), "after": after.reindex(bus.index).groupby(bus)}
    table = pd.DataFrame(
        {name.format(side): sides[side][name].agg(worst) for name, worst in WORST.items() for side in sides}
    )
    table["z0_determined"] = sides["after"].known_share.min() >= KNOWN_SHARE
    cure = "A longer period" if is_r0_known.any() else "Enough readings by phase"
    if count := int((~table.z0_determined).sum()):
        notes.append(
            f"The readings do not determine the zero sequence for {count:,} of {len(table):,} buses. "
            "Their loop impedance and fault current lean on the recorded R0 and X0, or on four times R and X "
            f"where there are none. {cure}, or a loop test on site, would settle them."
        )
    table.attrs["notes"] = list(dict.fromkeys(notes + more_notes + _assumptions(record)))
    return table


def _refer_to_20_celsius(net: Any, temperature_celsius: float) -> None:
    """Only what was estimated: the rest is the record's, and so at 20 °C already."""
    if not (isinstance(temperature_celsius, Real) and -50 <= float(temperature_celsius) <= 250):
        raise OptionError(f"temperature_celsius must be from -50 to 250 °C, not {temperature_celsius!r}.")
    if net.user_pf_options.get("consider_line_temperature"):
        raise OptionError(
            "The net has consider_line_temperature set, so the estimate was referred to 20 °C already, by "
            "net.line.temperature_degree_celsius. Leave temperature_celsius out."
        )
    heating = 1 + numbers(net.line, "alpha", faults.ALPHA_PER_K) * (temperature_celsius - 20)
    entries = read_entries(net.line)
    added = [line for line, entry in edits.read_entries(net.line, "line").items() if entry.get("added")]
    for column in {"r_ohm_per_km", "r0_ohm_per_km"} & set(net.line):
        is_working = net.line.index.isin(added)
        for row, entry in entries.items():
            written = entry["written"]
            # A line that only got default zero-sequence values was not estimated.
            is_working[row] = "length_km" in written or {column, "r_ohm_per_km"} <= written.keys()
        net.line[column] = numbers(net.line, column) / np.where(is_working, heating, 1.0)


def _by_customer(net: Any, rise_pu: float, is_r0_known: Array | None) -> tuple[pd.DataFrame, list[str]]:
    flows = cases.heavy_load(net), cases.full_generation(net)
    grid = cold = build_grid(net, conductors=3)[0]
    if net.user_pf_options.pop("consider_line_temperature", False):
        cold = build_grid(net, conductors=3)[0]
    customers = [
        c
        for c in grid.customers
        if c.element_type in CUSTOMERS and not c.is_supply and c.bus in grid.node_of_bus
    ]
    buses = np.array([customer.bus for customer in customers], int)
    nodes, place = np.unique(np.array([grid.node_of_bus[bus] for bus in buses], int), return_inverse=True)
    is_on = np.reshape([np.array(customer.rating) > 0 for customer in customers], (-1, 3))
    is_on = is_on | ~is_on.any(axis=1, keepdims=True)
    heavy, light = (np.where(is_on, flow.v_pu.loc[buses], np.nan) for flow in flows)
    lowest, highest = np.fmin.reduce(heavy, axis=1), np.fmax.reduce(light, axis=1)
    columns = {
        "bus": buses,
        # One phase can rise under another's load, so both cases count for both ends.
        "v_min_{}_pu": np.where(np.isnan(lowest), np.nan, np.fmin(lowest, np.fmin.reduce(light, axis=1))),
        "v_max_{}_pu": np.where(np.isnan(highest), np.nan, np.fmax(highest, np.fmax.reduce(heavy, axis=1))),
        "hosting_{}_kw": hosting_kw(net, grid, nodes, flows[1], rise_pu)[place],
        "loop_{}_ohm": faults.loop_ohm(net, cold, nodes)[place],
        "ik_min_{}_ka": faults.least_current_ka(net, cold, nodes)[place],
        "known_share": np.zeros(len(buses)),
    }
    if is_r0_known is not None and is_r0_known.any():
        columns["known_share"] = faults.share_of_zero_sequence(net, cold, nodes, is_r0_known)[place]
    index = pd.Index([f"{customer.element_type} {customer.element}" for customer in customers], dtype=object)
    notes = [flow.note for flow in flows if flow.note]
    if not any(customer.sign > 0 and any(customer.rating) for customer in customers):
        notes.append(
            "No load in the net has a power, so the lowest voltage is that of no load. Enter their peaks."
        )
    return pd.DataFrame(columns, index), notes


def _assumptions(net: Any) -> list[str]:
    notes = []
    if np.isnan(numbers(net.line, "endtemp_degree")).any():
        notes.append(f"Lines without endtemp_degree are taken at {faults.END_CELSIUS:.0f} °C in a fault.")
    if np.isnan(numbers(net.ext_grid, "s_sc_min_mva", numbers(net.ext_grid, "s_sc_max_mva"))).any():
        notes.append("The supply has no s_sc_min_mva and is taken as stiff, which overstates fault currents.")
    if np.isnan(numbers(net.trafo, "vk0_percent")).any() or len(net.trafo3w):
        notes.append("Transformers without zero-sequence data are taken as Dyn, with Z0 = Z1.")
    return notes
