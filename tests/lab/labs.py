"""A small lab for the tests, and its truth by a load flow of the tests' own."""

import copy
import functools
import json
from contextlib import contextmanager
from dataclasses import replace

import pandapower as pp
import pytest

from lab_interface.bench.server import Bench
from lab_interface.campaign.campaign import Campaign
from lab_interface.campaign.recovery import recover
from lab_interface.devices.station import Station
from lab_interface.records.journal import Journal
from lab_interface.safety.hook import AlarmHook
from lab_interface.safety.signals import StopRequest
from lab_interface.safety.stand import Stand
from lab_interface.setup.config import Fault
from lab_interface.setup.lab import load_lab

TRUE_OHM = {"near": 0.36 + 0.18j, "far": 0.25 + 0.24j}
SMALL = {
    "format": 1,
    "net": {
        "vn_kv": 0.4,
        "supply": "supply",
        "lines": [
            {"name": "near", "from_bus": "supply", "to_bus": "A", "r_ohm": 0.3, "x_ohm": 0.2},
            {"name": "far", "from_bus": "A", "to_bus": "B", "r_ohm": 0.3, "x_ohm": 0.2},
        ],
    },
    "links": {
        "meters": {"type": "tcp", "host": "127.0.0.1", "port": 1, "timeout_s": 0.25},
        "drives": {"type": "tcp", "host": "127.0.0.1", "port": 2, "timeout_s": 0.25},
    },
    "meters": {
        "head": {"profile": "sicam-q100", "link": "meters", "unit": 1, "bus": "supply", "line": "near"},
        "mA": {"profile": "sicam-q100", "link": "meters", "unit": 2, "bus": "A"},
        "mB": {"profile": "sicam-q100", "link": "meters", "unit": 3, "bus": "B"},
    },
    "emulators": {
        "eA": {"profile": "generic-pq", "link": "drives", "unit": 1, "bus": "A", "rating_kva": 15},
        "eB": {"profile": "generic-pq", "link": "drives", "unit": 2, "bus": "B", "rating_kva": 15},
    },
    "limits": {"v_min_pu": 0.9, "v_max_pu": 1.1, "current_a": 32, "ramp_step_kva": 6},
    "plan": {
        "type": "grid",
        "p_kw": {"min": -3, "max": 3, "step": 6},
        "q_kvar": {"min": -2, "max": 2, "step": 4},
    },
    "timing": {"window_s": 6, "silent_s": 8, "watchdog_s": 16, "settle_timeout_s": 12},
    "simulation": {
        "lines": {name: {"r_ohm": z.real, "x_ohm": z.imag} for name, z in TRUE_OHM.items()},
        "noise_percent": 0.01,
        "accuracy_class": 0,
        "supply_drift_percent": 0,
        "lag_s": 0.4,
    },
}
SMALL_PLAN = [-3 - 2j, -3 + 2j, 3 + 2j, 3 - 2j]
FOUR_WIRE = {
    "net.lines": [line | {"r0_ohm": 1.0, "x0_ohm": 0.6} for line in SMALL["net"]["lines"]],
    "limits": {"v_min_pu": 0.8, "v_max_pu": 1.2, "current_a": 50, "ramp_step_kva": 6},
    "emulators.eA.phase": "b",
    "emulators.eB.profile": "generic-pq-phases",
}


def write_toml(path, data, changes=None):
    """`changes` maps dotted keys to new values; None removes a key."""
    data = copy.deepcopy(data)
    for key, value in (changes or {}).items():
        *parents, last = key.split(".")
        table = functools.reduce(lambda table, name: table.setdefault(name, {}), parents, data)
        table[last] = copy.deepcopy(value)
        if value is None:
            del table[last]
    path.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in data.items()), encoding="utf-8")
    return path


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def small_config(folder, changes=None):
    folder.mkdir(exist_ok=True)
    return write_toml(folder / "lab.toml", SMALL, changes)


def small_lab(folder, changes=None):
    return load_lab(small_config(folder, changes))


class Rehearsal:
    """A campaign on a bench that the test can reach into."""

    def __init__(self, campaign, bench, folder):
        self.campaign, self.bench, self.folder = campaign, bench, folder
        self.links, self.clock = dict(bench.links), bench.clock
        self.journal = None

    def run(self, after_point=None, probe=False):
        """`after_point` is called with the number of points on disk."""
        self.journal = journal = Journal(self.folder, {})
        add = journal.add
        journal.add = lambda point: (add(point), after_point and after_point(len(journal.points)))
        campaign = self.campaign if probe else replace(self.campaign, probes=[])
        with self.stand() as stand:
            recover(stand, journal)
            campaign.run(stand, journal, progress=False)

    @contextmanager
    def stand(self):
        lab = self.campaign.lab
        with StopRequest() as stop, AlarmHook(lab) as hook, Station(lab, self.links) as station:
            yield Stand(lab, station, self.clock, stop, hook)

    def fault(self, device, kind, after=0, count=None):
        """An `after_point` that injects a fault once two setpoints are done."""
        fault = Fault(device=device, kind=kind, after=after, count=count)
        return lambda done: done == 2 and self.bench.faults.inject(fault)

    def held_kva(self):
        return {name: sum(emulator.kva()) for name, emulator in self.bench.emulators.items()}

    def assert_at_zero(self):
        assert max(map(abs, self.held_kva().values())) < 0.002

    def assert_right(self, count=4):
        assert_right(Journal(self.folder, {}).points, count)


@contextmanager
def rehearsal(campaign, folder, bench_campaign=None):
    """The bench follows `bench_campaign`, if the campaign's config is to be wrong about it."""
    truth = bench_campaign or campaign
    with Bench(truth.lab, truth.network) as bench:
        yield Rehearsal(campaign, bench, folder)


def reconfigured(campaign, folder, changes):
    """Without solving the plan again, for changes that leave the net and the plan alone."""
    return replace(campaign, lab=small_lab(folder, changes))


def small_campaign(folder, changes=None):
    return Campaign.checked(small_lab(folder, changes))


@functools.cache
def true_volts(kva):
    net = copy.deepcopy(_true_net())
    net.load[["p_mw", "q_mvar"]] = kva.real / 1e3, kva.imag / 1e3
    pp.runpp(net, numba=False)
    return dict(zip(["head", "mA", "mB"], net.res_bus.vm_pu * 400 / 3**0.5, strict=True))


@functools.cache
def _true_net():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0)
    for k, z in enumerate(TRUE_OHM.values()):
        pp.create_line_from_parameters(net, k, k + 1, 1.0, z.real, z.imag, 0.0, 1.0)
        pp.create_load(net, k + 1, 0.0)
    return net


def assert_right(points, count, plan=SMALL_PLAN):
    """None is lost or doubled, and one sample from a neighbouring setpoint or meter would show."""
    assert [tuple(point.kva()) for point in points] == [(kva, kva) for kva in plan[:count]]
    for point, kva in zip(points, plan, strict=False):
        for meter, volts in true_volts(kva).items():
            assert point.readings[meter]["v"].value == pytest.approx(volts, abs=0.05)
            assert point.readings[meter]["v"].samples == 6
        for meter in ("mA", "mB"):
            assert point.readings[meter]["p"].value == pytest.approx(1e3 * kva.real, abs=6)
            assert point.readings[meter]["q"].value == pytest.approx(1e3 * kva.imag, abs=6)
