"""Each kind of real device finishes a campaign, on a bench that shares no code with the drivers."""

import cmath
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab_interface import LabError, run_campaign
from lab_interface.campaign.campaign import Campaign
from lab_interface.devices.station import Station
from lab_interface.errors import ConfigError, DeviceError
from lab_interface.setup.lab import load_lab
from lab_interface.setup.profile import Profile
from lab_interface.setup.setpoints import SetpointForm
from lab_interface.setup.textfiles import SHIPPED_PROFILES, read_toml
from pp_lineid import LineIdError
from tests.lab.labs import SMALL_PLAN, rehearsal, small_campaign, write_toml
from tests.lab.outside.converters import ENABLE, Converter, ScpiLoad
from tests.lab.outside.kinds import ENABLED, KINDS, PLAIN

PLAN = [(kva, kva) for kva in SMALL_PLAN]
POLAR = {"nominal_v": 230, "type": "float32", "registers.p": None, "registers.q": None}
POLAR |= {"registers.i": {"address": 0}, "registers.angle": {"address": 2}}
CONSUMING = {"plan.p_kw": {"min": 1, "max": 3, "step": 2}}
WITHOUT_Q_AT_B = [(1 - 2j, 1), (1 + 2j, 1), (3 + 2j, 3), (3 - 2j, 3)]


@pytest.mark.parametrize("kind", KINDS)
def test_a_converter_finishes_a_campaign(outside, campaign, kind):
    lab = outside(Converter(**KINDS[kind][0]), KINDS[kind][1], {"timing.sample_s": 2})
    lab.clock.now_s = lambda: lab.clock.skipped_s  # or a busy machine would make a resend late
    lab.bench.now_s = lab.clock.now_s
    lab.run(campaign)
    lab.assert_finished(PLAN)
    assert lab.eB.expiries == 0
    assert lab.eB.is_enabled != lab.eB.needs_enable


@pytest.mark.parametrize("kind", ["enabled", "triggered", "forgetful", "unreadable", "short requests"])
def test_without_its_keys_it_does_not(outside, campaign, kind):
    lab = outside(Converter(**KINDS[kind][0]))
    with pytest.raises(LineIdError):
        lab.run(campaign)
    assert not lab.journal.points


def test_an_old_setpoint_is_cleared_before_the_converter_is_enabled(outside, campaign):
    lab = outside(profile=ENABLED)
    lab.run(campaign)
    assert lab.eB.writes[:2] == [(0, (0, 0, 0, 0)), (ENABLE, (1,))]


def test_unreadable_setpoints_are_never_read_and_need_a_meter(outside, campaign):
    lab = outside(profile={"read_back": False})
    lab.run(campaign)
    assert {function for unit, function, *_ in lab.bench.servers["drives"].requests if unit == 2} == {16}
    lab.configure({"meters.mB.power": False})
    with pytest.raises(ConfigError, match=r"emulators\.eB: .*a meter must vouch for it"):
        Campaign.checked(load_lab(lab.config))


def test_a_gateway_that_loses_early_and_close_requests(outside, campaign):
    lab = outside(keys={"links.drives.connect_delay_s": 0.4, "links.drives.request_gap_s": 0.01})
    gateway = lab.bench.servers["drives"]
    gateway.deaf_after_connect_s, gateway.deaf_after_reply_s = 0.1, 0.008
    lab.run(campaign)
    lab.assert_finished(PLAN)
    assert gateway.lost == 0


def test_a_converter_that_takes_current_and_angle(outside, campaign):
    lab = outside(Converter(is_polar=True), POLAR, {"limits.tolerance_kva": 0.02, "limits.v_min_pu": 0.8})
    lab.bench.supply_v = supply_v = 210  # so that it draws 9 % less than its setpoint
    lab.run(campaign)
    for point, kva in zip(lab.journal.points, SMALL_PLAN, strict=True):
        v, p, q = (point.readings["mB"][name].value for name in "vpq")
        assert complex(p, q) == pytest.approx(1e3 * kva * v / 230, abs=3)
        assert abs(v - supply_v) < 10
    assert not lab.bench.live()


def test_a_load_that_takes_only_p_and_draws_its_own_q(outside):
    lab = outside(Converter(own_q_per_p=0.4), {"registers.q": None, "direction": "load"}, CONSUMING)
    lab.run(Campaign.checked(load_lab(lab.config)))
    lab.assert_finished(WITHOUT_Q_AT_B)


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        ({"registers.q": None}, "emulator eA takes no Q"),
        ({"direction": "load"}, "emulator eA only consumes"),
        ({"direction": "source"}, "emulator eA only generates"),
    ],
)
def test_a_plan_that_a_device_cannot_follow_is_refused(tmp_path, profile, message):
    write_toml(tmp_path / "own.toml", PLAIN, profile)
    with pytest.raises(ConfigError, match=message):
        small_campaign(tmp_path, {f"emulators.{name}.profile": "own.toml" for name in ("eA", "eB")})


def test_a_scpi_load_finishes_a_campaign(outside):
    lab = outside(ScpiLoad(), keys=CONSUMING | {"limits.probe_kva": 0.7777})
    lab.run(Campaign.checked(load_lab(lab.config)))
    lab.assert_finished(WITHOUT_Q_AT_B)
    orders = [line for line in lab.eB.lines if not line.endswith("?")]
    assert orders[-3:] == ["POW 0", "INP OFF", "OUTP:PROT:WDOG OFF"]
    assert lab.eB.expiries == 0


