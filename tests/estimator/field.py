"""Scenarios as the field has them: a grid, a way of metering and a fault, with the truth kept aside."""

import copy
from dataclasses import dataclass, field, replace
from functools import cache

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from tests.estimator.cases import fit
from tests.truth import minutes, nets
from tests.truth.minutes import DAY, PHASE_V

START = pd.Timestamp("2025-05-05", tz="UTC")
LETTERS = np.array(list("abc"), object)
POWERS = ["p_a_mw", "p_b_mw", "p_c_mw"]
GRIDS = {"street": (18, 0), "village": (10, 10), "mixed": (14, 5), "town": (30, 4)}  # homes, three-phase ones
HOMES_A_FEEDER = 20  # from twice as many on, there are several
ACCUSATIONS = {"reversed_power", "foreign_meter", "clock_shift", "wrong_phase"}
ACCUSATIONS |= {"switch_changed", "line_changed", "meter_changed"}


@dataclass(frozen=True)
class Metering:
    """By default, means of V, P and Q over the quarter hour that starts at each stamp."""

    v_minutes: int = 15
    p_minutes: int = 15
    samples: str = ""  # "v" or "vp"
    jitter_minutes: int = 0  # of samples, which their stamps hide
    own_windows: bool = False  # of voltages, which their stamps show
    volt_step: float = 0.1
    has_q: bool = True
    totals: bool = False
    metered: float = 1.0
    summed: bool = False
    unknown_phase: bool = False


METERINGS = {
    "means": Metering(),
    "sampled voltages": Metering(samples="v", jitter_minutes=1),
    "unsynchronised samples": Metering(5, 5, "vp", jitter_minutes=2),
    "own windows": Metering(30, 30, own_windows=True),
    "ten-minute voltages": Metering(v_minutes=10),
    "total power": Metering(totals=True),
    "unknown phases": Metering(unknown_phase=True),
    "whole volts, no Q": Metering(volt_step=1.0, has_q=False),
    "two homes in three": Metering(metered=2 / 3),
    "station's power only": Metering(summed=True),
}


