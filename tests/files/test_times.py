import numpy as np
import pandas as pd
import pytest

from pp_lineid.errors import MeasurementError
from tests.files.exports import TIMES, notes, read, series, values

ZONE = "Europe/Brussels"


def night(start, freq="15min", periods=16):
    """True times, the local clock at each, and a power that counts them."""
    utc = pd.date_range(start, periods=periods, freq=freq, tz="UTC")
    return utc, series(utc.tz_convert(ZONE).tz_localize(None), p_mw=np.arange(periods) + 1.0)


@pytest.mark.parametrize("start", ["2025-03-29 23:00", "2025-10-25 23:00"])
@pytest.mark.parametrize("order", ["forwards", "backwards", "interleaved"])
def test_both_clock_changes(start, order):
    utc, rows = night(start)
    rows = {
        "forwards": rows,
        "backwards": rows[::-1],
        "interleaved": rows.sort_values("time", kind="stable"),
    }[order]
    table = read(pd.concat([rows, rows.assign(meter="Flats")]), timezone=ZONE)
    for bus in (7, 9):
        assert table.time[table.element == bus].tolist() == list(utc)
        assert values(table, "p", bus) == list(range(1, 17))


def test_without_a_zone_the_repeated_hour_is_left_out():
    table = read(night("2025-10-25 23:00")[1])
    assert values(table, "p") == [1, 2, 3, 4, 13, 14, 15, 16]
    assert "timezone=" in notes(table)


def test_a_stamp_of_the_repeated_hour_that_comes_once_is_not_guessed():
    table = read(night("2025-10-25 23:00")[1].drop(5), timezone=ZONE)
    assert set(range(1, 17)) - set(values(table, "p")) == {6, 10}
    assert "exactly twice: 1" in notes(table)


def test_a_clock_that_stays_on_winter_time():
    rows = series(pd.date_range("2025-03-30 01:00", periods=4, freq="h"), p_kw=1.0)
    with pytest.raises(MeasurementError, match=r"02:00:00.*skip.*\+01:00"):
        read(rows, timezone=ZONE)
    assert read(rows, timezone="+01:00").time[0] == pd.Timestamp("2025-03-30 00:00Z")


@pytest.mark.parametrize(
    "stamp",
    [
        "2025-05-13T08:15Z",
        "2025-05-13 10:15:00+02:00",
        "2025-05-13T03:15:00.000-0500",
        "13.05.2025 10:15 CEST",
        "05/13/2025 8:15 AM UTC",
        "Tue, 13 May 2025 08:15:00 GMT",
        1747124100,
        1747124100000,
    ],
)
def test_stamps_with_a_zone_become_utc(stamp):
    assert read(series([stamp], p_kw=1.0)).time.tolist() == [pd.Timestamp("2025-05-13 08:15Z")]


def test_spreadsheet_days_and_the_end_of_a_day():
    assert read(series([45790.34375], p_kw=1.0)).time[0] == pd.Timestamp("2025-05-13 08:15")
    apart = pd.DataFrame({"Datum": "13.05.2025", "Uhrzeit": ["23:45", "24:00"], "Farm P kW": 1.0})
    assert read(apart).time.tolist() == [pd.Timestamp("2025-05-13 23:45"), pd.Timestamp("2025-05-14")]


def test_steps_stay_steps():
    assert read(series([35038, 35039], p_kw=1.0)).time.tolist() == [35038, 35039]


def test_day_or_month_first():
    one_day = series(["01/02/2025 08:00", "01/02/2025 08:15"], p_kw=1.0)
    with pytest.raises(MeasurementError, match=r"01/02/2025.*dayfirst="):
        read(one_day)
    assert read(one_day, dayfirst=True).time[0].month == 2
    assert read(one_day, dayfirst=False).time[0].month == 1
    two_days = read(series(["01/02/2025 23:45", "01/03/2025 00:00"], p_kw=1.0))
    assert two_days.time.dt.month.tolist() == [1, 1]
    assert "month first" in notes(two_days)


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        (["08:00", "08:15"], "no column holds the date"),
        (["2025-05-13 08:00Z", "2025-05-13 08:15"], "mixes"),
        (["2025-05-13 08:00 CST", "2025-05-13 08:15 CST"], "timezone="),
        (["morning", "noon"], "'morning'"),
        (["13/01/2025 08:00", "01/14/2025 08:00"], "dayfirst="),
    ],
)
def test_times_that_cannot_be_placed(stamps, cause):
    with pytest.raises(MeasurementError, match=cause):
        read(series(stamps, p_kw=1.0))


def test_local_and_zoned_files_are_joined_only_with_a_zone():
    parts = [series(p_kw=1.0), series((TIMES - pd.Timedelta("2h")).tz_localize("UTC"), u_v=400.0)]
    with pytest.raises(MeasurementError, match="timezone="):
        read(parts)
    assert read(parts, timezone=ZONE).time.value_counts().tolist() == [2, 2, 2, 2]
    with pytest.raises(MeasurementError, match="step numbers"):
        read([parts[0], series(range(4), u_v=400.0)])


def test_stamps_a_few_seconds_off_are_rounded():
    table = read(series(TIMES + pd.to_timedelta([3, -2, 7, 1], unit="s"), p_kw=1.0))
    assert table.time.tolist() == list(TIMES)
    assert "rounded to 15 min" in notes(table)


def test_different_steps_are_named_and_can_be_resampled():
    voltages = series(pd.date_range(TIMES[0], periods=6, freq="10min"), u_v=[400, 404, 0, 392, 396, 400])
    parts = [voltages, series(p_mw=[1.0, 2.0, 3.0, 5.0])]
    assert "resample=" in notes(read(parts))
    table = read(parts, resample="30min")
    assert values(table, "v") == pytest.approx([1.005, 0.99])
    assert values(table, "p") == [1.5, 4.0]


HALF_HOURS = pd.date_range("2025-05-13", periods=24, freq="30min")


def late(seconds, meter):
    return series(HALF_HOURS + pd.to_timedelta(seconds, unit="s"), meter, u_v=400.0, mwh=np.arange(24) % 5)


@pytest.mark.parametrize("seconds", [240, -240, 400, np.random.default_rng(0).uniform(0, 400, 24).round()])
def test_meters_a_few_minutes_apart_are_aligned(seconds):
    table = read([late(0, "Flats"), late(seconds, "Farm")])
    assert table.time.value_counts(sort=False).to_dict() == dict.fromkeys(HALF_HOURS, 4)
    assert values(table, "p", 7) == values(table, "p", 9)
    assert "30 min steps" in notes(table) and "'Farm'" in notes(table).partition("30 min steps")[2]


def test_meters_that_agree_keep_their_stamps():
    table = read([late(240, "Flats"), late(240, "Farm")])
    assert table.time[0] == HALF_HOURS[0] + pd.Timedelta("4min") and "steps" not in notes(table)
    assert read([late(900, "Flats"), late(960, "Farm")]).time.nunique() == 24


def test_meters_too_far_apart_to_align_are_named_with_the_cure():
    parts = [late(0, "Flats"), late(840, "Farm")]
    assert read(parts).time.nunique() == 48 and 'resample="30min"' in notes(read(parts))
    table = read(parts, resample="30min")
    assert table.time.nunique() == 24 and "resample=" not in notes(table)
