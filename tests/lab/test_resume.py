"""A resume trusts nothing that the last run left behind."""

import pytest

from lab_interface import LabError, NotAtZeroError, run_campaign
from lab_interface.bench.server import Bench
from lab_interface.cli import main
from lab_interface.devices.station import Station
from lab_interface.records.folder import claimed
from lab_interface.records.journal import Journal
from lab_interface.setup.config import Fault
from lab_interface.setup.lab import load_lab
from tests.lab.labs import assert_right, reconfigured, rehearsal, small_config, write_toml
from tests.lab.test_commands import on_free_ports, points_in
from tests.lab.test_devices import DRIVE


def leave_killed(live):
    Journal(live.folder, {}).begin()
    with Station(live.campaign.lab, live.links) as station:
        station.emulators["eA"].write([3 + 2j])


def test_after_a_kill_another_device_is_never_written_to(campaign, tmp_path):
    for marker in (7, 8):
        write_toml(
            tmp_path / f"{marker}.toml", DRIVE, {"registers.marker": {"address": 9}, "marker_value": marker}
        )
    truth, wrong = (reconfigured(campaign, tmp_path, {"emulators.eB.profile": f"{n}.toml"}) for n in (7, 8))
    with rehearsal(wrong, tmp_path, truth) as live:
        leave_killed(live)
        written = []
        live.bench.emulators["eB"].write = written.append
        with pytest.raises(NotAtZeroError, match=r"(?s)DANGER: eB NOT.*marker reads 7, not 8"):
            live.run()
        assert not written
        live.assert_at_zero()


def test_after_a_kill_the_devices_are_inspected_once_at_zero(campaign, tmp_path):
    wrong = reconfigured(campaign, tmp_path, {"meters.head.word_order": "little"})
    with rehearsal(wrong, tmp_path, campaign) as live:
        leave_killed(live)
        with pytest.raises(LabError, match=r'only zero was written:\n  - head: .*word_order = "big"'):
            live.run()
        live.assert_at_zero()


def test_after_a_kill_a_missing_watchdog_is_still_warned_of(campaign, tmp_path, caplog):
    write_toml(tmp_path / "drive.toml", DRIVE)
    with rehearsal(
        reconfigured(campaign, tmp_path, {"emulators.eB.profile": "drive.toml"}), tmp_path
    ) as live:
        leave_killed(live)
        live.run()
        live.assert_right()
    assert "Emulator eB has no watchdog" in caplog.text


def jam_at(live, points):
    def jam(done):
        if done == points:
            live.bench.emulators["eB"].kva = lambda: [-3 + 2j]

    return jam


@pytest.mark.parametrize("points", [2, 4])
def test_a_jammed_emulator_is_not_taken_for_the_idle_level(live, points):
    with pytest.raises(NotAtZeroError):
        live.run(jam_at(live, points))
    with pytest.raises(NotAtZeroError, match=r"(?s)DANGER: eB NOT.*mB still shows -3 kW, 2 kvar"):
        live.run()
    assert not Journal(live.folder, {}).left_at_zero
    del live.bench.emulators["eB"].kva
    live.run()
    live.assert_at_zero()
    live.assert_right()


def test_a_failed_meter_does_not_end_an_alarm(live):
    with pytest.raises(NotAtZeroError):
        live.run(jam_at(live, 2))
    live.bench.faults.inject(Fault(device="mB", kind="exception"))
    with pytest.raises(NotAtZeroError, match="meter mB gives no fresh, settled reading to confirm it"):
        live.run()


def test_a_meter_that_may_repeat_is_heard_when_it_does(campaign, tmp_path):
    with rehearsal(reconfigured(campaign, tmp_path, {"meters.mB.may_repeat": True}), tmp_path) as live:
        faults = [jam_at(live, 2), live.fault("mB", "stuck")]
        with pytest.raises(NotAtZeroError, match="mB still shows -3 kW"):
            live.run(lambda done: [fault(done) for fault in faults])


def test_a_journal_without_an_idle_level_explains_no_power(live):
    leave_killed(live)
    jam_at(live, 0)(0)
    with pytest.raises(NotAtZeroError, match="mB still shows -3 kW"):
        live.run()


