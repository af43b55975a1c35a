"""Each shape gives the same table, however it was saved."""

import csv
import gzip
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_lineid.errors import LineIdError, MeasurementError
from pp_lineid.files.measurements import read_measurements
from pp_lineid.files.reader.containers.numbers import parse_numbers
from tests.files.exports import (
    READINGS,
    SHAPES,
    assert_same,
    expected,
    notes,
    read,
    series,
    small_net,
    values,
)


def saved(encoding="utf-8", before="", after="", change=str, **options):
    return lambda frame: (
        before + change(frame.to_csv(index=False, **{"lineterminator": "\n"} | options)) + after
    ).encode(encoding)


SPELLINGS = {
    "clean": saved(),
    "bom": saved("utf-8-sig"),
    "utf16_tabs": saved("utf-16", sep="\t"),
    "utf16_unmarked": saved("utf-16-le"),
    "cp1252": saved("cp1252", lineterminator="\r\n"),
    "old_mac": saved(lineterminator="\r"),
    "decomposed": saved(change=lambda text: unicodedata.normalize("NFD", text)),
    "decimal_comma": saved(sep=";", decimal=","),
    "quoted_decimal_comma": saved(decimal=","),
    "all_quoted": saved(quoting=csv.QUOTE_ALL),
    "spaced": saved(change=lambda text: text.replace(",", ", ")),
    "capitals": saved(change=str.upper),
    "title": saved(before="Meter export, May\nDate:,2025-06-01\n\n"),
    "sep_line": saved(before="sep=;\n", sep=";"),
    "empty_rows": saved(change=lambda text: text.replace("\n", "\n\n  \n", 2), after=",,,,\n\n"),
    "trailing_separator": saved(change=lambda text: text.replace("\n", ",\n")),
    "day_first": saved(date_format="%d/%m/%Y %H:%M"),
    "month_first": saved(date_format="%m/%d/%y %I:%M %p"),
    "dots": saved(date_format="%d.%m.%Y %H:%M:%S"),
    "month_name": saved(date_format="%d %b %Y %H:%M"),
    "compact": saved(date_format="%Y%m%d%H%M"),
    "columns_reversed": lambda frame: saved()(frame.iloc[:, ::-1]),
    "pandas_index": lambda frame: frame.to_csv().encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("shape", SHAPES)
def test_csv(tmp_path, shape, spelling):
    (tmp_path / "export.csv").write_bytes(SPELLINGS[spelling](SHAPES[shape]()))
    assert_same(read(tmp_path / "export.csv"), expected())


@pytest.mark.parametrize("shape", SHAPES)
def test_frame_parquet_gzip_and_workbook(tmp_path, shape):
    frame = SHAPES[shape]()
    frame.set_index("time").to_parquet(tmp_path / "a.parquet")
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(saved()(frame)))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as workbook:
        pd.DataFrame({"Remarks": ["read by hand"]}).to_excel(workbook, sheet_name="About", index=False)
        frame.to_excel(workbook, sheet_name="Data", index=False, startrow=2, startcol=1)
    for source in (frame, frame.astype(str), *tmp_path.iterdir()):
        assert_same(read(source), expected())
    pd.testing.assert_frame_equal(frame, SHAPES[shape]())
    assert frame.attrs == {}


def test_units_in_a_second_header_row(tmp_path):
    (tmp_path / "a.csv").write_text("time;meter;U;P\n;;[V];[kW]\n2025-05-13 08:00;Farm;400;1,5\n")
    assert read(tmp_path / "a.csv").value.tolist() == [0.0015, 1.0]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_meters_above_their_channels(tmp_path, suffix):
    frame = READINGS.pivot(index="time", columns="meter").swaplevel(axis=1).sort_index(axis=1)
    path = tmp_path / f"a.{suffix}"
    frame.to_csv(path) if suffix == "csv" else frame.to_excel(path)
    assert_same(read(path), expected())
    assert_same(read(frame), expected())


@pytest.mark.parametrize(("page", "name"), [("cp1251", "Школа"), ("cp1250", "Łąka"), ("cp932", "学校")])
def test_the_nets_names_tell_the_code_page(tmp_path, page, name):
    net = small_net()
    net.bus.loc[7, "name"] = name
    (tmp_path / "a.csv").write_bytes(saved(page)(READINGS.replace({"Farm": name, "Müller 1": "H-100"})))
    table = read_measurements(tmp_path / "a.csv", net)
    assert values(table, "q", 7) == pytest.approx([0.0015, 0.00075, -0.0005, 0.000375])
    assert page in notes(table)


