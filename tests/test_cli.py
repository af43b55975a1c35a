import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pp_lineid
from pp_lineid.cli import main
from pp_lineid.cli.options import READING
from pp_lineid.files.nets import read_net
from pp_lineid.files.reader.layout import LAYOUT_KEYS
from tests.fleet.folders import contents, truth, write_feeder
from tests.truth.nets import GRIDLAB_TRUE_OHM


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(write_feeder(tmp_path / "fleet" / "north"))
    return tmp_path / "fleet" / "north"


def run(command):
    return main(command.split())


def test_an_operators_export_becomes_a_corrected_net_a_table_and_a_report(folder, capsys):
    wide = (
        truth()[1].pivot(index=["time", "element"], columns="measurement_type", values="value").reset_index()
    )
    export = pd.DataFrame(
        {
            "Zeit": wide.time.dt.tz_convert("Europe/Berlin").dt.strftime("%d.%m.%Y %H:%M"),
            "Zähler": wide.element.map({0: "Z0", 1: "PM3", 2: "PM2", 3: "PM1"}),
            "Spg": wide.v * 400 / np.sqrt(3),
            "P [kW]": -1e3 * wide.p,
            "Q [kvar]": -1e3 * wide.q,
        }
    )
    export.to_csv("export.csv", sep=";", decimal=",", index=False, encoding="cp1252")
    before = contents(folder)
    reading = "--meter Z0=supply --column Spg=V --generation-positive --timezone Europe/Berlin"
    assert (
        run(f"estimate net.json export.csv -o new/net.xlsx --table lines.csv --report r.html {reading}") == 0
    )
    assert read_net("new/net.xlsx").line.r_ohm_per_km.tolist() == pytest.approx(
        GRIDLAB_TRUE_OHM.real, rel=0.03
    )
    table = pd.read_csv("lines.csv")
    assert table.name.tolist() == ["Z3-5", "Z2", "Z1"]
    assert table.r_ohm.tolist() == pytest.approx(GRIDLAB_TRUE_OHM.real, rel=0.03)
    assert "Z3-5" in (folder / "r.html").read_text(encoding="utf-8")
    assert before.items() <= contents(folder).items()
    assert "reversed" not in capsys.readouterr().out


def test_in_place_and_back(folder, capsys):
    original, recorded = (folder / "net.json").read_bytes(), read_net("net.json").line
    assert run("estimate net.json measurements.csv --in-place -q --lines 0-1 --prior-std none") == 0
    assert capsys.readouterr() == ("", "")
    assert (folder / "net.json.bak").read_bytes() == original
    corrected = read_net("net.json").line.r_ohm_per_km
    assert corrected[0] == pytest.approx(GRIDLAB_TRUE_OHM[0].real, rel=0.03)
    assert corrected[2] == recorded.r_ohm_per_km[2]
    assert run("restore net.json -o restored.json") == 0
    pd.testing.assert_frame_equal(read_net("restored.json").line, recorded, check_exact=True)
    assert run("restore restored.json --in-place") == 0
    assert "no correction" in capsys.readouterr().out and not (folder / "restored.json.bak").exists()


def test_paths_findings_line_codes_and_a_doubt_by_line(folder):
    recorded = read_net("net.json").line.r_ohm_per_km
    outputs = "-o new.json --paths paths.csv --findings findings.csv --line-codes lines.dss"
    doubts = "--prior-std 0 --line-prior-std 0=none --line-prior-std 1=0.1"
    assert run(f"estimate net.json measurements.csv {outputs} {doubts}") == 0
    lines = read_net("new.json").res_line_params
    assert lines.status.tolist() == ["estimated", "estimated", "fixed"]
    assert read_net("new.json").line.r_ohm_per_km[2] == recorded[2]
    paths = pd.read_csv("paths.csv", index_col="name")
    assert paths.r_ohm["PM1"] == pytest.approx(GRIDLAB_TRUE_OHM.real.sum(), rel=0.03)
    assert pd.read_csv("findings.csv").columns.tolist() == ["kind", "element_type", "element", "message"]
    own, mutual = map(
        float, re.search(r"rmatrix=\[(\S+) \| (\S+)", (folder / "lines.dss").read_text()).groups()
    )
    assert own - mutual == pytest.approx(GRIDLAB_TRUE_OHM[0].real, rel=0.03)


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_warning_is_a_sentence_with_its_flag(folder, capsys):
    run("estimate net.json measurements.csv --prior-std 30 -q")
    error = capsys.readouterr().err
    assert error.startswith("pp-lineid: Warning: prior_std=30 surely means 30 %")
    assert "prior_std= is --prior-std" in error and ".py" not in error