def test_another_load_may_stay_or_go_but_must_be_declared_if_it_grows(live, tmp_path, caplog):
    emulator = live.bench.emulators["eB"]
    own = emulator.kva

    def run_one_point_beside(other_kva):
        emulator.kva = lambda: [own()[0] + other_kva]
        with pytest.raises(ZeroDivisionError):
            live.run(lambda done: 1 / 0)

    for other_kva in (1, 1, 0):
        run_one_point_beside(other_kva)
    assert caplog.text.count("meter mB shows 1 kW, 0 kvar. This is taken for another load") == 2
    with pytest.raises(NotAtZeroError, match=r"set meters\.mB\.other_load_kva = 1\.5 and resume"):
        run_one_point_beside(1.45)
    live.campaign = reconfigured(live.campaign, tmp_path, {"meters.mB.other_load_kva": 1.5})
    with pytest.raises(NotAtZeroError):
        run_one_point_beside(2)
    run_one_point_beside(1.45)
    assert len(live.journal.points) == 4


def test_a_trips_advice_can_be_followed(tmp_path):
    stuck = {"simulation.faults": [{"device": "head", "kind": "stuck", "after": 130}]}
    options = {"out": tmp_path / "run", "simulate": True, "progress": False}
    with pytest.raises(LabError, match="set may_repeat = true"):
        run_campaign(small_config(tmp_path, stuck), **options)
    assert 0 < len(points_in(tmp_path / "run")) < 4
    advised = {"meters.head.may_repeat": True, "timing.settle_s": 5, "links.meters.port": 3}
    run_campaign(small_config(tmp_path, advised), resume=True, **options)
    assert_right(points_in(tmp_path / "run"), 4)


def test_a_mistake_that_the_test_step_found_can_be_mended_in_the_same_folder(campaign, tmp_path):
    config = on_free_ports(tmp_path, {})
    right = config.read_text()
    with Bench(load_lab(config), campaign.network, at_own_ports=True):
        config.write_text(right.replace('"unit" = 3', '"unit" = 3, "p_sign" = -1'))
        with pytest.raises(LabError, match=r"Reverse meters\.mB\.p_sign"):
            run_campaign(config, tmp_path / "run", progress=False)
        config.write_text(right)
        for _ in range(2):
            run_campaign(config, tmp_path / "run", resume=True, progress=False)
    assert_right(points_in(tmp_path / "run"), 4)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("lab.toml", '"unit" = 3', '"unit" = 3, "p_sign" = -1', "meters.mB.p_sign: was not set"),
        ("lab.toml", '"window_s"', '"windows_s"', "there is no such key"),
        ("run/journal.jsonl", '"event": "run"', "oops", "line 1, is damaged"),
    ],
)
def test_a_refused_resume_says_that_the_emulators_may_be_live(
    campaign, tmp_path, capsys, name, old, new, cause
):
    config, out = on_free_ports(tmp_path, {}), tmp_path / "run"
    lab, resume = load_lab(config), ["run", str(config), "--out", str(out), "--resume"]
    with Bench(lab, campaign.network, at_own_ports=True) as bench:
        out.mkdir()
        Journal(out, lab.fingerprint() | {"bench": "simulated"}).begin()
        with Station(lab, bench.links) as station:
            station.emulators["eB"].write([3 + 2j])
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
        assert main(resume) == 3
        printed = capsys.readouterr().err
        assert cause in printed and "MAY STILL BE LIVE" in printed
        assert bench.emulators["eB"].kva() == [3 + 2j]
        with (out / "journal.jsonl").open("a") as journal:
            journal.write('{"event": "stop", "at_zero": true}\n')
        assert main(resume) == 1


def test_a_resume_zeroes_even_if_its_plan_is_then_refused(campaign, tmp_path, capsys):
    config, out = on_free_ports(tmp_path, {"limits.current_a": 3}), tmp_path / "run"
    lab = load_lab(config)
    with Bench(lab, campaign.network, at_own_ports=True) as bench:
        out.mkdir()
        Journal(out, lab.fingerprint() | {"bench": "simulated"}).begin()
        with Station(lab, bench.links) as station:
            station.emulators["eB"].write([3 + 2j])
        assert main(["run", str(config), "--out", str(out), "--resume"]) == 1
        assert "goes beyond the limits" in capsys.readouterr().err
        assert bench.emulators["eB"].kva() == [0]


@pytest.mark.parametrize(("bench", "error"), [("hardware", NotAtZeroError), ("simulated", LabError)])
def test_a_killed_rehearsal_or_a_run_that_goes_on_raises_no_alarm(tmp_path, bench, error):
    config = small_config(tmp_path)
    Journal(tmp_path, {"bench": bench}).begin()
    with claimed(tmp_path, resume=True), pytest.raises(LabError, match="already holds a run"):
        run_campaign(config, tmp_path, simulate=True)
    with pytest.raises(error):
        run_campaign(config, tmp_path, simulate=True)