def test_a_scpi_source_finishes_a_campaign(outside):
    lab = outside(ScpiLoad())
    lab.eB.p_sign = -1
    text = (SHIPPED_PROFILES / "generic-scpi.toml").read_text()
    source = text.replace('\ndirection = "load"', '\ndirection = "source"\np_sign = -1')
    (lab.folder / "source.toml").write_text(source)
    eB = lab.bench.keys()["emulators.eB"] | {"profile": "source.toml"}
    lab.configure({"emulators.eB": eB, "plan.p_kw": {"min": -3, "max": -1, "step": 2}})
    lab.run(Campaign.checked(load_lab(lab.config)))
    lab.assert_finished([(-3 - 2j, -3), (-3 + 2j, -3), (-1 + 2j, -1), (-1 - 2j, -1)])


def test_a_scpi_instruments_refusal_silence_and_wrong_identity_are_errors(outside):
    lab = outside(ScpiLoad())
    text = (SHIPPED_PROFILES / "generic-scpi.toml").read_text()
    (lab.folder / "other.toml").write_text(text.replace('identity = ""', 'identity = "EL-7"'))
    lab.configure({"emulators.eB": lab.bench.keys()["emulators.eB"] | {"profile": "other.toml"}})
    settings = load_lab(lab.config)
    lab.configure()
    with Station(load_lab(lab.config), settings.config.links) as station:
        load = station.emulators["eB"]
        with pytest.raises(DeviceError, match='refused "POW 6000" with -222'):
            load.write([6 + 0j])
        lab.bench.servers["scpi"].stop()
        with pytest.raises(DeviceError, match="does not answer"):
            load.read_back()
        lab.bench.servers["scpi"].start()
        assert load.read_back() == [0]
    with Station(settings, settings.config.links) as station, pytest.raises(DeviceError, match="ACME,EL-9"):
        station.emulators["eB"].identify()


def test_scpi_without_its_extra_names_the_cure(outside, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pyvisa", None)
    lab = outside(ScpiLoad(), keys=CONSUMING)
    assert lab.command("run", "--out", lab.folder / "run") == 1
    assert 'pip install ".[scpi]"' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("POW {value}", "POW", "commands.p.set: mark the place"),
        (', query = "POW?"', "", "commands.p.query: give it, or set read_back = false"),
        ('"INP ON"', '"INP ON;*OPC?"', r"on_start\[3\]: .*asks nothing"),
    ],
)
def test_a_bad_scpi_profile_is_refused_by_key(tmp_path, old, new, message):
    (tmp_path / "load.toml").write_text(
        (SHIPPED_PROFILES / "generic-scpi.toml").read_text().replace(old, new)
    )
    with pytest.raises(ConfigError, match=message):
        read_toml(tmp_path / "load.toml", Profile)


@pytest.mark.parametrize(
    "changes",
    [
        {"emulators.eB.profile": "generic-converter"},
        {"emulators.eB.profile": "sunspec-123", "plan.p_kw": {"min": -3, "max": -1, "step": 2}},
        CONSUMING
        | {"links.scpi": {"type": "visa", "resource": "ASRL1::INSTR"}}
        | {"emulators.eB": {"profile": "generic-scpi", "link": "scpi", "bus": "B", "rating_kva": 5}},
    ],
    ids=["converter", "sunspec-123", "scpi"],
)
def test_the_shipped_profiles_can_be_rehearsed(tmp_path, changes):
    with rehearsal(small_campaign(tmp_path, changes), tmp_path) as live:
        live.run()
        live.assert_at_zero()
    assert len(live.journal.points) == 4
    for point in live.journal.points:
        assert point.readings["mB"]["p"].value == pytest.approx(1e3 * point.kva()[1].real, abs=6)


def polar_form(angle, is_single_phase=False):
    registers = {"i": {"address": 0, "gain": 0.01}, "angle": {"address": 1, "gain": 0.1} | angle}
    data = {"kind": "emulator", "type": "uint16", "nominal_v": 200, "registers": registers}
    return SetpointForm(Profile.model_validate(data), is_single_phase)


def test_current_and_angle_against_a_hand_calculation():
    assert polar_form({}).encode([-4.8 - 3.6j]) == [{0: 1000}, {1: 2169}]
    assert polar_form({"type": "int16", "sign": -1}, True).encode([2j]) == [{0: 1000}, {1: 65536 - 900}]
    assert polar_form({}).encode([0j]) == [{0: 0}]


@given(st.floats(0.01, 30), st.floats(-4, 4), st.sampled_from([{}, {"sign": -1}, {"type": "int16"}]))
def test_a_current_and_angle_come_back_within_their_resolution(size, radians, angle):
    form, kva = polar_form(angle), cmath.rect(size, radians)
    words = {at: word for value in form.encode([kva]) for at, word in value.items()}
    assert abs(form.decode(words)[0] - kva) <= 0.51 * form.resolution_kva(size)


def test_two_runs_cannot_share_an_emulator(outside, campaign):
    lab = outside()

    def start_another(done):
        with pytest.raises(LabError, match="Another lineid-lab is driving emulator eA"):
            run_campaign(lab.config, lab.folder / f"other-{done}")

    lab.run(campaign, start_another)
    lab.assert_finished(PLAN)
