"""Whatever goes wrong, the emulators end at zero, and no reading is wrong or lost."""

import signal
import sys
from itertools import pairwise

import pytest

from lab_interface import LabError, NotAtZeroError
from lab_interface.devices.link import Link, Unit
from lab_interface.devices.meter import Sample
from lab_interface.devices.station import Station
from lab_interface.errors import DeviceError, Interrupted
from lab_interface.records.journal import Journal
from lab_interface.records.table import gap_table, standard_table
from lab_interface.records.windows import window_means
from lab_interface.setup.config import Fault
from lab_interface.setup.links import SerialLink
from tests.lab.labs import reconfigured, rehearsal, small_campaign, write_toml
from tests.lab.servers import serial_line_to
from tests.lab.test_devices import DRIVE

RTU = {"links.meters.type": "rtu-over-tcp", "links.drives.type": "rtu-over-tcp"}
IN_THE_WINDOW = 8  # a meter's requests from the end of one setpoint
needs_a_pty = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")


@pytest.mark.parametrize(
    ("kind", "changes"), [("drop", {}), ("late", {}), ("late", RTU), ("short", RTU), ("exception", {})]
)
def test_passing_link_faults_cost_nothing(campaign, tmp_path, changes, kind):
    with rehearsal(reconfigured(campaign, tmp_path, changes), tmp_path) as live:
        faults = [live.fault("mA", kind, IN_THE_WINDOW, 1), live.fault("eB", kind, 1, 1)]
        live.run(lambda done: [fault(done) for fault in faults])
        live.assert_at_zero()
        live.assert_right()


@pytest.mark.parametrize(("device", "kind"), [("mB", "stuck"), ("eA", "ignore_writes")])
def test_passing_device_faults_cost_nothing(live, device, kind):
    live.run(live.fault(device, kind, count=4))
    live.assert_at_zero()
    live.assert_right()


@pytest.mark.parametrize(
    ("kind", "message"),
    [("drop", "does not answer"), ("short", "sent 75 of 76"), ("exception", "busy"), ("stuck", "is stuck")],
)
def test_a_failed_meter_trips(live, kind, message):
    with pytest.raises(LabError, match=f"Tripped: meter mB has failed.*{message}"):
        live.run(live.fault("mB", kind, IN_THE_WINDOW))
    live.assert_at_zero()
    live.assert_right(2)


def test_a_silent_meter_trips_and_the_run_can_be_resumed(campaign, tmp_path):
    with rehearsal(reconfigured(campaign, tmp_path, {"timing.silent_s": 2}), tmp_path) as live:
        with pytest.raises(LabError, match="meter mA has failed"):
            live.run(live.fault("mA", "silent", IN_THE_WINDOW, 4))
        live.assert_at_zero()
        live.run()
        live.assert_right()


def test_an_emulator_that_ignores_writes_trips_and_its_watchdog_is_waited_for(live):
    with pytest.raises(LabError, match=r"emulator eA has failed.*holds -3 kW, 2 kvar instead of 3 kW"):
        live.run(live.fault("eA", "ignore_writes"))
    live.assert_at_zero()
    live.assert_right(2)


def test_an_emulator_that_never_took_a_write_is_found_by_the_test_step(live):
    live.bench.emulators["eA"].words[10] = 16  # or its watchdog would give it away first
    live.bench.faults.inject(Fault(device="eA", kind="ignore_writes"))
    with pytest.raises(LabError, match="ignores writes: it holds 0 kW"):
        live.run(probe=True)
    live.assert_at_zero()
    live.assert_right(0)


