"""Where to draw each bus and line: by the net's geodata, or else as a tree that grows from the supply."""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array

Pair = tuple[int, int]
PLACED_SHARE = 0.8  # with fewer of the buses on the map, it would mislead
BOW = 0.12  # of a line that would hide another, as a share of its length


@dataclass(frozen=True)
class Layout:
    places: dict[int, Array]  # by bus
    routes: list[Array]  # by line, in the table's order
    links: list[Array]  # transformers, impedances and closed bus switches
    is_open: Array  # by line
    is_map: bool


def lay_out(drawing: dict[str, pd.DataFrame]) -> Layout:
    line, switch = drawing["line"], drawing["switch"]
    closed = switch.closed.astype(bool)
    opened = switch.element[(switch.et == "l") & ~closed]
    is_open = ~line.in_service.to_numpy(bool) | line.index.isin(opened)
    ends = _pairs(line, "from_bus", "to_bus")
    links = [
        *_pairs(drawing["trafo"], "hv_bus", "lv_bus"),
        *_pairs(drawing["trafo3w"], "hv_bus", "mv_bus"),
        *_pairs(drawing["trafo3w"], "hv_bus", "lv_bus"),
        *_pairs(drawing["impedance"], "from_bus", "to_bus"),
        *_pairs(switch[(switch.et == "b") & closed], "bus", "element"),
    ]
    roots = [*drawing["ext_grid"].bus, *drawing["bus"].index, *(bus for pair in ends + links for bus in pair)]
    parent = _forest(links + [pair for pair, cut in zip(ends, is_open, strict=True) if not cut], roots)

    known = {bus: points[0] for bus, points in _geodata(drawing["bus"]).items()}
    is_map = len(known) >= PLACED_SHARE * len(parent) and len({tuple(p) for p in known.values()}) > 1
    if not is_map:
        places, seen = _tree_places(parent), Counter[frozenset[int]]()
        routes = [_tree_route(pair, places, parent, seen) for pair in links + ends]
        return Layout(places, routes[len(links) :], routes[: len(links)], is_open, is_map)

    # The grid above a transformer often has a place that means nothing, in the middle of a street.
    on_lines = {bus for pair in ends for bus in pair}
    for high, low in _pairs(drawing["trafo"], "hv_bus", "lv_bus"):
        if high not in on_lines and low in known:
            known.pop(high, None)
    stretch = _stretch(np.array(list(known.values())))
    places = {bus: place * stretch for bus, place in _completed(known, parent).items()}
    drawn, seen, routes = _geodata(line), Counter[frozenset[int]](), []
    for index, (a, b) in zip(line.index, ends, strict=True):
        if len(points := drawn.get(index, np.empty(0))) > 2:
            routes.append(points * stretch)
        else:
            routes.append(_bowed(places[min(a, b)], places[max(a, b)], BOW * seen[frozenset((a, b))]))
        seen[frozenset((a, b))] += 1
    return Layout(places, routes, [np.array([places[a], places[b]]) for a, b in links], is_open, is_map)


def _pairs(table: pd.DataFrame, start: str, stop: str) -> list[Pair]:
    return [(int(a), int(b)) for a, b in zip(table[start], table[stop], strict=True)]


def _geodata(table: pd.DataFrame) -> dict[int, Array]:
    """The points of each row's GeoJSON. What cannot be read counts as missing."""
    found = {}
    for index, geo in table.get("geo", {}).items():
        try:
            coordinates = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
            points = np.atleast_2d(np.array(coordinates, float))[:, :2]
        except (ValueError, TypeError, KeyError, IndexError):
            continue
        if points.shape[1:] == (2,) and np.isfinite(points).all():
            found[index] = points
    return found


def _stretch(points: Array) -> Array:
    """Degrees of longitude are shorter than those of latitude."""
    are_degrees = (np.abs(points) < (180, 85)).all() and np.ptp(points, axis=0).max() < 3
    return np.array([np.cos(np.radians(points[:, 1].mean())) if are_degrees else 1.0, 1.0])


def _forest(edges: list[Pair], roots: list[int]) -> dict[int, int]:
    """Each bus's parent, parents first. A root is its own."""
    neighbours = defaultdict(list)
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    parent: dict[int, int] = {}
    for root in roots:
        if root not in parent:
            parent[root], queue = root, [root]
            for bus in queue:
                new = dict.fromkeys((other for other in neighbours[bus] if other not in parent), bus)
                parent |= new
                queue += new
    return parent


def _completed(known: dict[int, Array], parent: dict[int, int]) -> dict[int, Array]:
    """A bus without a place stands beside a neighbour that has one."""
    places, points = dict(known), np.array(list(known.values()))
    aside = 0.03 * np.ptp(points, axis=0).max()
    for bus in reversed(parent):
        if bus in places and parent[bus] not in places:
            places[parent[bus]] = places[bus] + aside
    for bus, above in parent.items():
        if bus not in places:
            places[bus] = places.get(above, points.min(axis=0)) - aside
    return places


def _tree_places(parent: dict[int, int]) -> dict[int, Array]:
    """The longest branch runs straight on, and each other takes the first row that is free below it."""
    height, children = dict.fromkeys(parent, 0), defaultdict(list)
    for bus in reversed(parent):
        if (above := parent[bus]) != bus:
            height[above] = max(height[above], height[bus] + 1)
            children[above].append(bus)
    places: dict[int, Array] = {}
    lowest = np.full(max(height.values()) + 3, -1)  # the last row in use, by column
    waiting = [(bus, 0) for bus in reversed(parent) if parent[bus] == bus]
    while waiting:
        bus, first = waiting.pop()
        columns = slice(max(first - 1, 0), first + height[bus] + 1)
        row = lowest[columns] = lowest[columns].max() + 1
        for column in range(first, first + height[bus] + 1):
            places[bus] = np.array([column, -row], float)
            if below := sorted(children[bus], key=height.__getitem__):
                bus = below.pop()
                waiting += [(other, column + 1) for other in below]
    return places


def _tree_route(
    pair: Pair, places: dict[int, Array], parent: dict[int, int], seen: Counter[frozenset[int]]
) -> Array:
    a, b = pair if parent[pair[1]] == pair[0] else pair[::-1]
    earlier = seen[frozenset(pair)]
    seen[frozenset(pair)] += 1
    if parent[b] == a and not earlier:
        return np.array([places[a], [places[a][0], places[b][1]], places[b]])
    return _bowed(places[a], places[b], BOW * max(earlier, 1))


def _bowed(start: Array, stop: Array, bow: float) -> Array:
    along = np.linspace(0, 1, 13 if bow else 2)[:, None]
    across = np.array([start[1] - stop[1], stop[0] - start[0]])
    return start + along * (stop - start) + 4 * bow * along * (1 - along) * across
