"""The simulated bench has the flaws that it claims."""

import math

import numpy as np
import pytest

from lab_interface import LabError
from lab_interface.bench.remote_clock import RemoteClock
from lab_interface.bench.server import Bench
from lab_interface.devices.station import Station
from lab_interface.errors import ConfigError
from lab_interface.setup.loadflow import LoadFlow
from tests.lab.labs import FOUR_WIRE, reconfigured, rehearsal, small_campaign, small_lab, true_volts
from tests.lab.servers import free_ports, raw_unit


def test_meters_have_noise_and_fixed_errors(campaign, tmp_path):
    flawed = reconfigured(campaign, tmp_path, {"simulation": None})
    with rehearsal(flawed, tmp_path) as live, Station(flawed.lab, live.links) as station:
        samples = [[meter.read().values for meter in station.meters.values()] for _ in range(60)]
    v_pu = np.array([[s[f"v_{phase}"] for s in row for phase in "abc"] for row in samples]) / (400 / 3**0.5)
    assert v_pu.std(axis=0).mean() == pytest.approx(0.001, rel=0.1)
    assert 0.0008 < np.sqrt(np.mean((v_pu.mean(axis=0) - 1) ** 2)) < 0.003


def test_current_transformers_have_a_ratio_and_an_angle_error_within_their_class(campaign, tmp_path):
    flawed = reconfigured(campaign, tmp_path, {"simulation.ct_class": 1, "simulation.noise_percent": 0})
    with rehearsal(flawed, tmp_path) as live, Station(flawed.lab, live.links) as station:
        for emulator in station.emulators.values():
            emulator.write([9 + 0j])
        live.bench.clock.sleep(10)
        samples = [station.meters[name].read().values for name in ("mA", "mB")]
    errors = np.log([complex(sample["p"], sample["q"]) / 9000 for sample in samples])
    assert 5e-4 < np.abs(errors.real).max() < 0.01
    assert 5e-4 < np.abs(errors.imag).max() < 0.018


def test_power_follows_with_a_lag_and_the_watchdog_takes_it_away(campaign, tmp_path):
    slow = reconfigured(campaign, tmp_path, {"simulation.lag_s": 100, "timing.watchdog_s": 2000})
    with rehearsal(slow, tmp_path) as live, Station(slow.lab, live.links) as station:
        for emulator in station.emulators.values():
            emulator.feed_watchdog()
            emulator.write([3 + 2j])
        seen = []
        for seconds in (100, 1800, 200):
            live.bench.clock.sleep(seconds)
            seen.append(station.meters["mB"].read().with_totals().values)
        assert station.emulators["eA"].read_back() == [0]
    assert [values["p"] / 3000 for values in seen] == pytest.approx([1 - 1 / math.e, 1, 1 / math.e], abs=0.01)
    assert seen[1]["v"] == pytest.approx(true_volts(3 + 2j)["mB"], abs=0.05)


def test_only_a_simulated_bench_lets_waits_be_skipped(campaign, tmp_path):
    ports = dict(zip(["links.meters.port", "links.drives.port"], free_ports(2), strict=True))
    lab = small_lab(tmp_path, ports)
    with Bench(lab, campaign.network, at_own_ports=True) as bench:
        clock = RemoteClock.find(lab.config)
        clock.sleep(3600)
        clock.close()
        assert bench.clock.skipped_s == 3600
        with pytest.raises(LabError, match="Is another bench running"):
            Bench(lab, campaign.network, at_own_ports=True).__enter__()
    with raw_unit(dict.fromkeys(range(20), 1), unit_id=247) as (unit, requests):
        assert (
            RemoteClock.find(small_lab(tmp_path, {"links.meters.port": unit.link.config.port}).config) is None
        )
    assert requests == [(3, 0, 12)]


def test_it_never_takes_the_place_of_a_real_link(campaign, tmp_path):
    lab = small_lab(tmp_path, {"links.meters": {"type": "serial", "port": str(tmp_path / "no port")}})
    with pytest.raises(ConfigError, match="--simulate"):
        Bench(lab, campaign.network, at_own_ports=True)
    with Bench(lab, campaign.network) as bench:
        assert (bench.links["meters"].type, bench.links["meters"].host) == ("rtu-over-tcp", "127.0.0.1")


def test_an_idle_phase_carries_nothing_after_a_setpoint_of_the_same_size(tmp_path):
    campaign = small_campaign(tmp_path, FOUR_WIRE)
    model = LoadFlow(campaign.lab, campaign.network)
    for kva in (3 + 2j, 3 - 2j):
        at_head = model.solve(np.array([0, kva, 0, 0])).meter_kva[0]
        assert abs(at_head[0]) > 3.6
        assert np.abs(at_head[1:]).max() < 1e-3
