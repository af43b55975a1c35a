"""Finding the feeders, and ranking their outcomes."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_lineid.errors import OptionError
from pp_lineid.fleet import estimate_fleet, summary
from pp_lineid.fleet.feeders import Feeder, find_feeders
from pp_lineid.fleet.worker import Outcome
from tests.fleet.folders import touch


def found(source, base, out="out"):
    def short(path):
        return path and path.relative_to(base).as_posix()

    return {
        feeder.name: feeder.problem
        or (short(feeder.net), list(map(short, feeder.readings)), short(feeder.layout))
        for feeder in find_feeders(source, base / out)
    }


def test_a_subfolder_for_each_feeder(tmp_path):
    touch(tmp_path, "a/net.json", "a/v.csv", "a/p.xlsx", "a/~$p.xlsx", "layout.toml", "out/x.csv", ".git/x")
    touch(tmp_path, "b/net.xlsx", "b/measurements.csv", "b/lines.csv", "b/layout.toml", "old/feeders.csv")
    touch(tmp_path, "c/grid.json", "c/res_bus/vm_pu.csv", "d/v.csv")
    feeders = found(tmp_path, tmp_path)
    assert "needs a net.json" in feeders.pop("d")
    assert feeders == {
        "a": ("a/net.json", ["a/p.xlsx", "a/v.csv"], "layout.toml"),
        "b": ("b/net.xlsx", ["b/measurements.csv"], "b/layout.toml"),
        "c": ("c/grid.json", ["c"], "layout.toml"),
    }


def test_pairs_in_one_folder(tmp_path):
    touch(
        tmp_path,
        "f1.json",
        "f1.csv",
        "f1_may.csv",
        "f1_2.json",
        "f1_2.parquet",
        "f10.json",
        "f10/a.csv",
        "f11.csv",
    )
    feeders = found(tmp_path, tmp_path)
    assert "No net" in feeders.pop("f11.csv")
    assert feeders == {
        "f1": ("f1.json", ["f1.csv", "f1_may.csv"], None),
        "f1_2": ("f1_2.json", ["f1_2.parquet"], None),
        "f10": ("f10.json", ["f10"], None),
    }


@pytest.mark.parametrize("out", ["out", "a/results", "a/res_1", "a/readings_checked", "runs/may"])
def test_a_feeder_is_found_whatever_results_lie_around(tmp_path, out):
    touch(tmp_path, "a/net.json", "a/v.csv", "b/net.json", "b/measurements.csv", "b/feeders.csv")
    touch(tmp_path, "c/measurements.csv", "c/feeders.csv", f"{out}/lines.csv", f"{out}/feeders/a/net.json")
    feeders = found(tmp_path, tmp_path, out)
    assert "needs a net.json" in feeders.pop("c")
    assert feeders == {
        "a": ("a/net.json", ["a/v.csv"], None),
        "b": ("b/net.json", ["b/measurements.csv"], None),
    }


@pytest.mark.parametrize("out", ["north/results", "north_results"])
def test_a_pairs_folder_is_told_from_results(tmp_path, out):
    touch(tmp_path, "north.json", "north/v.csv", f"{out}/feeders.csv", f"{out}/feeders/north/net.json")
    assert found(tmp_path, tmp_path, out) == {"north": ("north.json", ["north"], None)}


@pytest.mark.parametrize("net", ["net.json", "net.xlsx", "village.json"])
def test_the_folder_of_one_feeder_is_a_fleet_of_one(tmp_path, net):
    touch(tmp_path, f"a/{net}", "a/export.csv", "a/out/feeders.csv")
    assert found(tmp_path / "a", tmp_path, "a/out") == {"a": (f"a/{net}", ["a/export.csv"], None)}


def test_a_zip_is_readings_only_by_its_name(tmp_path):
    touch(tmp_path, "a/net.json", "a/readings.zip", "a/backup.zip")
    assert found(tmp_path, tmp_path) == {"a": ("a/net.json", ["a/readings.zip"], None)}


def test_a_manifest_saved_by_excel(tmp_path):
    (tmp_path / "fleet.csv").write_text(
        "Name;Net;Measurements;Layout\n007;nets\\a.json;a_voltage.csv;\n007;nets\\a.json;a_p*.csv;\n;;;\n"
        ";b/net.json;b/data;b.toml\nc;;c.csv;\n",
        encoding="utf-8-sig",
    )
    feeders = found(tmp_path / "fleet.csv", tmp_path)
    assert "0 nets" in feeders.pop("c")
    assert feeders == {
        "007": ("nets/a.json", ["a_voltage.csv", "a_p*.csv"], None),
        "b": ("b/net.json", ["b/data"], "b.toml"),
    }


@given(st.text(min_size=1, max_size=300) | st.sampled_from(["..", "CON", "nul.1", "a/b", "a.", "C:x"]))
def test_any_name_gives_one_plain_folder(name):
    folder = Feeder(name, None, (), None).folder_name
    assert 0 < len(folder.encode()) < 255 and not set(folder) & set('/\\:*?"<>|\n')
    assert folder == folder.strip(". ") and folder.partition(".")[0].lower() not in ("con", "nul")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "wsl"}, "Did you mean 'wls'"),
        ({"params": "lenght"}, "Did you mean 'length'"),
        ({"timezone": "Mars"}, "timezone="),
        ({"workers": 0}, "workers=0"),
        ({"workers": 1, "client": "tcp://127.0.0.1:1"}, "not both"),
        ({"write": False}, "never changes its input"),
        ({"source": "nowhere"}, "no folder or manifest"),
        ({"source": "a"}, "No feeder"),
        ({"out": "."}, "folder of their own"),
        ({"source": pd.DataFrame({"net": ["a.json"]})}, "needs the columns"),
        ({"source": pd.DataFrame({"net": ["a.json", "A.json"], "measurements": "a.csv"})}, "name of its own"),
    ],
)
def test_what_is_wrong_for_all_is_refused_at_once(tmp_path, monkeypatch, options, cause):
    touch(tmp_path, "a/notes.md")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(OptionError, match=cause):
        estimate_fleet(**{"source": ".", "out": "out"} | options)
    assert not (tmp_path / "out").exists()


def test_the_ranking_keeps_the_worst_lines_whatever_the_order(tmp_path, monkeypatch):
    monkeypatch.setattr(summary, "MOST_ROWS", 3)
    gathered = summary.Summary()
    for number in (4, 9, 0, 7, 1, 8, 2, 3, 6, 5):
        feeder = {
            "feeder": f"f{number}",
            "status": "corrected",
            "error_before_pu": number,
            "error_after_pu": 0,
        }
        line = {
            "feeder": f"f{number}",
            "line": 0,
            "sure_change_percent": number,
            "change_percent": 50 - number,
        }
        gathered.add(Outcome(feeder, [line]))
    gathered.add(
        Outcome({"feeder": "noisy", "status": "kept", "error_before_pu": 99, "error_after_pu": 99}, [])
    )
    result = gathered.result(tmp_path)
    assert result.lines.feeder.tolist() == ["f9", "f8", "f7"]
    assert result.feeders.index.tolist() == [*(f"f{number}" for number in range(9, -1, -1)), "noisy"]
