"""Ways in which a record's structure is wrong. Each changes a `World`, and notes the right proposals."""

import networkx as nx
import numpy as np

from tests.estimator.field import LETTERS, POWERS


def _record_phases(world, homes):
    for home in homes:
        world.record.asymmetric_load.loc[home, POWERS] = (
            0.003 * np.eye(3)[world.named[world.ports.home == home][0]]
        )


def _homes_with(world, n_phases):
    return np.flatnonzero(np.bincount(world.ports.home) == n_phases)


def _graph(net):
    live = net.line.drop(net.switch.element[~net.switch.closed])
    return nx.Graph((line.from_bus, line.to_bus, {"line": line.Index}) for line in live.itertuples())


def wrong_phases(world, share=0.25):
    singles = _homes_with(world, 1)
    homes = world.rng.choice(singles, round(share * len(singles)), replace=False)
    for home in homes:
        port = world.ports.home == home
        world.named[port] = (world.ports.phase[port] + world.rng.integers(1, 3)) % 3
        world.expected["phase", home] = LETTERS[world.ports.phase[port][0]]
    _record_phases(world, homes)


def no_phases(world):
    """Every single-phase home stands on phase a."""
    for home in _homes_with(world, 1):
        port = world.ports.home == home
        if world.ports.phase[port][0]:
            world.named[port], world.expected["phase", home] = 0, LETTERS[world.ports.phase[port][0]]
    _record_phases(world, _homes_with(world, 1))


def rotated_terminals(world):
    for home in _homes_with(world, 3)[::2]:
        order = world.rng.permutation(3)
        if (order != range(3)).any():
            world.named[world.ports.home == home] = order
            world.expected["terminal_order", home] = "".join(LETTERS[np.argsort(order)])


def misplaced_homes(world, count=2):
    """Their service cables are recorded at a joint four or more main cables away."""
    net = world.record
    graph, n_homes = _graph(net), len(net.asymmetric_load)
    for home in world.rng.choice(n_homes, count, replace=False):
        hops = nx.single_source_shortest_path_length(graph, net.line.from_bus[n_homes + home])
        net.line.loc[n_homes + home, "from_bus"] = world.rng.choice(
            [b for b in net.line.to_bus[:n_homes] if hops[b] >= 4]
            or [max(net.line.to_bus[:n_homes], key=hops.get)]
        )
        world.expected["connection", home] = None


def moved_open_point(world):
    """The ring is open at a main cable, and the recorded open point is closed."""
    net = world.true_net
    graph, link = _graph(net), net.switch.index[~net.switch.closed][0]
    ring = nx.shortest_path(graph, *net.line.loc[net.switch.element[link], ["from_bus", "to_bus"]])
    line = world.rng.choice([graph[a][b]["line"] for a, b in nx.utils.pairwise(ring)][1:-1])
    net.switch["closed"] = net.switch.element != line
    world.expected |= {
        ("switch", link): "closed",
        ("switch", net.switch.index[~net.switch.closed][0]): "open",
    }


def no_service_cables(world):
    """Homes stand on the main cable."""
    net = world.record
    n_homes = len(net.asymmetric_load)
    services = net.line.index[n_homes : 2 * n_homes]
    net.asymmetric_load["bus"] = net.line.from_bus[services].to_numpy()
    net.bus, net.line = net.bus.drop(net.line.to_bus[services]), net.line.drop(services)
    world.expected |= dict.fromkeys(("service_line", home) for home in range(n_homes))


def wrong_tap(world):
    world.true_net.trafo["tap_pos"] = world.expected["tap", 0] = float(world.rng.choice([-2, -1, 1, 2]))


def wrong_ratio(world):
    """Beyond the taps' range."""
    world.true_net.trafo["vn_lv_kv"], world.expected["ratio", 0] = 0.433, None


def bad_neutral(world):
    """A joint of 0.2 ohms, in the main cable that feeds the most homes."""
    net = world.true_net
    graph, busbar = _graph(net), net.trafo.lv_bus[0]
    tree = nx.bfs_tree(graph, busbar)
    line = graph[busbar][max(tree[busbar], key=lambda bus: len(nx.descendants(tree, bus)))]["line"]
    net.line.loc[line, "r0_ohm_per_km"] += 3 * 0.2 / net.line.length_km[line]
    return line


def everything(world):
    for fault in (moved_open_point, wrong_phases, rotated_terminals, wrong_tap):
        fault(world)
    misplaced_homes(world, 1)


FAULTS = {
    "phase": wrong_phases,
    "no phases": no_phases,
    "terminal_order": rotated_terminals,
    "connection": misplaced_homes,
    "switch": moved_open_point,
    "service_line": no_service_cables,
    "tap": wrong_tap,
    "ratio": wrong_ratio,
    "neutral": bad_neutral,
    "all at once": everything,
}
