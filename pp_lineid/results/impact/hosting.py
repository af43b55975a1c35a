"""How much more PV one customer alone can connect, on three phases at unity power factor.

Power P fed through Z = R + jX lifts the voltage from V0 to V, where V^4 - (2 R P + V0^2) V^2 + |Z|^2 P^2 = 0.
That gives P for the highest V allowed. Other customers rise in proportion to the resistance that they share.
"""

from typing import Any

import numpy as np

from pp_lineid.arrays import Array, positive_sequence
from pp_lineid.grid.model import Grid
from pp_lineid.grid.three_phase import numbers
from pp_lineid.results.impact.cases import Flow
from pp_lineid.results.impact.thevenin import SequenceNetwork, sequence_turns

HIGHEST_PU = 1.1  # EN 50160
LEAST_SHARE = 1e-3  # a smaller part of the new current or its voltage rise sets no limit


def hosting_kw(net: Any, grid: Grid, nodes: Array, flow: Flow, rise_pu: float) -> Array:
    """`grid` has three conductors, and `flow` has the present generation at full power."""
    stiff = np.zeros(len(grid.supply_node))  # as in a load flow
    network = SequenceNetwork(grid, positive_sequence(grid.branches.z), sequence_turns(grid)[0], stiff)
    present_pu = flow.v_pu.max(axis=1)[[grid.bus_of_node[node] for node in nodes]].to_numpy()
    room_pu, spare_pu = np.clip(HIGHEST_PU - present_pu, 0, None), _spare_current_pu(net, grid, flow)
    power_pu = np.zeros(len(nodes))
    for response in network.responses(nodes):
        z, v0 = response.own_pu, present_pu[response.columns]
        v = v0 + np.minimum(rise_pu, _tightest(room_pu, response.v_pu[nodes].real / z.real))
        root = z.real**2 - np.abs(z) ** 2 * (1 - (v0 / v) ** 2)
        # Behind a reactance the voltage turns back before it reaches the limit. Then stability sets it.
        turning = v0**2 / (2 * np.fmax(np.abs(z) - z.real, 1e-300))
        by_voltage = np.where(root < 0, turning, (v**2 - v0**2) / (z.real + np.sqrt(np.abs(root))))
        current = np.minimum(_tightest(spare_pu, network.currents_pu(response)), 1e30)
        at_rating = z.real * current + np.sqrt(np.clip(v0**2 - (z.imag * current) ** 2, 0, None))
        power_pu[response.columns] = np.minimum(by_voltage, current * at_rating)
    return 1e3 * net.sn_mva * power_pu


def _tightest(room: Array, shares: Array) -> Array:
    limits = room[:, None] / np.fmax(shares, LEAST_SHARE)
    return np.where(shares > LEAST_SHARE, limits, np.inf).min(axis=0, initial=np.inf)


def _spare_current_pu(net: Any, grid: Grid, flow: Flow) -> Array:
    branches = grid.branches
    spare_pu = np.full(len(branches), np.inf)
    for name, loading in flow.loading.items():
        rows = np.flatnonzero(branches.element_type == name)
        table = net[name].loc[branches.element[rows]]
        mva = numbers(table, "sn_mva")
        if name == "line":
            mva = np.sqrt(3) * numbers(table, "max_i_ka") * grid.node_kv[branches.ends[rows, 0]]
        mva = mva * numbers(table, "parallel", 1.0) * numbers(table, "df", 1.0)
        free = np.clip(1 - np.nan_to_num(loading[table.index].to_numpy(float)), 0, None)
        spare_pu[rows] = np.where(mva > 0, free * mva / net.sn_mva, np.inf)
    return spare_pu
