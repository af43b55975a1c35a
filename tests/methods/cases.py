"""Nets and helpers that the tests of the methods share."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from pp_lineid import estimate_line_params
from tests.truth import nets
from tests.truth.balanced import simulate
from tests.truth.profiles import make_profiles
from tests.truth.readings import channels

IN_SERIES, DEAD_END, SWITCHED_OFF = [70, 12], 55, 8
LOADED = [*IN_SERIES, 31, 4, 23]
METERED_BUSES = [40, 7, 90, 15, 33]


def fit(net, table, method, **options):
    return estimate_line_params(net, table, method, **{"write": False, "progress": False} | options)


def is_same_net(net, other):
    """Stricter than pandapower's nets_equal, and much quicker."""
    return net.keys() == other.keys() and all(
        table.equals(other[name]) for name, table in net.items() if isinstance(table, pd.DataFrame)
    )


def whole_line_ohm(net):
    return (net.line.r_ohm_per_km + 1j * net.line.x_ohm_per_km) * net.line.length_km / net.line.parallel


def relative_errors(result, true_net):
    """By line, the larger of R's and X's."""
    true = whole_line_ohm(true_net)
    return np.maximum(
        *(
            abs(result.lines[f"{k}_ohm"] / part(true) - 1)
            for k, part in zip("rx", (np.real, np.imag), strict=True)
        )
    )


def awkward_net():
    return copy.deepcopy(_awkward_net())


@cache
def _awkward_net():
    """Radial, with unsorted indices, a tapped transformer, and every kind of line that needs care.

    3 =trafo= 40 -70- 21 -12- 7 -31- 90 =switch= 91 -4- 15;  7 -23- 33;  21 -55- 60;  15 -8 (off)- 33
    """
    net = pp.create_empty_network(sn_mva=2.0)
    pp.create_ext_grid(net, pp.create_bus(net, 20.0, index=3), vm_pu=1.01)
    pp.create_buses(net, 8, 0.4, index=[40, 21, 7, 90, 91, 15, 33, 60])
    pp.create_transformer(net, 3, 40, "0.4 MVA 20/0.4 kV", tap_pos=-1)
    pp.create_switch(net, 90, 91, "b")
    ends = {70: (40, 21), 12: (7, 21), 31: (90, 7), 4: (91, 15), 23: (7, 33), 55: (21, 60), 8: (15, 33)}
    for k, (index, buses) in enumerate(ends.items()):
        cable = nets.LV_MAINS[k % 2]
        pp.create_line(net, *buses, 0.15 + 0.02 * k, cable, index=index, parallel=1 + (index == 31))
    net.line.loc[SWITCHED_OFF, "in_service"] = False
    pp.create_loads(net, [7, 90, 15, 33], [0.01, 0.012, 0.015, 0.02], index=[9, 2, 5, 1])
    pp.create_sgen(net, 15, 0.01)
    pp.create_shunt(net, 33, q_mvar=-0.002)
    return net


def awkward_record():
    net = awkward_net()
    net.line.loc[LOADED, "r_ohm_per_km"] *= [1.25, 1.25, 0.8, 1.3, 0.75]
    net.line.loc[LOADED, "x_ohm_per_km"] *= [0.8, 0.8, 1.2, 1.25, 1.3]
    return net


@cache
def _all_readings():
    net = awkward_net()
    meters = channels("v va", "bus", [3, *METERED_BUSES]) + channels("p q", "bus", METERED_BUSES[1:])
    meters += channels("p q", "load", net.load.index) + channels("p q", "sgen", [0])
    meters += channels("p q i", "line", [70, 31, 4, 23], "from")
    return simulate(net, make_profiles(net, 40), meters).assign(std_dev=1e-7)


def awkward_readings(*, powers_at=("bus",), angles=False, supply=False):
    """Exact, from runpp: |V| on the low-voltage side, and the powers of the chosen tables."""
    table = _all_readings()
    is_voltage = table.measurement_type.isin(["v", "va"] if angles else ["v"])
    is_power = table.element_type.isin(powers_at) & ~table.measurement_type.isin(["v", "va"])
    return table[(is_voltage & ((table.element != 3) | supply)) | is_power].copy()


def without(table, kinds, bus):
    return table[
        ~(table.measurement_type.isin(kinds.split()) & (table.element_type == "bus") & (table.element == bus))
    ]
