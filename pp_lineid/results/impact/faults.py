"""Loop impedance and least current of a fault from one phase to the neutral, after IEC 60909.

    loop = |2 Z1 + Z0| / 3            ik_min = c Un / (sqrt(3) loop), with the lines at their end temperature

Generators and motors feed nothing, as the least current demands.
"""

from typing import Any

import numpy as np

from pp_lineid.arrays import Array, positive_sequence, zero_sequence
from pp_lineid.grid.model import Grid
from pp_lineid.grid.three_phase import numbers
from pp_lineid.results.impact.cases import vector_groups
from pp_lineid.results.impact.thevenin import SequenceNetwork, sequence_turns

ALPHA_PER_K = 0.004
END_CELSIUS = 80.0  # for lines without `endtemp_degree`
C_MIN_LV, C_MIN_MV = 0.9, 1.0


def loop_ohm(net: Any, grid: Grid, nodes: Array, *, is_hot: bool = False) -> Array:
    """`grid` has three conductors."""
    z1, z0 = (network.impedances_pu(nodes) for network in _networks(net, grid, is_hot))
    return np.abs(2 * z1 + z0) / 3 * grid.node_kv[nodes] ** 2 / net.sn_mva


def least_current_ka(net: Any, grid: Grid, nodes: Array) -> Array:
    kv = grid.node_kv[nodes]
    return _c_min(kv) * kv / np.sqrt(3) / loop_ohm(net, grid, nodes, is_hot=True)


def _c_min(kv: Array) -> Array:
    return np.where(kv < 1, C_MIN_LV, C_MIN_MV)


def share_of_zero_sequence(net: Any, grid: Grid, nodes: Array, lines: Array) -> Array:
    """The share of the marked lines in the R0 of all lines that a fault at each node flows through."""
    branches, network = grid.branches, _networks(net, grid, is_hot=False)[1]
    r0_pu = zero_sequence(branches.z).real * (branches.line >= 0)
    shares = np.ones(len(nodes))
    for response in network.responses(nodes):
        marked, whole = np.array([r0_pu * lines[branches.line], r0_pu]) @ network.currents_pu(response) ** 2
        shares[response.columns] = np.where(whole > 1e-6 * r0_pu.max(), marked / np.fmax(whole, 1e-300), 0.0)
    return shares


def _networks(net: Any, grid: Grid, is_hot: bool) -> tuple[SequenceNetwork, SequenceNetwork]:
    branches = grid.branches
    z1, z0 = positive_sequence(branches.z), zero_sequence(branches.z + branches.z_doubt)
    if is_hot:
        rise_k = numbers(net.line, "endtemp_degree", END_CELSIUS)[branches.line] - 20
        heat = np.where(branches.line >= 0, ALPHA_PER_K * rise_k, 0.0)
        z1, z0 = z1 + heat * z1.real, z0 + heat * z0.real
    groups = zip(net.trafo.index, vector_groups(net.trafo), strict=True)
    unearthed = [trafo for trafo, group in groups if not group.lower().endswith("n")]
    z0[(branches.element_type == "trafo") & np.isin(branches.element, unearthed)] = 1e30
    source1, source0 = _sources_pu(net, grid)
    turns1, turns0 = sequence_turns(grid)
    return (
        SequenceNetwork(grid, z1, turns1, source1),
        SequenceNetwork(grid, z0, turns0, source0, zero_sequence(branches.y[:, 0])),
    )


def _sources_pu(net: Any, grid: Grid) -> tuple[Array, Array]:
    """From the least short-circuit power, else the greatest. Without either, the source is stiff."""
    source = net.ext_grid[net.ext_grid.in_service.astype(bool)]

    def least(pattern: str, default: float) -> Array:
        return numbers(source, pattern.format("min"), numbers(source, pattern.format("max"), default))

    rx, kv = least("rx_{}", 0.1), net.bus.vn_kv[source.bus].to_numpy(float)
    x1 = _c_min(kv) * net.sn_mva / np.fmax(least("s_sc_{}_mva", np.inf), 1e-3) / np.hypot(rx, 1)
    own = np.array([x1 * (rx + 1j), x1 * least("x0x_{}", 1.0) * (least("r0x0_{}", 0.1) + 1j)])
    z_pu = np.zeros((2, len(grid.supply_node)), complex)
    for row, bus in enumerate(source.bus):
        z_pu[:, grid.supply_node == grid.node_of_bus.get(bus, -1)] = own[:, [row]]
    return z_pu[0], z_pu[1]