@pytest.mark.parametrize(
    ("profile", "address", "kept_s"),
    [("generic-pq", 10, 0), ("generic-pq", 10, 5), ("generic-pq", 10, 600), ("sunspec-704", 40116, 0)],
)
def test_a_watchdog_that_does_not_take_its_time_trips_before_any_power(
    campaign, tmp_path, profile, address, kept_s
):
    with rehearsal(reconfigured(campaign, tmp_path, {"emulators.eB.profile": profile}), tmp_path) as live:
        emulator = live.bench.emulators["eB"]
        write = emulator.write
        emulator.write = lambda words: write(words | {address: kept_s} if address in words else words)
        with pytest.raises(LabError, match=f"emulator eB .* watchdog reads back {kept_s} s instead of 16 s"):
            live.run()
        live.assert_at_zero()
        live.assert_right(0)


def test_an_unreachable_emulator_is_named_and_spares_no_other(live):
    with pytest.raises(NotAtZeroError, match="DANGER: eA NOT CONFIRMED AT ZERO") as caught:
        live.run(live.fault("eA", "drop"))
    assert "eB" not in str(caught.value)
    assert "Tripped: emulator eA" in str(caught.value.__context__)
    assert not Journal(live.folder, {}).left_at_zero
    live.assert_at_zero()  # eA by its watchdog
    live.assert_right(2)


def test_a_register_at_zero_is_not_believed_against_the_meter(live):
    def jam(done):
        if done == 2:
            live.bench.emulators["eB"].kva = lambda: [-3 + 2j]

    with pytest.raises(NotAtZeroError, match="is set to zero, but meter mB still shows -3 kW") as caught:
        live.run(jam)
    assert "mB shows -3 kW, 2 kvar instead of 3 kW" in str(caught.value.__context__)
    live.assert_right(2)


def test_a_watchdog_that_ran_out_trips_rather_than_spoil_a_window(live):
    sleep, calls = live.bench.clock.sleep, iter(range(10**6))

    def stall_soon(done):
        live.bench.clock.sleep = lambda seconds: sleep(60 if next(calls) == 16 else seconds)

    with pytest.raises(LabError, match="has left its setpoint"):
        live.run(stall_soon)
    live.assert_at_zero()
    live.assert_right(1)


def test_a_disturbed_window_is_measured_again(live, caplog):
    emulator, calls = live.bench.emulators["eB"], iter(range(10**6))
    honest, meter = emulator.kva, live.bench._devices["mB"]
    read = meter.read

    def read_with_a_dip(block, fault):
        emulator.kva = (lambda: [0j]) if next(calls) == IN_THE_WINDOW else honest
        return read(block, fault)

    live.run(lambda done: setattr(meter, "read", read_with_a_dip))
    assert "Measuring this setpoint again" in caplog.text
    live.assert_right()


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"limits.v_min_pu": 0.98}, r"mB reads v_a = 22\d.\d V"),
        ({"limits.current_a": 10.5}, "head reads i_a"),
    ],
)
def test_a_measured_limit_trips(campaign, tmp_path, limit, message):
    with rehearsal(reconfigured(campaign, tmp_path, limit), tmp_path) as live:
        with pytest.raises(LabError, match=f"Tripped: meter {message}"):
            live.run()
        live.assert_at_zero()
        live.assert_right(2)


def test_an_exception_ends_at_zero(live):
    with pytest.raises(ZeroDivisionError):
        live.run(lambda done: 1 / (2 - done))
    live.assert_at_zero()
    live.assert_right(2)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_at_zero_however_often_it_comes(live, number):
    before, sleep = signal.getsignal(number), live.bench.clock.sleep

    def keep_signalling(done):
        live.bench.clock.sleep = lambda seconds: (signal.raise_signal(number), sleep(seconds))

    with pytest.raises(Interrupted, match=number.name):
        live.run(keep_signalling)
    assert signal.getsignal(number) is before
    live.assert_at_zero()
    live.assert_right(1)


def test_ramps_keep_to_their_step_and_the_watchdog_is_fed(campaign, tmp_path):
    changes = {"limits.ramp_step_kva": 2, "timing.watchdog_s": 4, "timing.silent_s": 2}
    with rehearsal(reconfigured(campaign, tmp_path, changes), tmp_path) as live:
        emulator, seen = live.bench.emulators["eA"], [0j]
        write = emulator.write
        emulator.write = lambda words: (write(words), seen.append(emulator.kva()[0]))[0]
        live.run()
        live.assert_right()
    assert 1.7 < max(abs(a - b) for a, b in pairwise(seen)) < 2.002
    assert seen[-1] == 0


