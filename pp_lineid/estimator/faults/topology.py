"""Where in a grid a customer could plausibly be connected."""

import json
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.estimator.faults.claims import Case, Device
from pp_lineid.estimator.model.circuit import dead_ends


class Cable(NamedTuple):
    line: int  # the one at the joint
    joint: int  # a bus


class Topology:
    """Arrays are by node."""

    def __init__(self, case: Case, free_bus: float = np.inf) -> None:
        """Buses from `free_bus` on are only proposed."""
        self.grid, ends = case.grid, case.grid.branches.ends
        grid = self.grid
        self.degree = np.bincount(ends.ravel(), minlength=grid.n_nodes)
        self.is_station, self.has_bus = np.zeros((2, grid.n_nodes), bool)
        self.is_station[grid.station_nodes] = True
        is_settled = {
            bus: 0 <= bus < free_bus and bus not in grid.tentative_buses for bus in grid.node_of_bus
        }
        self.has_bus[[node for node, bus in grid.bus_of_node.items() if is_settled[bus]]] = True
        read = {channel.element for channel in case.readings.channels if channel.element_type == "bus"}
        self.is_used = self.is_station.copy()
        self.is_used[
            [grid.node_of_bus[bus] for bus in read | {customer.bus for customer in grid.customers}]
        ] = True

    def may_host(self, node: int) -> Array:
        is_real = self.has_bus | (np.arange(self.grid.n_nodes) == node)
        return is_real & np.isclose(self.grid.node_kv, self.grid.node_kv[node], rtol=0.1)

    @cached_property
    def is_idle(self) -> Array:
        """On a dead end, where no current flows."""
        idle, ends = np.zeros(self.grid.n_nodes, bool), self.grid.branches.ends
        idle[[ends[branch, end] for branch, end in dead_ends(ends, self.is_used)]] = True
        return idle

    @cached_property
    def is_spare(self) -> Array:
        """The tip of a dead end."""
        return self.is_idle & (self.degree == 1) & self.has_bus

    def joint_of(self, node: int, parent: Array) -> int:
        """Where the dead end that holds `node` leaves the loaded cables."""
        while self.is_idle[node] and parent[node] >= 0:
            node = parent[node]
        return int(node)

    def service_cable(self, device: Device) -> Cable | None:
        """The like lines that lead to this device alone, from the nearest fork, customer or switch on."""
        branches, node, cable = self.grid.branches, self.grid.node_of_bus[device.bus], None
        at_node = {c[:2] for c in self.grid.customers if self.grid.node_of_bus[c.bus] == node}
        if self.degree[node] != 1 or at_node - device.elements:
            return None
        switched, came_by = {switch.line for switch in self.grid.switches}, -1
        cable_type = np.append(self.grid.lines.cable_type, -1)[branches.line]
        while came_by < 0 or (self.degree[node] == 2 and not self.is_used[node]):
            branch = next(int(b) for b in np.flatnonzero((branches.ends == node).any(axis=1)) if b != came_by)
            line, end = int(branches.element[branch]), int(branches.ends[branch, 0] == node)
            if (
                branches.line[branch] < 0
                or line in switched
                or (cable and cable_type[branch] != cable_type[came_by])
            ):
                break
            cable, node, came_by = (
                Cable(line, int(branches.buses[branch, end])),
                branches.ends[branch, end],
                branch,
            )
        return cable

    def distance_cost(self, bus: int) -> Array:
        """The log odds against a connection so far from where the geodata have `bus`; 0 without them."""
        place_m = self._place_m
        away_m = np.linalg.norm(place_m - place_m[self.grid.node_of_bus[bus]], axis=1)
        cost = 1.5 * np.log1p((away_m / thresholds.USUAL_SERVICE_M) ** 2)
        return (
            np.nan_to_num(cost, nan=np.nanmedian(cost))
            if np.isfinite(cost).sum() > 1
            else np.zeros(len(cost))
        )

    @cached_property
    def _place_m(self) -> Array:
        """Geodata come in any unit, so the lines' lengths give the scale."""
        grid, place = self.grid, np.full((self.grid.n_nodes, 2), np.nan)
        for bus, node in grid.node_of_bus.items():
            try:
                place[node] = json.loads(grid.geo[bus])["coordinates"][:2]
            except (KeyError, TypeError, ValueError):
                continue
        rows = np.flatnonzero(grid.branches.line >= 0)
        drawn = np.linalg.norm(np.subtract(*place[grid.branches.ends[rows].T]), axis=1)
        if not (is_drawn := drawn > 0).any():
            return place * np.nan
        return (
            place
            * 1e3
            * np.median(grid.lines.length_km[grid.branches.line[rows]][is_drawn] / drawn[is_drawn])
        )
