"""What is metered, the standard table that holds the readings, and their noise."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.truth.nets import busbars, customer_buses

PHASES = "abc"
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv")}


class Channel(NamedTuple):
    measurement_type: str
    element_type: str
    element: int
    side: str | None = None
    phase: str | None = None


def channels(measurement_types, element_type, elements, side=None, phases=(None,)):
    """For example `channels("p q i", "line", [0], "from")` or `channels("v", "bus", [1], phases="abc")`."""
    return [
        Channel(measurement_type, element_type, int(element), side, phase)
        for measurement_type in measurement_types.split()
        for element in elements
        for phase in phases
    ]


def smart_meters(net, busbar=True):
    """|V|, P and Q at every customer's bus, and |V| at the busbars."""
    head = channels("v", "bus", busbars(net) if busbar else [])
    return list(dict.fromkeys(head + channels("v p q", "bus", customer_buses(net))))


def phase_meters(net, busbar=True):
    """|V|, P and Q on each phase that a customer is connected to, and |V| on all phases of the busbars."""
    meters = channels("v", "bus", busbars(net) if busbar else [], phases=PHASES)
    meters += channels("v p q", "bus", [*net.load.bus, *net.sgen.bus], phases=PHASES)
    for table in ("asymmetric_load", "asymmetric_sgen"):
        for _, customer in net[table].iterrows():
            phases = [phase for phase in PHASES if customer[f"p_{phase}_mw"] or customer["type"] == "delta"]
            meters += channels("v p q", "bus", [customer.bus], phases=phases)
    return list(dict.fromkeys(meters))


def standard_table(time, meters, values):
    """One row per step and channel, from `values` of that shape. Unused `side` and `phase` are left out."""
    labels = pd.DataFrame(meters).dropna(axis="columns", how="all")
    columns = {name: np.tile(column.to_numpy(), len(time)) for name, column in labels.items()}
    return pd.DataFrame({"time": time.repeat(len(meters)), **columns, "value": np.ravel(values)})


def add_noise(table, accuracy_class=0.5, seed=0, *, with_std_dev=True, v_std_pu=None, va_std_degree=0.01):
    """A copy with Gaussian noise; `accuracy_class` is three standard deviations, in per cent.

    It refers to 1 pu for voltages (unless `v_std_pu` is given) and to the reading for P, Q and I, though to
    no less than a tenth of the channel's mean size.
    """
    relative = accuracy_class / 300
    size = table.value.abs()
    keys = [table[name] for name in Channel._fields if name in table]
    floor = (0.1 * size.groupby(keys, dropna=False).transform("mean")).clip(lower=1e-6)
    std_dev = relative * np.maximum(size, floor)
    std_dev[table.measurement_type == "v"] = relative if v_std_pu is None else v_std_pu
    std_dev[table.measurement_type == "va"] = va_std_degree
    noisy = table.assign(
        value=table.value + std_dev * np.random.default_rng(seed).standard_normal(len(table))
    )
    return noisy.assign(std_dev=std_dev) if with_std_dev else noisy


def rms_difference(table, other):
    """Between two tables of the same rows."""
    return float(np.sqrt(np.mean((table.value.to_numpy() - other.value.to_numpy()) ** 2)))
