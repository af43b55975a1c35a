"""The commands for daily work, on a bench that shares no code with the drivers."""

import re

import pandas as pd
import pytest

from lab_interface.campaign.inspection import inspect_devices
from lab_interface.cli import main
from lab_interface.devices.station import Station
from lab_interface.records.table import standard_table
from lab_interface.setup.lab import load_lab
from tests.lab.labs import small_lab
from tests.lab.outside.bench import NOMINAL_V
from tests.lab.outside.converters import ENABLE, Converter, ScpiLoad
from tests.lab.outside.kinds import ENABLED, TRIGGERED
from tests.lab.servers import serial_line_to
from tests.lab.test_faults import needs_a_pty


def failures(lab, campaign):
    settings = load_lab(lab.config)
    with Station(settings, settings.config.links) as station:
        verdicts = inspect_devices(settings, campaign.network, station, lab.clock)
    for server in lab.bench.servers.values():
        assert {(unit, function) for unit, function, *_ in server.requests} <= {
            (u, f) for u in (1, 2, 3) for f in (3, 4)
        }
    return {verdict.device: verdict.text for verdict in verdicts if not verdict.is_ok}


@pytest.mark.parametrize(
    ("truth", "cure", "keys"),
    [
        ({"base": 199}, 'address_offset = -1 and word_order = "big"', {"address_offset": -1}),
        ({"is_little": True}, 'address_offset = 0 and word_order = "little"', {"word_order": "little"}),
        ({"function": 4}, "read_function = 4 in meters.mB", {"read_function": 4}),
        (
            {"function": 4, "base": 201, "is_little": True},
            'read_function = 4, address_offset = 1 and word_order = "little"',
            {"read_function": 4, "address_offset": 1, "word_order": "little"},
        ),
        ({"most_words": 40}, "max_gap = 0 in its profile", None),
    ],
)
def test_check_finds_a_meters_cure_and_it_works(outside, campaign, truth, cure, keys):
    lab = outside()
    vars(lab.bench.meters["mB"]).update(truth)
    ((device, text),) = failures(lab, campaign).items()
    assert device == "mB" and cure in text
    if keys:
        lab.configure({f"meters.mB.{key}": value for key, value in keys.items()})
        assert not failures(lab, campaign)


@pytest.mark.parametrize(("said", "cure"), [("tcp", "rtu-over-tcp"), ("rtu-over-tcp", "tcp")])
def test_check_finds_the_framing_and_what_is_wrong_behind_it(outside, campaign, said, cure):
    keys = {"links.drives.type": said, "links.drives.timeout_s": 0.15, "emulators.eA": None}
    lab = outside(Converter(function=4), keys=keys)
    lab.bench.servers["drives"].is_rtu = cure != "tcp"
    assert (
        f'type = "{cure}" in links.drives. It makes sense with read_function = 4'
        in failures(lab, campaign)["eB"]
    )


@needs_a_pty
def test_check_finds_a_serial_lines_speed(outside, campaign):
    lab = outside()
    lab.bench.servers["drives"].is_rtu = True
    with serial_line_to(load_lab(lab.config).config.links["drives"], only_at_baudrate=9600) as port:
        line = {"type": "serial", "port": port, "parity": "N", "timeout_s": 0.15}
        lab.configure({"links.drives": line, "emulators.eA": None})
        assert 'baudrate = 9600 and parity = "N" in links.drives' in failures(lab, campaign)["eB"]


@pytest.mark.parametrize(
    "marker", [{}, {"registers.marker": {"address": ENABLE, "type": "uint16"}, "marker_value": 7}]
)
def test_check_finds_an_emulators_offset_and_says_when_it_guesses(outside, campaign, marker):
    lab = outside(Converter(base=1), marker)
    lab.eB.words[ENABLE] = 7
    text = failures(lab, campaign)["eB"]
    assert "address_offset = 1 " in text and ("a guess" in text) == (not marker)


@pytest.mark.parametrize(
    ("converter", "code", "verdict"),
    [
        ({"va_per_s": 100}, 0, r"ok      eB: its watchdog took the power away after (1[6-9])\.\d s"),
        ({"watchdog_factor": 1000}, 1, "FAILED  eB: its watchdog did NOT take the power away"),
        ({"watchdog_factor": 0.65}, 1, r"FAILED  eB: .* after 1[01]\.\d s, short of twice timing.silent_s"),
    ],
)
def test_check_proves_the_watchdogs_at_a_small_power(outside, capsys, converter, code, verdict):
    lab = outside(Converter(**converter))
    lab.bench.now_s = lab.clock.now_s = lambda: lab.clock.skipped_s
    assert lab.command("check", "--watchdog") == code
    printed = capsys.readouterr().out
    assert re.search(verdict, printed) and "ok      eA: its watchdog took" in printed
    assert lab.eA.expiries == 1
    assert lab.eB.peak_va == pytest.approx(1000)
    assert not lab.bench.live()


