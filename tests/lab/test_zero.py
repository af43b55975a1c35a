"""Zero is claimed only when it is true, judged from a bench that shares no code with the drivers."""

import json
import logging
import sys
import threading
import warnings
from itertools import groupby

import pytest

from lab_interface import LabError, NotAtZeroError
from lab_interface.records.journal import Journal
from tests.lab.labs import SMALL_PLAN, small_campaign
from tests.lab.outside.bench import NOMINAL_V
from tests.lab.outside.converters import ENABLE, TRIGGER, Converter
from tests.lab.outside.kinds import ENABLED, TRIGGERED

PLAN = [(kva, kva) for kva in SMALL_PLAN]


def after_two(action):
    return lambda done: done == 2 and action()


def changing(thing, **attributes):
    return lambda: vars(thing).update(attributes)


@pytest.mark.parametrize(
    "meter",
    [{}, {"renew_s": 2.5}, {"is_stuck": True}, {"is_broken": True}, {"has_invalid_power": True}],
    ids=str,
)
def test_a_frozen_power_stage_raises_the_alarm_whatever_its_meter_does(outside, campaign, meter):
    lab = outside()
    faults = [changing(lab.eB, is_frozen=True), changing(lab.bench.meters["mB"], **meter)]
    with pytest.raises(NotAtZeroError, match="DANGER: eB NOT CONFIRMED"):
        lab.run(campaign, lambda done: done == 4 and [fault() for fault in faults])
    assert lab.bench.live() == ["eB"]
    assert not Journal(lab.folder, {}).left_at_zero


def test_a_meter_that_stuck_at_rest_vouches_for_nothing(outside, campaign):
    lab = outside()
    meter, write = lab.bench.meters["mB"], lab.eB.write

    def freeze_unseen(address, words):
        write(address, words)
        if lab.eB.asked_va and not meter.is_stuck:
            lab.eB.va, lab.eB.is_frozen, meter.is_stuck = lab.eB.asked_va, True, True

    lab.eB.write = freeze_unseen
    with pytest.raises(NotAtZeroError, match="mB gives no fresh, settled reading"):
        lab.run(campaign)
    assert lab.bench.live() == ["eB"]


def test_a_frozen_stage_without_a_meter_of_its_own_is_seen_on_the_feeder(outside, tmp_path):
    lab = outside(keys={"meters.mB.power": False})
    with pytest.raises(NotAtZeroError, match="meter head still shows"):
        lab.run(
            small_campaign(tmp_path / "plan", {"meters.mB.power": False}),
            after_two(changing(lab.eB, is_frozen=True)),
        )


def test_a_stage_that_was_frozen_before_the_run_is_not_taken_for_another_load(outside, campaign):
    lab = outside()
    lab.eB.va, lab.eB.is_frozen = 3000 + 0j, True
    for _ in range(2):
        with pytest.raises(NotAtZeroError, match="mB still shows 3 kW"):
            lab.run(campaign)


def test_a_frozen_stage_is_not_hidden_by_another_load_that_cancels_it(outside, campaign):
    lab = outside()
    lab.bench.other_va["eB"] = 3000 - 2000j
    with pytest.raises(NotAtZeroError, match="DANGER: eB NOT"):
        lab.run(campaign, after_two(changing(lab.eB, is_frozen=True)))
    assert abs(lab.bench.flow()["mB"][1]) < 1


def test_with_every_meter_gone_zero_is_written_but_not_claimed(outside, campaign):
    lab = outside()
    with pytest.raises(NotAtZeroError, match="DANGER: eA, eB NOT"):
        lab.run(campaign, after_two(lab.bench.servers["meters"].stop))
    assert not lab.bench.live()


def test_a_slow_converter_is_waited_for_beyond_every_timeout(outside, campaign):
    lab = outside(Converter(va_per_s=80))  # 45 s down from a setpoint, and 75 s across
    lab.run(campaign)
    assert lab.eB.va == 0
    assert [point.readings["mB"]["p"].value for point in lab.journal.points] == pytest.approx(
        [1e3 * kva.real for kva in SMALL_PLAN], rel=0.01
    )


def test_a_lost_trigger_is_sent_again(outside, campaign):
    lab = outside(Converter(needs_trigger=True), TRIGGERED)
    write, lost = lab.eB.write, []

    def lose_the_first_trigger(address, words):
        return lost.append(address) if address == TRIGGER and not lost else write(address, words)

    with pytest.raises(ZeroDivisionError):
        lab.run(campaign, after_two(lambda: (changing(lab.eB, write=lose_the_first_trigger)(), 1 / 0)))
    assert lost and not lab.bench.live()


@pytest.mark.parametrize("way_out", ["trip", "error", "alarm"])
def test_on_stop_is_the_last_write_on_every_way_out(outside, campaign, way_out):
    lab = outside(Converter(needs_enable=True, needs_trigger=True), ENABLED | TRIGGERED)
    error, fault = {
        "trip": (LabError, changing(lab.bench, supply_v=1.15 * NOMINAL_V)),
        "error": (ZeroDivisionError, lambda: 1 / 0),
        "alarm": (NotAtZeroError, changing(lab.eB, is_frozen=True)),
    }[way_out]
    with pytest.raises(error):
        lab.run(campaign, after_two(fault))
    writes = [write for write, _ in groupby(lab.eB.writes)]
    assert writes[-3:] == [(0, (0, 0, 0, 0)), (TRIGGER, (1,)), (ENABLE, (0,))]


def test_an_on_stop_that_fails_is_reported(outside, campaign):
    lab = outside(profile={"on_stop": [{"address": 99, "value": 0}, {"address": ENABLE, "value": 0}]})
    with pytest.raises(LabError, match=r"(?s)at zero, but on_stop failed.*refused address 99"):
        lab.run(campaign)
    assert not lab.eB.is_enabled