def test_a_slow_bench_is_waited_for(campaign, tmp_path):
    slow = {"simulation.lag_s": 4, "timing.settle_timeout_s": 60}
    with rehearsal(reconfigured(campaign, tmp_path, slow), tmp_path) as live:
        live.run()
    for point in live.journal.points:
        assert point.readings["mB"]["p"].value == pytest.approx(1e3 * point.kva()[1].real, rel=0.015)


def test_coded_values_become_gaps_and_leave_the_table(live):
    live.run(live.fault("mB", "overflow", IN_THE_WINDOW, 1))
    points = live.journal.points
    assert [point.gaps.get("mB", {}).get("p") for point in points] == [None, None, "overflow", None]
    assert set(gap_table(points).quantity) == {"p", "p_a", "p_b", "p_c"}
    table = standard_table(live.campaign.lab, live.campaign.network, points)
    assert table.groupby("time").size().tolist() == [9, 9, 8, 9]
    assert table.value.notna().all()


def test_a_mean_comes_with_its_standard_error():
    samples = [Sample({"p": p}, {"f": "invalid"}) for p in (1, 2, 3, 6)]
    means, gaps = window_means([*samples, Sample({"f": 50}, {"p": "invalid"})])
    assert means == {"p": pytest.approx((3, (14 / 3) ** 0.5 / 2, 4))}
    assert gaps == {"f": "invalid"}


def test_drives_may_share_a_unit_and_have_an_offset_zero(tmp_path):
    write_toml(tmp_path / "drive.toml", DRIVE)
    drives = {f"emulators.{name}.profile": "drive.toml" for name in ("eA", "eB")}
    shared = {"emulators.eB.unit": 1, "emulators.eB.address_offset": 18}
    with rehearsal(small_campaign(tmp_path, drives | shared), tmp_path) as live:
        live.run()
        live.assert_right()
        assert live.bench.emulators["eB"].words == {1083: 0, 1080: 883}


@needs_a_pty
def test_a_campaign_over_serial_rtu_survives_a_late_reply(campaign, tmp_path):
    with (
        rehearsal(reconfigured(campaign, tmp_path, RTU), tmp_path) as live,
        serial_line_to(live.links["meters"]) as port,
    ):
        live.links["meters"] = SerialLink(
            type="serial", port=port, baudrate=115200, parity="N", timeout_s=0.25
        )
        live.run(live.fault("mB", "late", IN_THE_WINDOW, 1))
        live.assert_at_zero()
        live.assert_right()


@needs_a_pty
def test_a_late_rtu_reply_is_not_taken_for_the_next_answer(campaign, tmp_path):
    with (
        rehearsal(reconfigured(campaign, tmp_path, RTU), tmp_path) as live,
        serial_line_to(live.links["drives"]) as port,
    ):
        link = Link(SerialLink(type="serial", port=port, parity="N", timeout_s=0.25))
        unit = Unit(link, 1)
        unit.write({0: 0, 1: 111, 2: 0, 3: 222})
        live.bench.faults.inject(Fault(device="eA", kind="late", count=1))
        with pytest.raises(DeviceError, match="does not answer"):
            unit.read([range(2)])
        assert [unit.read([range(at, at + 2)])[at + 1] for at in (2, 0, 2)] == [222, 111, 222]
        link.close()


def test_a_killed_runs_emulators_are_brought_down_before_anything_else(live):
    Journal(live.folder, {}).begin()
    with Station(live.campaign.lab, live.links) as station:
        station.emulators["eB"].write([15 + 15j])  # far beyond the limits
    live.bench.clock.sleep(5)
    live.run()
    live.assert_at_zero()
    live.assert_right()