@dataclass
class World:
    rng: np.random.Generator
    true_net: pp.pandapowerNet
    record: pp.pandapowerNet
    ports: minutes.Ports
    named: np.ndarray  # by port: the phase that its meter reports
    expected: dict = field(default_factory=dict)  # (kind, element) -> the right proposal, or None for any
    table: pd.DataFrame = None
    drawn_va: np.ndarray = None

    def estimate(self, **options):
        return fit(self.record, self.table, structure=True, **options)

    def error_v(self, net):
        """At the homes, as `net` connects them, at minutes that no meter reported."""
        home, loads = self.ports.home, net.asymmetric_load
        is_single = np.bincount(home)[home] == 1
        phases = np.where(is_single, loads[POWERS].to_numpy().argmax(axis=1)[home], self.ports.phase)
        drawn_va, supply_pu = self.drawn_va[-DAY::10], np.ones(DAY // 10)
        found, true = (
            np.abs(minutes.solve(own, own.asymmetric_load.bus.to_numpy()[home], on, drawn_va, supply_pu)[0])
            for own, on in ((net, phases), (self.true_net, self.ports.phase))
        )
        return float(np.sqrt(np.mean((found - true) ** 2)))

    def corrected(self, result):
        """As `structure=True` would leave the record."""
        net = copy.deepcopy(self.record)
        result._write(net, lines="not_written" not in set(result.findings.kind), structure=True)
        return net

    def sure(self, result):
        """The sure proposals that are right, and those that are wrong."""
        right, wrong = [], []
        for row in result.proposals[result.proposals.status == "sure"].itertuples():
            wanted = self.expected.get((row.kind, row.element), ())
            (right if wanted in (None, row.proposed) else wrong).append(row)
        return right, wrong

    def accusations(self, result):
        kinds = ACCUSATIONS - ({"wrong_phase"} if (self.named != self.ports.phase).any() else set())
        return result.findings.message[result.findings.kind.isin(kinds)].tolist()


@cache
def feeder(n_homes, n_three_phase, seed):
    """With taps, and a ring that is open at a link box. Every main cable has a switch."""
    net = nets.unbalanced_feeder(
        n_homes, seed, n_three_phase=n_three_phase, n_feeders=max(1, n_homes // HOMES_A_FEEDER)
    )
    net.line[["c_nf_per_km", "c0_nf_per_km"]] = 0.0
    net.asymmetric_load[POWERS] = 0.003 * (net.asymmetric_load[POWERS] > 0)
    taps = {
        "tap_side": "hv",
        "tap_changer_type": "Ratio",
        "tap_step_percent": 2.5,
        "tap_min": -2,
        "tap_max": 2,
    }
    for column, value in (taps | {"tap_neutral": 0.0, "tap_pos": 0.0}).items():
        net.trafo[column] = value
    mains = net.line[:n_homes]
    hops = dict(nx.all_pairs_shortest_path_length(nx.Graph(zip(mains.from_bus, mains.to_bus, strict=True))))
    ends = max(((a, b) for a in mains.to_bus for b in mains.to_bus), key=lambda pair: hops[pair[0]][pair[1]])
    link = len(net.line)
    net.line.loc[link] = net.line.loc[0]
    net.line.loc[link, ["from_bus", "to_bus"]] = ends
    pp.create_switches(net, [*mains.to_bus, ends[1]], [*mains.index, link], "l", [True] * n_homes + [False])
    return net


def new_world(grid, seed):
    """On a net, or on one of `GRIDS`. Its record has wrong impedances, and nothing else."""
    true_net = copy.deepcopy(feeder(*GRIDS[grid], seed) if isinstance(grid, str) else grid)
    record, ports = nets.with_wrong_impedances(true_net, "sequence", seed=seed), minutes.ports_of(true_net)
    return World(np.random.default_rng(seed), true_net, record, ports, ports.phase.copy())


def scenario(grid, metering="means", fault=None, *, days=7, seed=0):
    """`fault` changes a new world, as those in `spoiling` do."""
    world = new_world(grid, seed)
    if fault:
        fault(world)
    return metered(world, METERINGS[metering], days)


def metered(world, metering, days):
    """The last day is kept for `error_v`."""
    rng, net, (home, phase) = world.rng, world.true_net, world.ports
    drawn_va = minutes.household_va(rng, days + 1, world.ports)
    supply_pu = 1.02 + 0.005 * minutes.drift(rng, len(drawn_va), 150)
    v, busbar_v = minutes.solve(net, net.asymmetric_load.bus.to_numpy()[home], phase, drawn_va, supply_pu)
    n_homes, is_single = home.max() + 1, np.bincount(home)[home] == 1
    is_read = (rng.permutation(n_homes) < metering.metered * n_homes)[home]
    hidden = rng.integers(-metering.jitter_minutes, metering.jitter_minutes + 1, n_homes)[home]
    shown = rng.integers(metering.v_minutes, size=n_homes)[home] * metering.own_windows
    names = np.where(is_single & metering.unknown_phase, "?", LETTERS[world.named])

    def rows(kind, place, series, ports=slice(None), phases=LETTERS, hidden=0, shown=0):
        interval = metering.v_minutes if kind == "v" else metering.p_minutes
        width = 1 if kind.replace("q", "p") in metering.samples else interval
        stamps = np.arange(interval, days * DAY, interval)[:, None] + shown + np.zeros(series.shape[1], int)
        value = np.mean([np.take_along_axis(series, stamps + hidden + k, 0) for k in range(width)], axis=0)
        if kind == "v":
            value = value * rng.normal(1, 0.001, value.shape[1]) + rng.normal(0, 0.04, value.shape)
            value = np.round(value / metering.volt_step) * metering.volt_step / PHASE_V
        else:
            value = np.round(value * rng.normal(1, 0.003, value.shape[1])) / 1e6
        by_port = {"element": np.broadcast_to(place[1], series.shape[1]), "phase": phases}
        return pd.DataFrame(
            {
                "time": START + pd.to_timedelta(stamps[:, ports].ravel(), "min"),
                "measurement_type": kind,
                "element_type": place[0],
                **{name: np.tile(column[ports], len(stamps)) for name, column in by_port.items()},
                "side": "lv" if place[0] == "trafo" else None,
                "value": value[:, ports].ravel(),
            }
        )

    homes, own = ("asymmetric_load", home), hidden * ("p" in metering.samples)
    tables = [
        rows("v", homes, np.abs(v), is_read, names, hidden, shown),
        rows("v", ("bus", net.trafo.lv_bus[0]), np.abs(busbar_v)),
        rows("v", ("bus", net.trafo.hv_bus[0]), PHASE_V * np.outer(supply_pu, np.ones(3))),
    ]
    power_va = drawn_va
    if metering.totals:
        power_va, names = drawn_va @ (home[:, None] == home), np.where(is_single, names, None)
        is_read = is_read & np.append(True, np.diff(home) > 0)
    for kind, part in (("p", np.real), ("q", np.imag))[: 1 + metering.has_q]:
        if metering.summed:
            tables.append(rows(kind, ("trafo", 0), part(-busbar_v * (drawn_va / v @ np.eye(3)[phase]))))
        else:
            tables.append(rows(kind, homes, part(power_va), is_read, names, own))
    return replace(world, table=pd.concat(tables, ignore_index=True), drawn_va=drawn_va)


def changing(before, after, share=0.5):
    """The readings of one world, and from that share of the period on those of another."""
    since = before.table.time.quantile(share).round("15min")
    parts = before.table[before.table.time < since], after.table[after.table.time >= since]
    return replace(after, table=pd.concat(parts, ignore_index=True)), since
