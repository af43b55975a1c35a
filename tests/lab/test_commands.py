"""`lineid-lab`, from a config to a corrected net."""

import json
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_lineid
from lab_interface.bench.server import Bench
from lab_interface.cli import main
from lab_interface.records.journal import Point
from lab_interface.setup.lab import load_lab
from lab_interface.setup.network import build_network
from tests.lab.labs import FOUR_WIRE, small_config
from tests.lab.servers import free_ports
from tests.truth.nets import GRIDLAB_RECORD_OHM, GRIDLAB_TRUE_OHM


def on_free_ports(folder, changes):
    ports = dict(zip(["links.meters.port", "links.drives.port"], free_ports(2), strict=True))
    return small_config(folder, ports | changes)


def test_the_demo_recovers_the_papers_impedances(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    (folder,) = (tmp_path / "runs").iterdir()
    for name, truth, tolerance in (
        ("net", GRIDLAB_TRUE_OHM, 0.03),
        ("recorded_net", GRIDLAB_RECORD_OHM, 1e-9),
    ):
        line = pp.from_json(folder / f"{name}.json").line
        assert list(line.r_ohm_per_km * line.length_km) == pytest.approx(truth.real, rel=tolerance)
        assert list(line.x_ohm_per_km * line.length_km) == pytest.approx(truth.imag, rel=tolerance)
    table = pd.read_csv(folder / "measurements.csv")
    assert table.time.nunique() == 81
    assert table.std_dev[table.measurement_type == "v"].mean() == pytest.approx(0.001 / 90**0.5, rel=0.1)
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert "Z3-5" in report and "(simulated bench)" in report
    printed = capsys.readouterr()
    assert all(
        word in printed.out for word in ("datasheet", "484.8", "estimate", "interval", "error reduction")
    )
    assert re.search(
        r"81/81 setpoints, 00:00 left \| 0.85 < 0.[89]\d\d to [\d.]+ < 1.12 pu \| 2\d.\d < 40 A", printed.err
    )


def test_a_per_phase_campaign_gives_both_sequences(tmp_path, capsys):
    truth = {"near": [0.36, 0.18, 0.8, 0.7], "far": [0.25, 0.24, 1.2, 0.5]}
    keys = ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]
    lines = {f"simulation.lines.{name}": dict(zip(keys, ohm, strict=True)) for name, ohm in truth.items()}
    config = small_config(tmp_path, FOUR_WIRE | lines)
    assert main(["run", str(config), "--out", str(tmp_path / "run"), "--simulate"]) == 0
    assert re.search(r"far +R0 +1000\.0 +1(19|20)\d\.\d", capsys.readouterr().out)
    assert set(pd.read_csv(tmp_path / "run" / "measurements.csv").phase) == {"a", "b", "c"}
    line = pp_lineid.read_net(tmp_path / "run" / "net.json").line
    found = line[[f"{key}_per_km" for key in keys]].to_numpy(float)
    assert found == pytest.approx(np.array(list(truth.values())), rel=0.02)


def test_check_only_reads_and_says_what_is_wrong(campaign, tmp_path, capsys):
    config = on_free_ports(tmp_path, {})
    with Bench(load_lab(config), campaign.network, at_own_ports=True) as bench:
        for emulator in bench.emulators.values():
            emulator.write = None
        assert main(["check", str(config)]) == 0
        assert "ok      mA: 230.9 / 2" in capsys.readouterr().out
        config.write_text(config.read_text().replace('"unit" = 3', '"unit" = 3, "word_order" = "little"'))
        assert main(["check", str(config)]) == 1
        assert "FAILED  mB: v_a reads" in capsys.readouterr().out


@pytest.mark.parametrize("change", [{"meters.mB.power": False}, {"meters.mB.line": "far"}])
def test_check_and_run_warn_of_an_emulator_without_a_power_meter(tmp_path, capsys, change):
    config = on_free_ports(tmp_path, change)
    lab = load_lab(config)
    with Bench(lab, build_network(lab), at_own_ports=True):
        assert main(["check", str(config)]) == 0
        main(["run", str(config), "--out", str(tmp_path / "run")])
    for printed in capsys.readouterr():
        assert re.findall(r"Emulator (\w+) has no power meter at its bus", printed) == ["eB"]


def test_a_lost_emulator_is_loud_and_has_its_own_exit_code(tmp_path, capsys):
    config = small_config(tmp_path, {"simulation.faults": [{"device": "eB", "kind": "drop", "after": 60}]})
    assert main(["run", str(config), "--out", str(tmp_path / "run"), "--simulate"]) == 3
    printed = capsys.readouterr().err
    assert all(text in printed for text in ("Tripped: emulator eB", "DANGER: eB NOT CONFIRMED", "--resume"))
    assert pd.read_csv(tmp_path / "run" / "measurements.csv").time.nunique() in (1, 2, 3)


def test_a_refused_estimate_is_said_once_and_has_its_own_exit_code(tmp_path, capsys):
    config = small_config(tmp_path, {"net.vn_kv": 60, "simulation.noise_percent": 0.1})  # drops lost in noise
    assert main(["run", str(config), "--out", str(tmp_path / "run"), "--simulate"]) == 4
    printed = capsys.readouterr().out
    assert printed.count("the readings determine none of the lines") == 1
    assert "net.json keeps the recorded values" in printed


def test_show_prints_a_template_that_refuses_to_run(tmp_path, capsys):
    assert main(["show", "template"]) == 0
    (tmp_path / "mine.toml").write_text(capsys.readouterr().out)
    assert main(["run", str(tmp_path / "mine.toml"), "--out", str(tmp_path / "run")]) == 1
    assert "is a template" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def points_in(folder):
    journal = folder / "journal.jsonl"
    lines = journal.read_bytes().split(b"\n")[:-1] if journal.exists() else []
    return [Point.model_validate(event) for event in map(json.loads, lines) if event["event"] == "point"]
