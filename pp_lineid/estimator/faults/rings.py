"""The switchings that leave a grid supplied, and radial where it was."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import networkx as nx

from pp_lineid.grid.model import Grid, Switch

SUPPLY = "supply"  # a node that joins all supplies, so that a way between two of them is a ring too


class Throw(NamedTuple):
    switches: tuple[Switch, ...]  # in their present state
    alike: tuple[Switch, ...] = ()  # closed ones with no customer between them and the one that opens


def throws(grid: Grid) -> list[Throw]:
    """For each open point: close it, and open its ring elsewhere or nowhere. For each mesh: open it."""
    graph, found = _graph(grid), []
    for point in _open_points(grid):
        ends = point[0].bus, point[0].other_bus
        if all(bus in graph for bus in ends) and nx.has_path(graph, *ends):
            found.append(Throw(point))
            ring = nx.shortest_path(graph, *ends)
            found += [
                Throw((*point, first), tuple(rest))
                for first, *rest in _openings(grid, graph, ring, point[0].element_type == "line")
            ]
    for ring in nx.cycle_basis(graph):
        found += [
            Throw((first,), tuple(rest))
            for first, *rest in _openings(grid, graph, [*ring, ring[0]], False, True)
        ]
    return list(dict.fromkeys(found))


def _open_points(grid: Grid) -> list[tuple[Switch, ...]]:
    """All that must close for a line, or a link between buses, to carry current."""
    points = defaultdict(list)
    lines = grid.lines
    usable = set(lines.index[(abs(lines.z_ohm[:, 0, 0]) > 0) & (lines.length_km > 0)].tolist())
    for switch in grid.switches:
        if not switch.is_closed and (switch.line < 0 or switch.line in usable):
            points[switch.line if switch.line >= 0 else switch[:2]].append(switch)
    return [tuple(point) for point in points.values()]


def _graph(grid: Grid) -> nx.Graph:
    """Of buses. An edge holds its line, and the switches that would open it."""
    graph, at_line, opened = nx.Graph(), defaultdict(list), {s.line for s in grid.switches if not s.is_closed}
    for switch in grid.switches:
        if switch.is_closed and switch.line >= 0:
            at_line[switch.line].append(switch)
        elif switch.is_closed and switch.bus in grid.node_of_bus:
            graph.add_edge(switch.bus, switch.other_bus, line=-1, switches=[switch])
    branches = grid.branches
    for buses, nodes, row in zip(
        branches.buses.tolist(), branches.ends.tolist(), branches.line.tolist(), strict=True
    ):
        line = int(grid.lines.index[row]) if row >= 0 else -1
        ends = [
            bus if bus >= 0 else grid.bus_of_node.get(node, ("star", node))
            for bus, node in zip(buses, nodes, strict=True)
        ]
        if line < 0 or line not in opened:
            is_single = not graph.has_edge(*ends)  # opening one of two parallel lines parts nothing
            graph.add_edge(*ends, line=line if is_single else -1, switches=at_line[line] * is_single)
    graph.add_edges_from(
        ((SUPPLY, grid.bus_of_node.get(node, SUPPLY)) for node in grid.supply_node.tolist()),
        line=-1,
        switches=[],
    )
    return graph


def _openings(
    grid: Grid, graph: nx.Graph, ring: list[int], by_line: bool, is_mesh: bool = False
) -> list[list[Switch]]:
    """The ring's closed switches, grouped where no customer lies between. `by_line` takes whole lines too."""
    loaded = {customer.bus for customer in grid.customers} | {SUPPLY}
    rest = nx.restricted_view(graph, [], list(pairwise(ring)))
    groups: list[list[Switch]] = [[]]
    for bus, next_bus in pairwise(ring):
        if loaded & nx.node_connected_component(rest, bus):
            groups.append([])
        edge = graph[bus][next_bus]
        whole = [Switch("line", edge["line"], bus, next_bus, edge["line"], True)] * (
            by_line and edge["line"] >= 0
        )
        groups[-1] += edge["switches"] or whole
    if not is_mesh:  # these would read the same as the open point itself
        groups = groups[1 : None if loaded & nx.node_connected_component(rest, ring[-1]) else -1]
    return [group for group in groups if group]
