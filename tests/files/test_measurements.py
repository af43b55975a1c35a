"""The standard table, layouts and limits."""

import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pp_lineid.errors import MeasurementError, OptionError
from pp_lineid.files.measurements import read_measurements
from pp_lineid.files.reader import limits
from pp_lineid.files.tables import write_table
from tests.files.exports import PHASE_V, READINGS, TIMES, assert_same, expected, notes, read, series, values


def test_the_standard_table_passes_through_without_a_copy():
    source = expected().assign(name="kept")
    table = read(source)
    assert all(np.shares_memory(table[name].to_numpy(), source[name].to_numpy()) for name in source)
    table.attrs["notes"].append("ours")
    table["more"] = 1
    assert source.attrs == {} and "more" not in source


def test_notes_survive_a_second_reading_and_a_join():
    table = read(READINGS)
    assert read(table).attrs == read([table]).attrs == table.attrs
    assert "matched by bus name" in notes(table) and "V line to neutral" in notes(table)
    assert "'Farm' is bus 7" in notes(table) and "'Müller 1' is bus " in notes(table)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_full_standard_table_reads_back_with_no_note(tmp_path, suffix):
    source = pd.DataFrame(
        {
            "time": TIMES.tz_localize("UTC"),
            "measurement_type": ["v", "va", "p", "i"],
            "element_type": ["bus", "bus", "ext_grid", "trafo"],
            "element": [4, 4, 0, 99],
            "side": [None, None, None, "lv"],
            "phase": ["ab", None, "?", None],
            "meter": ["007", "Head", None, "head"],
            "value": [1.01, -150.0, -1e-7, 0.25],
            "std_dev": [0.001, np.nan, 1e-9, 0.01],
            "window_s": [600, 0, np.nan, 0.2],
            "stamp": ["end", None, None, "start"],
            "accuracy_class": [0.5, np.nan, 1, 0.2],
        }
    )
    write_table(source, tmp_path / f"a.{suffix}")
    table = read(tmp_path / f"a.{suffix}")
    pd.testing.assert_frame_equal(table, source)
    assert table.attrs["notes"] == []


def test_a_standard_table_with_units_and_names():
    source = pd.DataFrame(
        {
            "Time": 0,
            "Measurement type": ["V", "p", "i", "p"],
            "Element type": ["bus", "load", "line", "bus"],
            "Element": ["Farm", "H-301", "1", "Castle"],
            "Value": [PHASE_V, 2.0, 30.0, 1.0],
            "Std dev": [PHASE_V / 100, 0.1, 1.0, 1.0],
            "Unit": ["V", "kW", "A", "kW"],
        }
    )
    table = read(source)
    assert table.element.tolist() == [7, 2, 1]
    assert table.value.tolist() == pytest.approx([1.0, 0.002, 0.03])
    assert table.std_dev.tolist() == pytest.approx([0.01, 1e-4, 1e-3])
    assert "left out: 1" in notes(table)
    with pytest.raises(MeasurementError, match="unit 'kw' for 'v'"):
        read(source.assign(Unit="kW"))


def test_a_standard_table_joins_an_export():
    head = expected()[:1].assign(element_type="line", element=0, side="from", std_dev=0.5)
    table = read([READINGS, head])
    assert_same(table[table.side.isna()].drop(columns=["side", "std_dev"]), expected())
    assert table.std_dev.count() == 1


def test_a_standard_table_needs_a_time_unless_it_is_one_instant():
    assert read(expected()[:3].drop(columns="time")).time.tolist() == [0, 0, 0]
    with pytest.raises(MeasurementError, match='no column "time"'):
        read(expected().drop(columns="time"))
    with pytest.raises(MeasurementError, match="lacks value"):
        read(expected().drop(columns="value"))


def test_the_stored_layout_of_version_1(tmp_path):
    rows = ["Periode;Anlage;Spg;Arbeit", "01/02/2025 08:00;Łąka;101;1.000", "01/02/2025 08:15;Łąka;103;2.000"]
    (tmp_path / "a.csv").write_bytes("\n".join([*rows, "01/02/2025 08:00;Z0;1;1"]).encode("cp1250"))
    layout = Path(__file__).with_name("stored") / "layout_v1.toml"
    table = read(tmp_path / "a.csv", layout=layout)
    assert table.time.unique().tolist() == [pd.Timestamp("2025-02-01 07:00Z")]
    assert values(table, "p", 0, element_type="load") == pytest.approx([-6.0])
    assert values(table, "v", 4) == pytest.approx([1.02])
    overridden = read(tmp_path / "a.csv", layout=layout, generation_positive=False, meters={"Łąka": 7})
    assert values(overridden, "p", 7) == pytest.approx([6.0])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("version = 2", "version 2"),
        ("zone = 'UTC'", "unknown keys zone"),
        ("a b", "not TOML"),
        ("dayfirst = 'no'", "true or false"),
    ],
)
def test_a_bad_layout(tmp_path, content, cause):
    (tmp_path / "a.toml").write_text(content)
    with pytest.raises(OptionError, match=cause):
        read(READINGS, layout=tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("timezone", "Mars/Olympus"),
        ("interval", 15),
        ("interval", "15"),
        ("resample", "-1h"),
        ("decimal", ";"),
        ("encoding", "runes"),
        ("match", "name"),
        ("meters", [1]),
        ("columns", {"a": 1}),
        ("nominal_v", 0),
    ],
)
def test_a_bad_argument(name, value):
    with pytest.raises(OptionError, match=f"{name}="):
        read(READINGS, **{name: value})


def test_a_bad_source(tmp_path):
    for source, cause in (
        (tmp_path / "a.csv", "no file"),
        (tmp_path, "holds no CSV"),
        (3, "int"),
        ([], "No reading"),
    ):
        with pytest.raises(MeasurementError, match=cause):
            read(source)
    with pytest.raises(OptionError, match="pandapower net"):
        read_measurements(READINGS, "net.json")


def test_a_sparse_table_is_refused_before_it_is_spread_out():
    n_rows = 15_000
    sparse = expected()[:1].loc[[0] * n_rows].assign(time=range(n_rows), element=range(n_rows))
    tracemalloc.start()
    try:
        with pytest.raises(MeasurementError, match=r"225,000,000 cells.*resample="):
            read([sparse])
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_too_many_rows_are_refused_in_every_format(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_READINGS", 7)
    monkeypatch.setattr(limits, "MOST_WORKBOOK_CELLS", 30)
    for suffix in ("csv", "xlsx", "parquet"):
        write_table(READINGS, tmp_path / f"a.{suffix}")
        with pytest.raises(MeasurementError, match=f"a.{suffix} is too large"):
            read(tmp_path / f"a.{suffix}")
    with pytest.raises(MeasurementError, match="up to frame 2 is too large"):
        read([series(p_kw=1.0), series(q_kvar=1.0)])


def test_a_workbook_is_judged_by_its_unpacked_size_and_its_width(tmp_path, monkeypatch):
    workbook = openpyxl.Workbook()
    for row in range(1, 2001):
        workbook.active.cell(row, 1, row)
    workbook.active["XFD1"] = "stray"
    workbook.save(tmp_path / "a.xlsx")
    with pytest.raises(MeasurementError, match="25,000,000 cells"):
        read(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(10**6))
    monkeypatch.setattr(limits, "MOST_WORKBOOK_BYTES", 10**6)
    with pytest.raises(MeasurementError, match="when unpacked"):
        read(tmp_path / "a.xlsx")