def test_check_proves_a_watchdog_that_any_message_feeds(outside, capsys):
    lab = outside(ScpiLoad(), keys={"plan.p_kw": 2, "plan.q_kvar": 0})
    assert lab.command("check", "--watchdog") == 0
    assert lab.eB.expiries == 1


@pytest.mark.parametrize(("is_frozen", "code"), [(False, 0), (True, 3)])
def test_zero_confirms_by_the_meters_and_enables_nothing(outside, is_frozen, code):
    lab = outside(Converter(needs_trigger=True, va_per_s=1500, is_frozen=is_frozen), ENABLED | TRIGGERED)
    lab.eB.va = lab.eB.asked_va = 12000 + 0j  # beyond the limits, with registers that read zero
    assert lab.command("zero") == code
    assert bool(lab.bench.live()) == is_frozen
    assert (ENABLE, (1,)) not in lab.eB.writes and not lab.eB.is_enabled


@pytest.mark.parametrize(("is_frozen", "code"), [(False, 0), (True, 3)])
@pytest.mark.parametrize("read_back", [True, False])
def test_zero_believes_the_meter_of_a_converter_that_is_off_and_takes_no_setpoint(
    outside, read_back, is_frozen, code
):
    lab = outside(Converter(needs_enable=True, is_frozen=is_frozen), ENABLED | {"read_back": read_back})
    lab.eB.words[1], lab.eB.va = 3000, 3000 + 0j
    assert lab.command("zero") == code
    assert set(lab.eB.writes) == {(ENABLE, (0,))}


@pytest.mark.parametrize(
    ("keys", "said", "live"),
    [
        ({"meters.mB.bus": "nowhere"}, "Zero was sent, but could not be confirmed", []),
        ({"meters.mB.word_order": "little", "meters.head.power": False}, "no fresh, settled reading", []),
        ({"limits.curent_a": 1}, "NOTHING WAS ZEROED", ["eB"]),
    ],
)
def test_zero_with_a_bad_config_does_what_it_can_and_claims_no_more(outside, capsys, keys, said, live):
    lab = outside(keys=keys)
    lab.eB.va = lab.eB.asked_va = 3000 + 0j
    assert lab.command("zero") == 3
    assert said in capsys.readouterr().err
    assert lab.bench.live() == live


def test_hold_keeps_one_setpoint_and_returns_to_zero(outside, capsys):
    lab = outside(Converter(needs_enable=True), ENABLED)
    assert lab.command("hold", "--emulator", "eB", "--p-kw", -4, "--q-kvar", 3, "--seconds", 100) == 0
    assert "mB shows -4 kW, 3 kvar" in capsys.readouterr().err
    assert (lab.eA.peak_va, lab.eB.peak_va, lab.eB.expiries) == (0, 5000, 0)
    assert lab.clock.skipped_s > 100
    assert not lab.bench.live() and not lab.eB.is_enabled


def test_hold_is_under_the_full_guard(outside, capsys):
    lab = outside()
    for arguments, refusal in ([], "say which one"), (["--emulator", "eB"], "beyond the limits"):
        assert lab.command("hold", "--p-kw", 40, *arguments) == 1
        assert refusal in capsys.readouterr().err
    assert not lab.eB.writes
    flow = lab.bench.flow

    def rise_in_the_end():
        lab.bench.supply_v = NOMINAL_V * (1.15 if lab.clock.skipped_s > 100 else 1)
        return flow()

    lab.bench.flow = rise_in_the_end
    assert lab.command("hold", "--emulator", "eB", "--p-kw", 2) == 1
    printed = capsys.readouterr().err
    assert "Holding eB at 2 kW" in printed and "outside the limits" in printed
    assert not lab.bench.live()


@pytest.mark.parametrize("command", ["pause", "continue"])
def test_there_is_nothing_to_pause_in_a_folder_without_a_run(tmp_path, capsys, command):
    assert main([command, str(tmp_path)]) == 1
    assert "No run is going on" in capsys.readouterr().err


def test_the_raw_samples_give_the_journals_means_and_the_table_names_each_meter(outside, campaign):
    lab = outside()
    lab.run(campaign)
    for point in lab.journal.points:
        raw = pd.read_csv(lab.folder / "raw_samples" / f"{point.index:04}.csv", parse_dates=["time"])
        assert raw.time.between(point.time, point.time + pd.Timedelta(seconds=60)).all()
        for meter, samples in raw.groupby("meter"):
            for name, mean in point.readings[meter].items():
                assert (samples[name].mean(), samples[name].sem(), len(samples)) == pytest.approx(
                    mean, abs=1e-9
                )
    settings = small_lab(lab.folder, {"meters.mA.accuracy_class": 1})
    table = standard_table(settings, campaign.network, lab.journal.points)
    assert set(zip(table.meter, table.accuracy_class, strict=True)) == {("head", 0.5), ("mA", 1), ("mB", 0.5)}
