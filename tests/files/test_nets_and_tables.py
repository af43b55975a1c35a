import json
import pickle

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData

from pp_lineid.errors import LineIdError, NetError, OptionError
from pp_lineid.files.netfile import NetFile
from pp_lineid.files.nets import read_net, write_net
from pp_lineid.files.tables import write_table
from tests.files.exports import small_net

NAMES = ["=1+1", "@SUM(A1)", "#N/A", "Łąka", "NA"]


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_a_net_with_controllers_reads_back(tmp_path, suffix):
    net = small_net()
    net.bus["name"] = NAMES
    net.line["extra"] = [0.1, None, 1 / 3]
    DiscreteTapControl(net, 0, 0.9, 1.1)
    ConstControl(net, "load", "p_mw", [0], data_source=DFData(pd.DataFrame({"a": [1.0]})), profile_name=["a"])
    write_net(net, tmp_path / f"net.{suffix}")
    read = read_net(tmp_path / f"net.{suffix}")
    assert read.bus.name.tolist() == NAMES
    pd.testing.assert_frame_equal(read.line.drop(columns="geo"), net.line.drop(columns="geo"), rtol=1e-14)
    assert [type(controller) for controller in read.controller.object] == [DiscreteTapControl, ConstControl]
    for each in (net, read):
        pp.runpp(each, numba=False)
    assert read.res_bus.vm_pu.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-12)


@pytest.fixture
def own_module(tmp_path, monkeypatch):
    """A user's controller, whose module leaves a mark when it is imported."""
    (tmp_path / "own_control.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    yield {"_module": "own_control", "_class": "Control", "_object": "{}"}
    assert not (tmp_path / "imported").exists()


def test_a_module_that_json_names_is_not_imported(tmp_path, own_module):
    content = json.loads(pp.to_json(small_net()))
    cells = json.dumps({"columns": ["object"], "index": [0], "data": [[own_module]]})
    table = {"_module": "pandas.core.frame", "_class": "DataFrame", "orient": "split"}
    for entry, cause in (
        (own_module, "own_control.Control"),
        (own_module | {"_class": "function"}, "own_control.function"),
        (table | {"_object": cells}, "own_control.Control"),
        (table | {"_object": str(tmp_path / "other.json")}, "cannot be read"),
        ({"_module": "pandapower.file_io", "_class": "from_pickle", "_object": "net.p"}, "from_pickle"),
    ):
        content["_object"]["controller"] = entry
        (tmp_path / "net.json").write_text(json.dumps(content))
        with pytest.raises(NetError, match=cause):
            read_net(tmp_path / "net.json")


def test_a_module_that_a_workbook_names_is_not_imported(tmp_path, own_module):
    net = small_net()
    net["controller"] = pd.DataFrame({"object": [own_module]})
    write_net(net, tmp_path / "net.xlsx")
    with pytest.raises(NetError, match=r"own_control\.Control"):
        read_net(tmp_path / "net.xlsx")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("net.p", pickle.dumps({}), "pickle"),
        ("net.json", pickle.dumps({}), "cannot be read"),
        ("net.json", b"", "cannot be read"),
        ("net.json", b'{"a": 1}', "no pandapower net"),
        ("net.xlsx", b"text", "cannot be read"),
        ("net.csv", b"a,b", "not a net file"),
        ("net.json", None, "Cannot read"),
    ],
)
def test_what_is_not_a_net(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(NetError, match=cause):
        read_net(tmp_path / name)


def test_a_net_that_windows_saved_again(tmp_path):
    (tmp_path / "NET.JSON").write_text(pp.to_json(small_net()), encoding="utf-16")
    assert read_net(tmp_path / "NET.JSON").bus.name[4] == "Müller 1"


def test_a_net_that_someone_saved_meanwhile_is_not_replaced(tmp_path):
    path = tmp_path / "net.json"
    write_net(small_net(), path)
    ours = NetFile(path)
    path.write_text("theirs")
    with pytest.raises(NetError, match="changed by something else"):
        ours.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


def test_text_stays_text(tmp_path):
    frame = pd.DataFrame({"=name": NAMES, "mixed": [1, "a\x07", None, 2.5, "b"], "x": -1.5}).rename_axis(
        "line"
    )
    for suffix in ("csv", "xlsx", "parquet"):
        write_table(frame, tmp_path / f"a.{suffix}")
    cells = [row[1] for row in openpyxl.load_workbook(tmp_path / "a.xlsx").active.iter_rows()]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in ["=name", *NAMES]]
    lines = (tmp_path / "a.csv").read_text(encoding="utf-8").splitlines()
    assert lines[:3] == ["\ufeffline,'=name,mixed,x", "0,'=1+1,1,-1.5", "1,'@SUM(A1),a\x07,-1.5"]
    assert pd.read_parquet(tmp_path / "a.parquet")["=name"].tolist() == NAMES
    assert frame["=name"].tolist() == NAMES


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(self, path, **options):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", full_disk)
    with pytest.raises(LineIdError, match="No space left"):
        write_table(pd.DataFrame({"a": [1]}), tmp_path / "a.csv")
    with pytest.raises(OptionError, match=r"\.csv or \.xlsx or \.parquet"):
        write_table(pd.DataFrame({"a": [1]}), tmp_path / "a.txt")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
