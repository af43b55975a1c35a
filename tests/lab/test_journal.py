"""Nothing on disk is lost, repeated or overwritten, in this release or a later one."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_lineid
from lab_interface import LabError, run_campaign
from lab_interface.records.folder import claimed
from lab_interface.records.journal import Journal
from lab_interface.setup.lab import load_lab
from tests.lab.labs import TRUE_OHM, assert_right

STORED = Path(__file__).parent / "stored" / "format-1"
LINES = (STORED / "run" / "journal.jsonl").read_bytes().splitlines(keepends=True)
FINGERPRINT = json.loads(LINES[0])["config"]


@pytest.fixture
def stored(tmp_path):
    """A config, its profiles and its list, with the journal of a run that was killed after 8 of 12."""
    return Path(shutil.copytree(STORED, tmp_path / "lab"))


def journal_of(folder, content):
    (folder / "journal.jsonl").write_bytes(content)
    return Journal(folder, FINGERPRINT)


def test_a_stored_run_is_resumed_past_its_torn_line(stored):
    journal = stored / "run" / "journal.jsonl"
    journal.write_bytes(b"".join(LINES) + LINES[-1][:100])
    result = run_campaign(stored / "lab.toml", stored / "run", simulate=True, resume=True, progress=False)
    assert journal.read_bytes().splitlines(keepends=True)[: len(LINES)] == LINES
    plan = [complex(*row) for row in pd.read_csv(stored / "plan.csv").to_numpy()]
    points = Journal(stored / "run", FINGERPRINT).points
    assert_right(points, 12, plan)
    assert pd.Index([point.time for point in points]).is_monotonic_increasing
    assert list(result.lines.r_ohm + 1j * result.lines.x_ohm) == pytest.approx([*TRUE_OHM.values()], rel=0.01)

    finished = journal.read_bytes()
    (stored / "run" / "net.json").unlink()
    run_campaign(stored / "lab.toml", stored / "run", simulate=True, resume=True, progress=False)
    assert journal.read_bytes() == finished
    net = pp_lineid.read_net(stored / "run" / "net.json")
    assert list(net.line.r_ohm_per_km) == pytest.approx(list(result.lines.r_ohm))


def test_a_run_that_the_release_left_killed_is_zeroed_and_finished(outside):
    """The release wrote these files on the outside bench: stopped, resumed with a change, and killed."""
    lab = outside()
    shutil.copytree(STORED.with_name("f12537e"), lab.folder, dirs_exist_ok=True)
    ports = iter(server.port for server in lab.bench.servers.values())
    lab.config.write_text(re.sub(r"port = \d+", lambda _: f"port = {next(ports)}", lab.config.read_text()))
    out = lab.folder / "run"
    journal, table = (out / "journal.jsonl").read_bytes(), pd.read_csv(out / "measurements.csv")
    lab.eB.va = lab.eB.asked_va = 9000 + 0j
    assert lab.command("run", "--out", out, "--resume") == 0
    assert not lab.bench.live()
    assert (out / "journal.jsonl").read_bytes().startswith(journal)
    now = pd.read_csv(out / "measurements.csv")
    assert now.time.nunique() == 4
    pd.testing.assert_frame_equal(
        now[table.columns][: len(table)].drop(columns="std_dev"), table.drop(columns="std_dev")
    )
    again = pp_lineid.estimate_line_params(
        pp_lineid.read_net(out / "recorded_net.json"), out / "measurements.csv"
    )
    assert list(again.lines.r_ohm + 1j * again.lines.x_ohm) == pytest.approx([*TRUE_OHM.values()], rel=0.01)


@given(cut=st.integers(len(LINES[0]), len(b"".join(LINES))), debris=st.sampled_from([b"", b"\0" * 9]))
def test_a_journal_cut_anywhere_keeps_its_whole_lines_and_goes_on(tmp_path, cut, debris):
    content = b"".join(LINES)[:cut]
    whole = sum(line.rstrip() in content for line in LINES if b'"point"' in line)
    journal = journal_of(tmp_path, content + debris)
    assert len(journal.points) == whole
    assert not journal.left_at_zero
    journal.end("finished", at_zero=True)
    again = Journal(tmp_path, FINGERPRINT)
    assert again.points == journal.points
    assert again.left_at_zero


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([*LINES[:3], b"{oops\n", *LINES[4:]], "line 4, is damaged"),
        ([*LINES[:3], *LINES[4:]], "line 4, is damaged"),
        ([*LINES[:4], *LINES[3:]], "line 5, is damaged"),
        ([], "line 1, is damaged"),
        ([LINES[0].replace(b'"format": 1', b'"format": 2')], "later release"),
    ],
)
def test_a_damaged_journal_is_refused_and_left_alone(tmp_path, lines, message):
    with pytest.raises(LabError, match=message):
        journal_of(tmp_path, b"".join(lines))
    assert (tmp_path / "journal.jsonl").read_bytes() == b"".join(lines)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("lab.toml", "current_a = 32", "current_a = 30", "limits.current_a: was 32.0, is now 30.0"),
        ("plan.csv", "-3,-2", "-3,-1", "content of plan.file"),
        ("drive.toml", "gain = 2.2", "gain = 2.3", "profile of.eA"),
    ],
)
def test_a_changed_config_is_refused(stored, name, old, new, message):
    (stored / name).write_text((stored / name).read_text().replace(old, new))
    with pytest.raises(LabError, match=f"(?s)has changed.*{message}"):
        Journal(stored / "run", load_lab(stored / "lab.toml").fingerprint() | {"bench": "simulated"})


def test_simulated_readings_are_never_continued_on_hardware(stored):
    with pytest.raises(LabError, match="bench: was simulated, is now hardware"):
        Journal(stored / "run", FINGERPRINT | {"bench": "hardware"})


@pytest.mark.parametrize(
    ("folder", "resume", "message"),
    [
        ("run", False, "already holds a run"),
        ("typo", True, "no run in"),
        (".", False, r"would overwrite .*net\.json"),
        (".", True, r"would overwrite .*net\.json"),
        ("plan.csv", False, "Cannot write into"),
    ],
)
def test_nothing_is_overwritten(stored, folder, resume, message):
    (stored / "net.json").write_text("mine")
    before = {path: path.is_file() and path.read_bytes() for path in stored.rglob("*")}
    with pytest.raises(LabError, match=message):
        run_campaign(stored / "lab.toml", stored / folder, simulate=True, resume=resume)
    assert {path: path.is_file() and path.read_bytes() for path in stored.rglob("*")} == before


def test_two_runs_cannot_share_a_folder(stored):
    with claimed(stored / "run", resume=True), pytest.raises(LabError, match="Another process"):
        run_campaign(stored / "lab.toml", stored / "run", simulate=True, resume=True)


@pytest.mark.parametrize(
    "change",
    [
        {"timing.settle_s": 10.0},
        {"meters.mA.may_repeat": True},
        {"meters.head.may_repeat": None},
        {"links.meters.port": "COM4", "links.drives.port": 15041},
        {"meters.mA.unit": 9, "emulators.eA.unit": 2, "emulators.eB.unit": 2},
        {"limits.v_min_pu": 0.85, "limits.current_a": 40.0, "limits.tolerance_kva": 0.3},
    ],
)
def test_a_harmless_change_is_accepted_and_recorded_once(tmp_path, change):
    now = {key: value for key, value in (FINGERPRINT | change).items() if value is not None}
    path = journal_of(tmp_path, b"".join(LINES)).path
    for _ in range(2):
        Journal(tmp_path, now).begin()
    events = map(json.loads, path.read_bytes().splitlines())
    assert [event["changes"] for event in events if event["event"] == "config"] == [change]
    assert len(Journal(tmp_path, FINGERPRINT).points) == 8


@pytest.mark.parametrize(
    "change",
    [
        {"meters.mA.unit": 3, "meters.mB.unit": 2},
        {"meters.mA.p_sign": 1},
        {"meters.mA.bus": "B"},
        {"limits.v_min_pu": 0.95},
        {"simulation.seed": 5},
    ],
)
def test_a_refusal_names_only_the_changes_that_would_spoil_the_run(tmp_path, change):
    journal_of(tmp_path, b"".join(LINES))
    with pytest.raises(LabError, match="has changed") as caught:
        Journal(tmp_path, FINGERPRINT | change | {"timing.settle_s": 10.0})
    assert re.findall(r"  - (\S+): was", str(caught.value)) == list(change)