def test_without_an_output_nothing_is_written(folder, capsys):
    before = contents(folder)
    assert run("estimate net.json measurements.csv --params length") == 0
    assert "No net was saved" in capsys.readouterr().out and contents(folder) == before


def test_an_estimate_that_is_held_back_is_saved_only_by_force(folder, monkeypatch, capsys):
    estimate = pp_lineid.estimate_line_params
    monkeypatch.setattr(
        pp_lineid, "estimate_line_params", lambda *args, **options: estimate(*args, **options, write=False)
    )
    assert run("estimate net.json measurements.csv -o new.json") == 3
    assert "--force" in capsys.readouterr().err and not (folder / "new.json").exists()
    assert run("estimate net.json measurements.csv -o new.json --force") == 0
    assert read_net("new.json").line.r_ohm_per_km[0] == pytest.approx(GRIDLAB_TRUE_OHM[0].real, rel=0.03)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("estimate net.p measurements.csv", "pickle"),
        ("estimate gone.json measurements.csv", "gone.json"),
        ("estimate net.json gone.csv", "no file or folder gone.csv"),
        ("estimate measurements.csv net.json", "not a net file"),
        ("estimate net.json measurements.csv -o new.p", "must end in .json or .xlsx"),
        ("estimate net.json measurements.csv --table measurements.csv", "that is an input"),
        ("estimate net.json . --table measurements.csv", "that is an input"),
        ("estimate net.json measurements.csv -o a.xlsx --table a.xlsx", "another output"),
        ("estimate net.json measurements.csv --in-place --method wsl", "'wls'"),
        ("estimate net.json measurements.csv --option alpah=0.5", "alpah"),
        ("estimate net.json measurements.csv --option write=false", "not one"),
        ("estimate net.json measurements.csv --timezone Mars", "timezone= is --timezone"),
        ("fleet nowhere -o out", "nowhere"),
    ],
)
def test_bad_input_gets_a_message_and_changes_nothing(folder, capsys, command, cause):
    before = contents(folder)
    assert run(command) == 1
    assert cause in capsys.readouterr().err and contents(folder) == before


@pytest.mark.parametrize(
    "command",
    [
        "",
        "restore a.json",
        "estimate a b -o c --in-place",
        "estimate a b --lines 5-1",
        "estimate a b --meter x",
    ],
)
def test_wrong_usage(command):
    with pytest.raises(SystemExit) as stopped:
        run(command)
    assert stopped.value.code == 2


def test_every_argument_of_the_reader_has_a_flag():
    assert set(READING) == {"layout", *LAYOUT_KEYS}


def test_fleet_says_when_a_feeder_failed(folder, capsys):
    (folder / "measurements.csv").unlink()
    assert run("fleet .. -o ../out --workers 1") == 3
    assert "north: No readings" in capsys.readouterr().out
    assert pd.read_csv("../out/feeders.csv").status.tolist() == ["failed"]


def test_help_does_not_wait_for_pandapower():
    script = (
        "import sys, pp_lineid.cli as cli; cli._parser().print_help(); sys.exit('pandapower' in sys.modules)"
    )
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0 and "estimate" in finished.stdout


def test_force_is_no_way_past_a_negative_impedance(folder, monkeypatch, capsys):
    estimate = pp_lineid.estimate_line_params

    def negative(*args, **options):
        result = estimate(*args, **options, write=False)
        result.lines["x_ohm"] *= -1
        return result

    monkeypatch.setattr(pp_lineid, "estimate_line_params", negative)
    assert run("estimate net.json measurements.csv -o new.json --table lines.csv --force") == 3
    assert "--force" not in capsys.readouterr().err
    assert (folder / "lines.csv").exists() and not (folder / "new.json").exists()
