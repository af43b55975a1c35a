"""Results never land on input."""

import pytest

from pp_lineid.errors import OptionError
from pp_lineid.fleet import estimate_fleet
from tests.fleet.folders import contents, touch


def refused(folder, source, out):
    before = contents(folder), sorted(folder.rglob("*"))
    with pytest.raises(OptionError, match="folder of their own"):
        estimate_fleet(folder / source, folder / out, workers=1, progress=False)
    assert (contents(folder), sorted(folder.rglob("*"))) == before


@pytest.mark.parametrize(
    ("files", "source", "out"),
    [
        ("feeders/north.json feeders/north/lines.csv feeders/north/report.html", "feeders", "."),
        ("feeders/north.json feeders/north.csv", "feeders", "."),
        ("feeders/north/net.json feeders/north/v.csv", "feeders", "."),
        ("north.json north/lines.csv", ".", "north"),
        ("a/net.json a/measurements.csv b/net.json b/measurements.csv", ".", "a"),
        ("a/net.json a/measurements/may.csv", ".", "a/measurements"),
    ],
)
def test_results_among_a_folders_input_are_refused(tmp_path, files, source, out):
    touch(tmp_path, *files.split())
    refused(tmp_path, source, out)


@pytest.mark.parametrize(
    ("manifest", "row"),
    [
        ("out/feeders.csv", "a,../a.json,../a.csv,"),
        ("fleet.csv", "a,a.json,out/lines.csv,"),
        ("fleet.csv", "a,a.json,out/l*.csv,"),
        ("fleet.csv", "a,a.json,out,"),
        ("fleet.csv", "b,a.json,out/feeders/b,"),
        ("fleet.csv", "a,out/feeders/b/net.json,a.csv,\nb,a.json,a.csv,"),
        ("fleet.csv", "b,a.json,a.csv,out/feeders/b/layout.toml"),
    ],
)
def test_results_among_a_manifests_input_are_refused(tmp_path, manifest, row):
    touch(tmp_path, "a.json", "a.csv", "out/lines.csv", "out/feeders/b/net.json", "out/feeders/b/layout.toml")
    (tmp_path / manifest).write_text(f"name,net,measurements,layout\n{row}\n")
    refused(tmp_path, manifest, "out")


def test_a_result_that_is_a_link_to_input_is_refused(tmp_path):
    touch(tmp_path, "in/a.json", "in/a.csv", "out/feeders/a/findings.csv")
    try:
        (tmp_path / "out/feeders/a/net.json").symlink_to(tmp_path / "in/a.json")
    except OSError:
        pytest.skip("This account may not make links.")
    refused(tmp_path, "in", "out")
