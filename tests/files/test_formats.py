"""NEM12, MSCONS, DSMR P1 and PRIME, against values worked out by hand."""

import gzip

import numpy as np
import pandas as pd
import pytest

from pp_lineid.errors import MeasurementError
from tests.files import messages as write
from tests.files.exports import found, notes, read, read_text, values
from tests.files.messages import DRAWN_KWH, SAMPLES, zipped

HOLD = {
    "nem12.csv": {f"{at // 2:02}:{at % 2 * 30:02} p": 2 * kwh - 0.1 for at, kwh in enumerate(DRAWN_KWH[:46])},
    "profile.edi": {"12:00Z p": 1.5, "12:15Z p": -3.0},
    "p1.log": {"12:00Z p": 0.5, "12:00Z v": 230, "12:00:01Z p": 1.5, "12:00:01Z v": 231},
    "S02.xml": {"12:00Z p": 0.4, "12:00Z q": 0.09, "13:00Z p": -0.9, "13:00Z q": -0.05},
}
WINDOWS = {"nem12.csv": 1800, "profile.edi": 900, "p1.log": 0, "S02.xml": 3600}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_format_is_known_by_its_content_however_it_is_packed(tmp_path, name):
    content = SAMPLES[name].encode()
    forms = {
        "download": content,
        "a.txt": SAMPLES[name].replace("\r\n", "\n").encode("utf-16"),
        "a.gz": gzip.compress(content),
        "a.zip": zipped("inner.zip", zipped(f"{name}.gz", gzip.compress(content))),
        "b.zip": zipped("data/0001", content),
        "folder/a.dat": content,
    }
    (tmp_path / "folder").mkdir()
    for file, saved in forms.items():
        (tmp_path / file).write_bytes(saved)
        table = read(tmp_path / file.partition("/")[0])
        assert found(table) == pytest.approx(HOLD[name]), file
        assert set(table.window_s) == {WINDOWS[name]}
        assert set(table.get("stamp", ["none"])) == {"start" if WINDOWS[name] else "none"}


def test_nem12_adds_circuits_and_skips_check_meters(tmp_path):
    streams = {"E1": 1, "E2": 0.5, "B1": 0.25, "F1": 9, "Q1": 0.2, "K1": 0.05, "T1": 9}
    records = [
        record
        for suffix, value in streams.items()
        for record in (
            write.nem12_stream(suffix, "kvarh" if suffix[0] in "QK" else "kWh", 15),
            write.nem12_day([value] * 96),
        )
    ]
    table = read_text(
        tmp_path,
        write.nem12(*records, write.nem12_stream("V1", "V", 15), write.nem12_day([400] * 96)),
        timezone="Australia/Perth",
    )
    assert table.time.iloc[0] == pd.Timestamp("2025-05-13 00:00+10:00")
    assert table.groupby("measurement_type").value.agg(["min", "max"]).to_numpy().ravel() == pytest.approx(
        [5e-3, 5e-3, 6e-4, 6e-4, 1, 1]
    )
    assert "check meters: 'F1'" in notes(table)


@pytest.mark.parametrize("quality", ["E52", "S14", "F14", "N", "V"])
@pytest.mark.parametrize("suffix", ["E2", "B1"])
def test_nem12_leaves_out_a_time_of_which_any_part_is_no_measurement(tmp_path, quality, suffix):
    days = [write.nem12_day([1] * 48), write.nem12_day([1] * 48, date="20250514")]
    other = [write.nem12_day([0.5] * 48, quality), write.nem12_day([0.5] * 48, date="20250514")]
    table = read_text(
        tmp_path, write.nem12(write.nem12_stream("E1"), *days, write.nem12_stream(suffix), *other)
    )
    assert set(table.time.dt.day) == {14} and "null values were left out: 48" in notes(table)


def test_nem12_with_a_changed_interval_a_correction_and_a_short_day(tmp_path):
    text = write.nem12(
        *(
            write.nem12_stream("E1"),
            write.nem12_day([9] * 48),
            write.nem12_day([1] * 48),
            write.nem12_day([1] * 47, date="20250512"),
        ),
        *(write.nem12_stream("E1", minutes=5), write.nem12_day([0.5] * 288, date="20250514")),
    )
    table = read_text(tmp_path, text.partition("\n")[2].replace(",", ";").replace(".", ","))
    assert values(table, "p") == pytest.approx([0.002] * 48 + [0.006] * 288)
    assert table.window_s.tolist() == [1800] * 48 + [300] * 288
    assert "'300,20250512'" in notes(table) and "B1 of 'Farm'" in notes(table)


def test_mscons_with_substitutes_quadrants_units_and_two_meters(tmp_path):
    value, register = write.mscons_value, write.mscons_register
    drawn = [
        value("1400", "1415", 1),
        value("1415", "1430", 2, "67"),
        [*value("1430", "1445", 3), "STS+Z32++Z88"],
    ]
    text = write.mscons(
        (
            "Farm",
            register("1-1:1.29.0", *drawn),
            register("1-1:5.29.0", value("1400", "1415", 0.5)),
            register("1-1:8.29.0", value("1400", "1415", 0.25)),
        ),
        (
            "Flats",
            register("1-1:2.5.0", value("1400", "1415", 7, unit=":KWT")),
            register("7-1:99.33.17", value("1400", "1500", 7)),
        ),
    )
    for form in (
        text,
        text.replace("'", "'\r\n"),
        text.replace("UNA:+.", "UNA:+,").replace(":0.", ":0,").replace("+", "*").replace("?*", "+"),
    ):
        table = read_text(tmp_path, form)
        assert found(table) == pytest.approx({"12:00Z p": 4, "12:00Z q": 1, "12:00Z p@9": -7})
        assert "unusable values were left out: 2" in notes(table) and "segments" not in notes(table)


