"""Saving a net over its only copy."""

import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import BarChart
from openpyxl.comments import Comment

from pp_lineid.errors import NetError
from pp_lineid.files import netfile
from pp_lineid.files.netfile import NetFile
from pp_lineid.files.nets import read_net, write_net
from tests.files.exports import small_net


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    write_net(small_net(), path := tmp_path_factory.mktemp("plain") / "net.xlsx")
    return path


def edited(plain, path, edit):
    workbook = openpyxl.load_workbook(plain)
    edit(workbook)
    workbook.save(path)
    return path


def own_sheet(*rows):
    def edit(workbook):
        sheet = workbook.create_sheet("notes")
        for row in rows:
            sheet.append(row)

    return edit


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_text_of_digits_stays_text(tmp_path, suffix):
    net, path = small_net(), tmp_path / f"net.{suffix}"
    net.name = "0042"
    net.load["name"] = [f"54144882000000012{number}" for number in range(4)]
    net.load["serial"] = [541448820000000123 + number for number in range(4)]
    net.line["name"], net.line["plot"], net.line["checked"] = "007", ["00123", None, "1e5"], "TRUE"
    net.std_types["line"]["050"] = net.std_types["line"]["NAYY 4x50 SE"] | {"article": "0815"}
    write_net(net, path)
    NetFile(path).save(path)
    read = read_net(path)
    assert read.name == "0042" and read.std_types["line"]["050"]["article"] == "0815"
    for table, columns in {"load": ["name", "serial"], "line": ["name", "plot", "checked"]}.items():
        pd.testing.assert_frame_equal(read[table][columns], net[table][columns], check_exact=True)


@pytest.mark.parametrize("has_types", [True, False])
def test_numbers_and_flags_typed_as_text_are_read_as_such(plain, tmp_path, has_types):
    def edit(workbook):
        sheet = workbook["line"]
        for header, text in {None: "0", "length_km": "0.25", "in_service": "FALSE"}.items():
            sheet.cell(2, [cell.value for cell in sheet[1]].index(header) + 1, text)
        if not has_types:
            del workbook["dtypes"]

    line = read_net(edited(plain, tmp_path / "net.xlsx", edit)).line
    assert line.length_km.to_dict() == {0: 0.25, 1: 0.2, 2: 0.2}
    assert line.in_service.tolist() == [False, True, True]


def test_a_plain_sheet_of_ones_own_is_kept(plain, tmp_path):
    rows = [("plot", "owner"), ("007", "0123"), (1.5, 2)]
    path = edited(plain, tmp_path / "net.xlsx", own_sheet(*rows))
    assert "formatting" in NetFile(path).save(path)
    assert list(openpyxl.load_workbook(path)["notes"].values) == rows


@pytest.mark.parametrize(
    ("edit", "lost"),
    [
        (own_sheet(("id", "sum"), (1, "=1+1")), "formula in notes!B2"),
        (own_sheet(("Call the fitter",)), "cell notes!A1"),
        (own_sheet(("id", "kW", "kW"), (1, 2, 3)), "cell notes!C1"),
        (lambda workbook: setattr(workbook["line"]["B2"], "comment", Comment("Dug up", "")), "comments"),
        (lambda workbook: workbook["line"].add_chart(BarChart()), "charts"),
    ],
)
def test_a_workbook_that_would_lose_something_is_not_replaced(plain, tmp_path, edit, lost):
    path = edited(plain, tmp_path / "net.xlsx", edit)
    before, source = path.read_bytes(), NetFile(path)
    with pytest.raises(NetError, match=f"{lost}.*-o"):
        source.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]
    assert lost in source.save(tmp_path / "new.xlsx")


def test_every_table_must_read_back(tmp_path, monkeypatch):
    def careless(net, path):
        other = small_net()
        other.load.loc[2, "name"] = 301
        write_net(other, path)

    write_net(small_net(), path := tmp_path / "net.json")
    monkeypatch.setattr(netfile, "write_net", careless)
    with pytest.raises(NetError, match="'name' of load 2"):
        NetFile(path).save(path)
    assert list(tmp_path.iterdir()) == [path] and read_net(path).load.name[2] == "H-301"


def test_no_backup_is_ever_overwritten(tmp_path):
    write_net(small_net(), path := tmp_path / "net.json")
    for length_km in (1.0, 2.0, 3.0):
        source = NetFile(path)
        source.net.line["length_km"] = length_km
        source.save(path)
    for suffix, length_km in {"bak.1": 0.2, "bak.2": 1.0, "bak": 2.0}.items():
        copy = (tmp_path / f"net.json.{suffix}").replace(tmp_path / "copy.json")
        assert read_net(copy).line.length_km[0] == length_km
