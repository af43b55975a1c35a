import tomllib
from pathlib import Path

import pytest

import lab_interface
import pp_lineid
from lab_interface.errors import ConfigError
from lab_interface.setup.lab import load_lab
from lab_interface.setup.network import build_network
from lab_interface.setup.textfiles import SHIPPED_CONFIGS, flattened
from tests.lab.labs import small_campaign, small_config, small_lab
from tests.test_layers import imports
from tests.truth.nets import gridlab


def test_no_layer_imports_a_later_one():
    layers = [["setup"], ["devices"], ["records"], ["safety", "plans"], ["campaign"], ["run"], ["commands"]]
    for k, layer in enumerate(layers[:-2]):
        later = tuple(f"lab_interface.{name}" for names in layers[k + 1 :] for name in names)
        paths = [
            path for name in layer for path in Path(lab_interface.__file__).parent.glob(f"{name}/**/*.py")
        ]
        assert paths
        assert not [(path, name) for path in paths for name in imports(path) if name.startswith(later)]


def test_the_public_names():
    assert lab_interface.__all__ == ["LabError", "NotAtZeroError", "run_campaign"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits.current_a": None}, "limits.current_a: this key is missing"),
        ({"limits.curent_a": 3}, "limits.curent_a: there is no such key"),
        ({"limits.v_max_pu": 253}, "limits.v_max_pu: .* not 253"),
        ({"limits.v_min_pu": 1.2}, "limits: v_min_pu must be below"),
        ({"links.meters.port": "502"}, "links.meters.port: .*integer, not '502'"),
        ({"links.meters.type": "rtu"}, "links.meters: .*'rtu-over-tcp'"),
        ({"links.meters.type": None}, "links.meters.type: this key is missing"),
        ({"links.drives.port": 1}, "links.drives: links.meters is 127.0.0.1:1 too"),
        ({"links.drives.timeout_s": 3}, "timing.silent_s: must be at least 3 times"),
        ({"links.drives.type": "rtu-over-tcp", "emulators.eA.unit": 0}, "eA.unit: .*every device"),
        ({"meters.mA.link": "meter"}, 'meters.mA.link: .*Did you mean "meters"'),
        ({"meters.mA.unit": 3}, "meters.mB.unit: mA has the same link, unit and registers"),
        ({"meters.mA.profile": "sicam"}, "meters.mA.profile: .*sicam-p, sicam-q100"),
        ({"meters.mA.profile": "generic-pq"}, 'meters.mA.profile: .*kind "emulator"'),
        ({"meters.mA.address_offset": -300}, "meters.mA.address_offset"),
        ({"emulators.eA.rating_kva": -1}, "emulators.eA.rating_kva"),
        ({"plan.p_kw.step": 4}, "plan.p_kw: max must be min plus a whole number"),
        ({"plan.type": "adaptive"}, "plan.precision_percent: this key is missing"),
        ({"timing.watchdog_s": 3}, "timing: watchdog_s must be at least 4 times sample_s"),
        (
            {"links.drives.connect_delay_s": 9},
            "watchdog_s: must be at least 2 times links.drives.connect_delay_s",
        ),
        ({"meters.mA.unit": None}, "meters.mA.unit: this key is missing"),
        ({"emulators.eA.profile": "generic-scpi"}, 'emulators.eA.link: .*"visa" go together'),
        ({"links.drives": {"type": "visa", "resource": "x"}}, "emulators.eA.unit: a VISA link has no units"),
        ({"alarm.command": "mail me"}, "alarm.command: give the program and each argument apart"),
        ({"net.file": "net.json"}, "net: give either file, or"),
        ({"net.lines": [{"name": "x"}]}, r"net.lines\[0\].r_ohm: this key is missing"),
        ({"net.vn_kv": 400}, "net.vn_kv: it is in kV, so for 400 V between phases write 0.4"),
        ({"plan.q_kvar": [0, 1]}, "plan.q_kvar: write one number, or a range"),
        ({"plan.q_kvar": True}, "plan.q_kvar: write one number, or a range"),
        ({"meters.mA": None, "meters.mB": None}, "meters: .* both sides of it, so give at least two"),
        ({"emulators": {}}, "emulators: give at least one"),
        ({"meters.mA": "sicam-q100"}, "meters.mA: this must be a table"),
        ({"format": 2}, "later release"),
        ({"format": None}, "format = 1"),
    ],
)
def test_an_error_names_the_key(tmp_path, changes, message):
    with pytest.raises(ConfigError, match=message):
        small_lab(tmp_path, changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"meters.mA.bus": "C"}, "meters.mA.bus: the net has no 'C'"),
        ({"meters.head.line": "far"}, "meters.head.line: line 'far' does not end at"),
        ({"emulators.eA.phase": "a"}, "per-phase campaign needs r0_ohm and x0_ohm"),
    ],
)
def test_what_does_not_fit_the_net_is_named(tmp_path, changes, message):
    with pytest.raises(ConfigError, match=message):
        build_network(small_lab(tmp_path, changes))


def test_one_number_is_an_axis_of_one_value(tmp_path):
    setpoints = small_campaign(tmp_path, {"plan.q_kvar": 0}).plan.setpoints
    assert [tuple(setpoint) for setpoint in setpoints] == [(-3, -3), (3, 3)]


def test_a_users_net_is_found_beside_the_config_and_its_loads_stand_for_the_emulators(tmp_path):
    net = gridlab()
    pp_lineid.write_net(net, tmp_path / "district.json")
    places = {"meters.head.line": 0, "meters.mA.bus": "PM2", "meters.mB.bus": 3}
    places |= {"emulators.eA.bus": "PM2", "emulators.eB.bus": 3, "net": {"file": "district.json"}}
    campaign = small_campaign(tmp_path, places)
    assert len(campaign.network.net.load) == 3
    head, *others = campaign.model.predict(campaign.lab.zero()).meter_kva[:, 0].real
    assert 4 < head < 4.1
    assert others == [0, 0]
    net.line.loc[2, "in_service"] = False
    pp_lineid.write_net(net, tmp_path / "district.json")
    with pytest.raises(ConfigError, match=r"meters\.mB\.bus: no line connects it"):
        small_campaign(tmp_path, places)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = small_config(tmp_path)
    plain = load_lab(path)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert load_lab(path) == plain


def test_the_template_refuses_to_run_until_it_is_filled_in(tmp_path):
    with pytest.raises(ConfigError, match=r"(?s)is a template.*links\.meters\.host.*limits\.current_a"):
        load_lab("template")
    text = (SHIPPED_CONFIGS / "template.toml").read_text()
    answers = ["net.json", "tcp", "localhost", "127.0.0.1", "sicam-q100", 1, 0, "sdm630", 2, 1]
    for answer in [*answers, "sunspec-704", 1, 1, 15, 0.9, 1.1, 16, -2, 2, -2, 2]:
        text = text.replace('= "FILL IN"', f"= {answer!r}", 1)
    (tmp_path / "mine.toml").write_text(text)
    assert load_lab(tmp_path / "mine.toml").config.limits.current_a == 16


def test_every_shipped_address_is_on_loopback():
    tables = [tomllib.loads(path.read_text()) for path in SHIPPED_CONFIGS.glob("*.toml")]
    assert {value for key, value in flattened(tables) if key.endswith(".host")} == {"127.0.0.1", "FILL IN"}