def test_a_mark_that_could_be_either_needs_decimal(tmp_path):
    (tmp_path / "a.csv").write_text("step;meter;P (W)\n0;Farm;1.234\n1;Farm;12\n")
    with pytest.raises(MeasurementError, match=r"'1\.234'.*decimal="):
        read(tmp_path / "a.csv")
    assert values(read(tmp_path / "a.csv", decimal=","), "p") == pytest.approx([1234e-6, 12e-6])
    assert values(read(tmp_path / "a.csv", decimal="."), "p") == pytest.approx([1.234e-6, 12e-6])


def test_one_column_settles_the_mark_for_another(tmp_path):
    (tmp_path / "a.csv").write_text("step;meter;P (W);U (V)\n0;Farm;1.234;400,0\n")
    assert read(tmp_path / "a.csv").value.tolist() == pytest.approx([1234e-6, 1.0])


def test_typed_numbers():
    typed = ["−1.5", "(2.5)", "3.5-", "1 234.5", "４.５", "5.5 kW", " 6.5 ", 7.5]
    table = read(series(range(8), p_kw=typed))
    assert values(table, "p") == pytest.approx(np.array([-1.5, -2.5, -3.5, 1234.5, 4.5, 5.5, 6.5, 7.5]) / 1e3)


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 2", "800 W", "1,2,3", "inf"])
def test_a_cell_without_a_number_is_left_out_and_named(cell):
    table = read(series(p_kw=["1.5", cell, "2.5", "3.5"]))
    assert values(table, "p") == pytest.approx([0.0015, 0.0025, 0.0035])
    assert repr(cell) in notes(table)


def test_a_column_of_words_is_refused():
    with pytest.raises(MeasurementError, match="hold no number"):
        read(series(p_kw=["on", "off", "on", "1"]))


def test_a_total_and_a_cut_off_row_are_left_out_and_named(tmp_path):
    (tmp_path / "a.csv").write_bytes(saved(after="Farm,Total,1,2,3\nFarm,2025-05-13 09:00,23")(READINGS))
    table = read(tmp_path / "a.csv")
    assert_same(table, expected())
    assert "'Total'" in notes(table) and "09:00,23'" in notes(table)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("time,meter,P (kW)\n", "no rows"),
        ("time,meter,P (kW)\n0,Farm,1,5\n1,Farm,2,5\n", "3 headers, but 4 fields"),
        ('time,meter,P (kW)\n0,Farm,1\n1,Farm,1\n2,"Farm,1\n3,Farm,1\n4,Farm,1\n5,Farm,1\n', "never closed"),
        ("time,meter,colour\n0,Farm,red\n", "no column or register.*'colour'"),
        ("meter,P (kW)\nFarm,1\n", "no column of times"),
        ("time,meter,power\n0,Farm,1\n", "no unit"),
        ("time,meter,P (kW),power (W)\n0,Farm,1,1000\n", "both .* read as active power"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(MeasurementError, match=cause):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.csv.gz", "a.csv", "a.pkl", "a.xls"])
def test_a_damaged_file_is_refused_by_name(tmp_path, name):
    (tmp_path / name).write_bytes(np.random.default_rng(0).bytes(500))
    with pytest.raises(MeasurementError, match=name):
        read(tmp_path / name)


@given(
    st.lists(st.decimals(-(10**9), 10**9, places=4), min_size=1, max_size=5),
    st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\u00a0")]),
)
def test_any_number_reads_back_in_any_style(numbers, marks):
    decimal, thousands = marks
    style = str.maketrans({".": decimal, ",": thousands})
    text = pa.chunked_array([[f"{number:,f}".translate(style) for number in numbers]])
    assert parse_numbers(text, decimal).tolist() == [float(number) for number in numbers]


@given(
    st.sampled_from(list(SHAPES)),
    st.floats(0, 1),
    st.integers(0, 30),
    st.text(',;"\n\t -.:0a\x00', max_size=4),
)
def test_damage_gives_a_table_or_our_error(tmp_path, shape, place, length, insert):
    text = SHAPES[shape]().to_csv(index=False)
    at = int(place * len(text))
    (tmp_path / "a.csv").write_bytes((text[:at] + insert + text[at + length :]).encode())
    try:
        table = read(tmp_path / "a.csv")
    except LineIdError as error:
        assert len(str(error)) > 10
    else:
        assert np.isfinite(table.value).all() and table.time.notna().all()
