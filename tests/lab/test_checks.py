"""What is found before a run: by load flow, by reading, and by a small step."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from lab_interface import LabError
from lab_interface.campaign.inspection import inspect_devices
from lab_interface.campaign.wiring import probe_steps
from lab_interface.clock import SkippingClock
from lab_interface.devices.meter import Meter
from lab_interface.devices.station import Station
from lab_interface.errors import ConfigError
from lab_interface.plans.limits import violation
from tests.lab.labs import reconfigured, rehearsal, small_campaign, small_lab, write_toml
from tests.lab.servers import floats, raw_unit
from tests.lab.test_devices import DRIVE


@pytest.mark.parametrize(
    ("kva", "message"),
    [
        ([0, 12 + 12j], "17 kVA, above emulators.eB.rating_kva = 15"),
        ([12 + 9j, 12 + 9j], "pu at bus B, beyond limits.v_min_pu = 0.9"),
        ([-8 + 12j, -8 + 12j], "A in line near, above limits.current_a = 32"),
    ],
)
def test_a_setpoint_beyond_a_rating_or_limit_is_named(campaign, kva, message):
    assert message in violation(campaign.model, campaign.lab.zero() + kva)


def test_the_upper_voltage_limit_refuses_a_plan(tmp_path):
    with pytest.raises(
        ConfigError, match=r"all at -3 kW, -2 kvar: 1\.024 pu at bus B, beyond limits\.v_max_pu"
    ):
        small_campaign(tmp_path, {"limits.v_max_pu": 1.02})


def test_the_whole_plan_is_refused_for_one_setpoint(tmp_path):
    write_toml(tmp_path / "drive.toml", DRIVE, {"registers.p.gain": 0.1})
    (tmp_path / "plan.csv").write_text("eA.p_kw,eB.p_kw\n1,1\n4,0\n0,900\n2,2\n")
    changes = {"emulators.eA.profile": "drive.toml", "emulators.eB.rating_kva": 1000}
    with pytest.raises(ConfigError) as caught:
        small_campaign(tmp_path, changes | {"plan": {"type": "list", "file": "plan.csv"}})
    _, too_wide, too_heavy = str(caught.value).splitlines()
    assert "4000 does not fit the int16" in too_wide
    assert "eB at 900 kW, 0 kvar: the load flow has no solution" in too_heavy


@pytest.mark.parametrize(
    ("gain", "watchdog_s", "message"),
    [
        (60, 30, "steps of 60 s, so 30 s would become 0 s"),
        (60, 100, "100 s would become 120 s"),
        (0.001, 90, "90 s is beyond the range of its uint16"),
        (60, 120, None),
        (0.128, 30, None),
    ],
)
def test_a_time_that_the_watchdog_cannot_hold_is_refused(tmp_path, gain, watchdog_s, message):
    watchdog = {"address": 10, "type": "uint16", "gain": gain}
    write_toml(tmp_path / "drive.toml", DRIVE, {"registers.watchdog": watchdog})
    with (
        pytest.raises(ConfigError, match=f"watchdog of emulator eB: .*{message}")
        if message
        else nullcontext()
    ):
        small_lab(tmp_path, {"emulators.eB.profile": "drive.toml", "timing.watchdog_s": watchdog_s})


def test_the_test_step_goes_no_way_that_the_plan_does_not(campaign):
    planned = [campaign.lab.zero() + kva for kva in ([-3, 0.5j], [0, 0])]
    assert [tuple(step) for step in probe_steps(campaign.lab, planned)] == [(-1, 0), (0, 0.5j)]


NOISY = {"simulation.noise_percent": 0.1, "simulation.accuracy_class": 0.5}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({}, None),
        ({"meters.mB.p_sign": -1}, "Reverse meters.mB.p_sign"),
        ({"meters.head.q_sign": -1}, "Reverse meters.head.q_sign"),
        ({"emulators.eA.q_sign": -1}, "Reverse emulators.eA.q_sign"),
        (
            {f"{key}.p_sign": -1 for key in ("emulators.eA", "meters.mA", "meters.head")},
            "emulators.eA.p_sign",
        ),
        ({"meters.mA.unit": 3, "meters.mB.unit": 2}, "meters mA and mB are swapped"),
    ],
)
def test_a_small_step_finds_wiring_mistakes(campaign, tmp_path, mistake, message):
    truth, wrong = (reconfigured(campaign, tmp_path, NOISY | changes) for changes in ({}, mistake))
    with rehearsal(wrong, tmp_path, truth) as live:
        with pytest.raises(LabError, match=message) if message else nullcontext():
            live.run(probe=True)
        live.assert_at_zero()
        assert len(live.journal.points) == (0 if message else 4)


@pytest.mark.parametrize(
    ("gain", "message"),
    [
        (1.1, "meter mA shows 2 kW, 0 kvar instead of 1 kW"),
        (0.12, "Tripped: meter mA shows .* above the rating"),
    ],
)
def test_a_small_step_finds_a_wrong_gain(campaign, tmp_path, gain, message):
    write_toml(tmp_path / "true.toml", DRIVE)
    write_toml(tmp_path / "wrong.toml", DRIVE, {"registers.p.gain": gain})
    truth, wrong = (
        reconfigured(campaign, tmp_path, {"emulators.eA.profile": f"{name}.toml"})
        for name in ("true", "wrong")
    )
    with rehearsal(wrong, tmp_path, truth) as live:
        with pytest.raises(LabError, match=message):
            live.run(probe=True)
        live.assert_at_zero()


def test_a_run_writes_nothing_if_a_device_is_not_ready(campaign, tmp_path):
    wrong = reconfigured(campaign, tmp_path, {"meters.mA.word_order": "little"})
    with rehearsal(wrong, tmp_path, campaign) as live:
        with pytest.raises(LabError, match=r'nothing was written:\n  - mA: .*word_order = "big"'):
            live.run()
        assert not any(live.bench.emulators["eA"].words.values())  # not even its watchdog
    assert not live.journal.path.exists()


def test_an_emulator_read_in_the_wrong_word_order_is_found_if_it_holds_anything(live, tmp_path):
    lab = small_lab(tmp_path, {"emulators.eA.word_order": "little"})
    with Station(lab, live.links) as station:
        station.emulators["eA"].unit.write({0: 0, 1: 100})
        verdicts = inspect_devices(lab, live.campaign.network, station, live.bench.clock)
    assert [(v.device, "far above its rating" in v.text) for v in verdicts if not v.is_ok] == [("eA", True)]


def q100_words(current_a=4.6):
    """A loaded SICAM Q100 whose neighbouring registers can be read too."""
    v, p, q = [230.1, 231.3, 229.7], [1001.3, 987.6, 1010.9], [201.7, 190.2, 210.4]
    table = [*v, 0.3, *[current_a] * 3, 0.1, 399.1, 400.2, 398.7, sum(v) / 3, 4.6, *p, sum(p), *q, sum(q)]
    values = dict(zip(range(200, 242, 2), table, strict=True)) | {274: 50.01}
    return dict.fromkeys(range(190, 290), 0) | floats(values)


def verdict_on(words, campaign, tmp_path, changes):
    lab = small_lab(tmp_path, {f"meters.mA.{key}": value for key, value in changes.items()})
    with raw_unit(words) as (unit, requests):
        station = SimpleNamespace(meters={"mA": Meter(unit, lab.profiles["mA"])}, emulators={})
        (verdict,) = inspect_devices(lab, campaign.network, station, SkippingClock())
    assert {function for function, *_ in requests} <= {3, 4}
    return verdict


@pytest.mark.parametrize(
    ("mistake", "symptom"),
    [
        ({"word_order": "little"}, "v_a reads"),
        ({"address_offset": 1}, "v_a reads"),
        ({"address_offset": 40001}, "exception 2"),
        ({"address_offset": -1, "word_order": "little"}, "look right"),
    ],
)
def test_reading_finds_a_wrong_address_or_word_order_and_its_cure(campaign, tmp_path, mistake, symptom):
    verdict = verdict_on(q100_words(), campaign, tmp_path, mistake)
    assert not verdict.is_ok
    assert symptom in verdict.text
    assert 'address_offset = 0 and word_order = "big"' in verdict.text


def test_reading_accepts_a_right_meter_and_refuses_power_without_current(campaign, tmp_path):
    assert verdict_on(q100_words(), campaign, tmp_path, {}).text == "230.1 / 231.3 / 229.7 V, 3 kW, 0.6 kvar."
    assert "1021 VA, but 230.1 V and 0.46 A" in verdict_on(q100_words(0.46), campaign, tmp_path, {}).text