@pytest.mark.parametrize("longest_watchdog_s", [16, 9])
def test_a_watchdog_outlasts_every_silence_that_is_borne(outside, campaign, caplog, longest_watchdog_s):
    """A silence that begins just before a feed, and goes on until the run trips."""
    lab = outside(Converter(longest_watchdog_s=longest_watchdog_s))
    write, expiries = lab.eB.write, []

    def fail_from_the_next_feed(address, words):
        lab.eB.function = lab.eB.base = 99
        write(address, words)

    def strike_in_a_window():
        feeds = iter([write, write, fail_from_the_next_feed])
        lab.eB.write = lambda address, words: next(feeds, write)(address, words)

    def note_the_zero(address, words, write=lab.eA.write):
        expiries.extend([lab.eB.expiries] * (address == 0 and not any(words)))
        write(address, words)

    lab.configure({"timing.window_s": 20})
    with pytest.raises(NotAtZeroError):
        lab.run(campaign, after_two(lambda: (strike_in_a_window(), changing(lab.eA, write=note_the_zero)())))
    assert expiries[0] == 0
    assert ("runs out after 9 s" in caplog.text) == (longest_watchdog_s == 9)


def test_a_watchdog_shorter_than_twice_the_silence_is_warned_of(outside, capsys):
    assert outside(keys={"timing.watchdog_s": 9}).command("check") == 0
    assert "warning The watchdog of emulator eA runs out after 9 s" in capsys.readouterr().out


def test_silent_meters_do_not_starve_a_watchdog(outside, campaign):
    lab = outside()

    def slow(read):
        return lambda *request: (lab.clock.sleep(6), read(*request))[1]

    def slow_down():
        for meter in lab.bench.meters.values():
            meter.read = slow(meter.read)

    lab.run(campaign, after_two(slow_down))
    assert lab.eA.expiries == lab.eB.expiries == 0


def test_a_log_handler_that_hangs_does_not_stall_the_guard(outside, campaign, monkeypatch):
    lab, release, held_up = outside(), threading.Event(), []
    handler = logging.Handler()
    handler.emit = lambda record: held_up.append(not release.wait(20))
    monkeypatch.setattr(logging.getLogger(), "handlers", [handler])
    lab.bench.other_va["eA"] = 1000  # which is warned of before any power
    lab.run(campaign, lambda done: done == 4 and release.set())
    assert held_up and not any(held_up)


def test_nor_does_a_warning_that_cannot_be_printed(outside, campaign):
    lab, release, held_up = outside(), threading.Event(), []
    sleep = lab.clock.sleep
    lab.clock.sleep = lambda seconds: (held_up or warnings.warn("a library's", stacklevel=1), sleep(seconds))
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda *_: (held_up.append(False), held_up.append(not release.wait(20)))
        lab.run(campaign, lambda done: done == 4 and release.set())
    assert held_up and not any(held_up)


def test_a_disk_that_hangs_does_not_stall_the_guard(outside, campaign):
    lab, zeroed = outside(), threading.Event()
    write = lab.eB.write

    def hang_and_raise_the_voltage():
        lab.eB.write = lambda address, words: (write(address, words), lab.eB.asked_va or zeroed.set())
        lab.bench.supply_v *= 1.15
        zeroed.wait(20)

    with pytest.raises(LabError, match="outside the limits"):
        lab.run(campaign, after_two(hang_and_raise_the_voltage))
    assert not lab.bench.live()


def test_a_full_disk_leaves_no_half_line_in_the_journal(outside, campaign, monkeypatch):
    lab, failures = outside(), iter([True])

    def fill_up_once(descriptor):
        if b'"index": 2' in lab.journal.path.read_bytes() and next(failures, False):
            with lab.journal.path.open("rb+") as journal:
                journal.truncate(journal.seek(-100, 2))
            raise OSError(28, "No space left on device")

    with pytest.raises(LabError, match="No space left"):
        lab.run(campaign, after_two(lambda: monkeypatch.setattr("os.fsync", fill_up_once)))
    lab.run(campaign)
    lab.assert_finished(PLAN)


TELL = "import json, os, sys; json.dump([sys.argv[1:], dict(os.environ)], open('told.json', 'w'))"


@pytest.mark.parametrize(("is_frozen", "event"), [(False, "tripped"), (True, "not_at_zero")])
def test_the_hook_is_told_what_happened_and_its_text_stays_text(outside, campaign, is_frozen, event):
    lab = outside(keys={"alarm.command": [sys.executable, "-c", TELL, "$HOME; `id`"]})
    faults = changing(lab.bench, supply_v=1.15 * NOMINAL_V), changing(lab.eB, is_frozen=is_frozen)
    with pytest.raises(NotAtZeroError if is_frozen else LabError):
        lab.run(campaign, after_two(lambda: [fault() for fault in faults]))
    arguments, told = json.loads((lab.folder / "told.json").read_text())
    assert (arguments, told["LINEID_EVENT"]) == (["$HOME; `id`"], event)
    assert "outside the limits" in told["LINEID_MESSAGE"]


@pytest.mark.parametrize("command", [[sys.executable, "-c", "import time; time.sleep(600)"], ["./missing"]])
def test_a_hook_that_hangs_or_fails_changes_nothing(outside, campaign, caplog, command):
    lab = outside(keys={"alarm": {"command": command, "timeout_s": 0.2}})
    with pytest.raises(LabError, match="outside the limits"):
        lab.run(campaign, after_two(changing(lab.bench, supply_v=1.15 * NOMINAL_V)))
    assert not lab.bench.live()
    assert caplog.text.index("alarm.command failed") > 0