def test_mscons_values_that_follow_each_other(tmp_path):
    period = ["DTM+163:202505131200:203", "DTM+672:15:806"]
    text = write.mscons(("Farm", period, write.mscons_register("1-1:1.29.0", ["QTY+220:1", "QTY+220:2"])))
    assert found(read_text(tmp_path, text)) == pytest.approx({"12:00 p": 4, "12:15 p": 8})


def test_the_checksum_of_these_tests_is_the_published_one():
    assert write.crc16(b"123456789") == 0xBB3D


def test_p1_by_phase_through_the_repeated_hour_with_damaged_telegrams(tmp_path):
    lines = ["1-0:1.8.1(001000.000*kWh)", "1-0:1.7.0(03.000*kW)", "1-0:1.4.0(09.000*kW)"]
    lines += [
        f"1-0:{code}.7.0(0{kw}.000*kW)" for code, kw in {21: 1, 41: 2, 61: 0, 22: 0, 42: 0, 62: 4}.items()
    ]
    good = [write.telegram(stamp, *lines, serial="E0012") for stamp in ("251026023000S", "251026023000W")]
    spoilt = write.telegram("251026040000W", *lines, serial="E0012").replace("02.000", "07.000")
    text = good[0][60:] + good[0] + spoilt + good[1][:150] + "\n" + good[1] + good[1][:90]
    stamped = "".join(f"Oct 26 00:30:00 {line}" for line in text.splitlines(keepends=True))
    for form, options in ((text, {}), (stamped, {"name": "a.log", "meters": {"E0012": 7}})):
        table = read_text(tmp_path, form, **options)
        kws = {"a": 1, "b": 2, "c": -4}
        assert found(table) == {
            f"2025-10-26 0{hour}:30Z p{phase}": kw for hour in (0, 1) for phase, kw in kws.items()
        }
        assert "wrong checksum were left out: 1" in notes(table) and "cut off were left out: 3" in notes(
            table
        )


def test_p1_of_a_single_phase_meter_names_no_phase_of_the_grid(tmp_path):
    text = write.telegram(
        "250513140000S", "1-0:1.7.0(01.000*kW)", "1-0:21.7.0(01.000*kW)", "1-0:32.7.0(231.0*V)"
    )
    assert found(read_text(tmp_path, text)) == pytest.approx({"12:00Z p": 1, "12:00Z v": 231})
    assert found(read_text(tmp_path, text, keep_detail=True, timezone="Europe/Helsinki")) == pytest.approx(
        {"11:00Z p?": 1, "11:00Z v?": 231}
    )


def test_prime_reports(tmp_path):
    means = write.prime(
        "S14",
        'Fh="20250513140000000S" Bc="00" V1="231" V2="0" V3="" Simp="9"',
        'Fh="20250513150000000S" Bc="82" V1="200" V2="0" V3=""',
        'Fh="FFFFFFFFFFFFFF000W" Bc="00" V1="200"',
    )
    table = read_text(
        tmp_path,
        means.replace("</Cnc>", '<Cnt Id="Flats" ErrCat="3" ErrCode="3"/></Cnc>'),
        timezone="Europe/Lisbon",
    )
    assert found(table) == pytest.approx({"13:00Z va": 231}) and (table.window_s[0], table.stamp[0]) == (
        3600,
        "end",
    )
    assert all(cause in notes(table) for cause in ("invalid were left out: 1", "without a time", "'Flats'"))
    phases = " ".join(f'L{n}v="23{n}" L{n}i="4" Pimp{n}="{n}00" Pexp{n}="50"' for n in (1, 2, 3))
    samples = read_text(
        tmp_path, write.prime("S21", f'Fh="20250513140000000S" {phases} I3="12" Pimp="600" Pexp="150"')
    )
    assert np.round(list(found(samples).values()), 9).tolist() == [0.05, 0.15, 0.25, 231, 232, 233]
    in_kwh = read_text(
        tmp_path, write.prime("S02", 'Fh="20250513150000000S" AI="2" AE="0"', meter='Id="Farm" Magn="1000"')
    )
    assert found(in_kwh) == {"12:00Z p": 2}


ENTITY = "<!DOCTYPE Report [<!ENTITY a {}>]>" + write.prime(
    "S14", 'Fh="20250513140000000S" V1="231"'
).replace("</Cnc>", "&a;</Cnc>")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("100,NEM13,202505140300,MDP,RET\n900\n", "not NEM12"),
        (SAMPLES["nem12.csv"].replace(",30,", ",7,"), "interval of 5, 15 or 30"),
        (SAMPLES["nem12.csv"].replace("kWh", "kVAh"), "unit 'kVAh'"),
        (
            write.nem12(
                write.nem12_stream("E1"),
                write.nem12_day([1] * 48),
                write.nem12_stream("B1", minutes=15),
                write.nem12_day([1] * 96),
            ),
            "different intervals",
        ),
        (SAMPLES["profile.edi"][:-60], "cut off"),
        (SAMPLES["profile.edi"].replace(":0.5'", ":0.5:MTQ'"), "unit 'MTQ'"),
        (SAMPLES["p1.log"].replace("*V", "*v"), "wrong checksum"),
        (SAMPLES["S02.xml"][:-20], "cut off"),
        (SAMPLES["S02.xml"].replace(' Magn="1"', ""), "no Magn"),
        (SAMPLES["S02.xml"].replace("<Cnc", "<a>" * 100 + "<Cnc"), "nested"),
        (ENTITY.format('"text"'), "entities"),
        (ENTITY.format('SYSTEM "other.txt"'), "entities"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_a_bad_message_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(MeasurementError, match=cause):
        read_text(tmp_path, text)
