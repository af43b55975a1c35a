"""The energised part of a net as per-unit arrays, for one conductor (balanced) or three."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pp_lineid.arrays import Array

SIDES = {
    "line": ("from", "to"),
    "impedance": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
}


@dataclass(frozen=True)
class Branches:
    """Each is an ideal transformer at its from end, then a pi section. Matrices are k by k."""

    ends: Array  # (n, 2) nodes
    buses: Array  # (n, 2), as the net has them, even behind an open switch; -1 for a star point
    z: Array  # series impedance
    y: Array  # (n, 2, k, k) shunt admittance at each end of the pi section
    turns: Array  # from-end voltage -> voltage behind the ideal transformer
    to_share: Array  # of the series current that reaches the to end: 1, but for one-way impedances
    z_doubt: Array  # what to add to z for pandapower's zero-sequence transformer model
    element_type: Array  # the table's name; "trafo3w" has a branch per winding
    element: Array
    line: Array  # position in `Lines`, or -1

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, rows: Array) -> "Branches":
        return Branches(*(getattr(self, part.name)[rows] for part in fields(self)))

    def __add__(self, more: "Branches") -> "Branches":
        return Branches(
            *(np.concatenate([getattr(self, p.name), getattr(more, p.name)]) for p in fields(self))
        )

    @property
    def is_transformer(self) -> Array:
        return (self.element_type == "trafo") | (self.element_type == "trafo3w")


@dataclass(frozen=True)
class Lines:
    """Every row of `net.line`, energised or not."""

    index: pd.Index
    z_ohm: Array  # (n, k, k), the whole line as a load flow sees it
    ohm_per_pu: Array
    cable_type: Array  # equal numbers for equal `std_type`
    buses: Array  # (n, 2)
    y: Array  # (n, k, k): half of the charging, in pu
    length_km: Array

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Array) -> "Lines":
        return Lines(*(getattr(self, part.name)[rows] for part in fields(self)))

    def __add__(self, more: "Lines") -> "Lines":
        arrays = (np.concatenate([getattr(self, p.name), getattr(more, p.name)]) for p in fields(self)[1:])
        return Lines(self.index.append(more.index), *arrays)


class Customer(NamedTuple):
    """An element that draws or feeds power at a bus: a load, a generator, a shunt, the supply."""

    element_type: str
    element: int
    bus: int
    sign: int  # +1 if its table counts consumption as positive
    rating: tuple[float, ...]  # of each phase, as a share of the net's sn_mva; zeros if the net gives none
    is_delta: bool = False
    is_supply: bool = False
    shunt: complex = 0j  # its part of `Grid.shunt`


class Switch(NamedTuple):
    """Where the grid can be opened: a switch at a line's end or between two buses, or a whole line."""

    element_type: str  # "switch", or "line" for one that is taken out of service
    element: int
    bus: int
    other_bus: int  # the line's far end, or the second bus
    line: int  # its index, or -1
    is_closed: bool


class Ratio(NamedTuple):
    """What sets the ratio of a transformer with two windings."""

    vn_lv_kv: float
    tap_pos: float
    lv_gain_of_tap: dict[int, float]  # position -> low-side voltage, over that at `tap_pos`


@dataclass(frozen=True)
class Grid:
    """Fused buses are one node. Power is in `base_mva` for each conductor."""

    conductors: int
    base_mva: float
    node_kv: Array
    node_of_bus: dict[int, int]  # energised buses only
    shunt: Array  # admittance by node, the same on each conductor
    branches: Branches
    terminals: dict[tuple[str, int, str], tuple[int, int]]  # (table, element, side) -> (branch, end)
    lines: Lines
    customers: tuple[Customer, ...]
    supply_node: Array
    supply_v: Array  # complex, as recorded
    supply_z: Array  # (n, k, k); zero in the positive sequence
    switches: tuple[Switch, ...] = ()
    ratios: dict[int, Ratio] = field(default_factory=dict)  # by index of net.trafo
    geo: dict[int, str] = field(default_factory=dict)  # by bus, as GeoJSON
    free_bus: int = 0  # the first indices that the net does not use
    free_line: int = 0
    # Their customers' joints are still being looked for, so those part no section in two.
    tentative_buses: frozenset[int] = frozenset()

    @property
    def n_nodes(self) -> int:
        return len(self.node_kv)

    @property
    def station_nodes(self) -> Array:
        """Those of supplies, and at either end of a transformer."""
        return np.append(self.supply_node, self.branches.ends[self.branches.is_transformer])

    @cached_property
    def buses_of_node(self) -> dict[int, list[int]]:
        buses: dict[int, list[int]] = {}
        for bus, node in self.node_of_bus.items():
            buses.setdefault(node, []).append(bus)
        return buses

    @cached_property
    def bus_of_node(self) -> dict[int, int]:
        """One bus for each node that has any, to name it in messages."""
        return {node: buses[0] for node, buses in self.buses_of_node.items()}

    @cached_property
    def bus_of_customer(self) -> dict[tuple[str, int], int]:
        return {(customer.element_type, customer.element): customer.bus for customer in self.customers}

    def base_ka(self, node: int) -> float:
        phase_mva = self.base_mva * self.conductors / 3
        return float(phase_mva / (self.node_kv[node] / np.sqrt(3)))

    def part(self, branches: Array, supply_node: Array, supply_v: Array, supply_z: Array) -> "Grid":
        """The grid that the chosen branches form with the given supplies. Lines keep their positions."""
        kept = self.branches[branches]
        nodes = np.union1d(kept.ends, supply_node)
        new_node, new_branch = np.full(self.n_nodes, -1), np.full(len(self.branches), -1)
        new_node[nodes], new_branch[branches] = np.arange(len(nodes)), np.arange(len(kept))
        node_list, branch_list = new_node.tolist(), new_branch.tolist()
        node_of_bus = {bus: node_list[n] for bus, n in self.node_of_bus.items() if node_list[n] >= 0}
        return replace(
            self,
            node_kv=self.node_kv[nodes],
            node_of_bus=node_of_bus,
            shunt=self.shunt[nodes],
            branches=replace(kept, ends=new_node[kept.ends]),
            terminals={
                key: (branch_list[b], end) for key, (b, end) in self.terminals.items() if branch_list[b] >= 0
            },
            customers=tuple(customer for customer in self.customers if customer.bus in node_of_bus),
            supply_node=new_node[supply_node],
            supply_v=supply_v,
            supply_z=supply_z,
        )


def components(n_nodes: int, ends: Array) -> Array:
    """Number the nodes so that those which `ends` connect share a number."""
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(n_nodes, n_nodes))
    return connected_components(graph, directed=False)[1]
