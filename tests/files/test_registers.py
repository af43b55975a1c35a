"""Units, energy, signs and netting, against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from pp_lineid.errors import MeasurementError
from pp_lineid.files.measurements import read_measurements
from tests.files.exports import PHASE_V, TIMES, notes, read, series, small_net, values


@pytest.mark.parametrize(
    ("header", "reading", "measurement_type", "value", "phase"),
    [
        ("v_reading", PHASE_V, "v", 1.0, None),
        ("Voltage [kV]", 0.408, "v", 1.02, None),
        ("vm_pu", 0.97, "v", 0.97, None),
        ("v", 0.97, "v", 0.97, None),
        ("voltage", 0.97, "v", 0.97, None),
        ("Spannung L2", PHASE_V, "v", 1.0, "b"),
        ("UL3N", PHASE_V, "v", 1.0, "c"),
        ("Va (V)", PHASE_V, "v", 1.0, "a"),
        ("U L1-L2 (V)", 404, "v", 1.01, None),
        ("va_degree", -150, "va", -150, None),
        ("Voltage angle (rad)", np.pi, "va", 180, None),
        ("P (K W)", 2, "p", 0.002, None),
        ("Energy [kW·h]", 2, "p", 0.008, None),
        ("kw_reading", 2, "p", 0.002, None),
        ("ActivePowerL1_W", 2, "p", 2e-6, "a"),
        ("Power phase A (kW)", 2, "p", 0.002, "a"),
        ("p_b_mw", 2, "p", 2, "b"),
        ("P- [kW]", 2, "p", -0.002, None),
        ("Einspeisung (kWh)", 2, "p", -0.008, None),
        ("1-1:1.29.0 (Wh)", 2, "p", 8e-6, None),
        ("kVArh", 2, "q", 0.008, None),
        ("Reactive energy capacitive (kWh)", 2, "q", -0.008, None),
        ("I1 (A)", 20, "i", 0.02, "a"),
        ("Current phase A (A)", 20, "i", 0.02, "a"),
        ("i_ka", 0.02, "i", 0.02, None),
    ],
)
def test_headers(header, reading, measurement_type, value, phase):
    table = read(series(**{header: reading}), meters={"Farm": "line 1 to"})
    assert values(table, measurement_type) == pytest.approx([value] * 4)
    assert len(table) == 4 and table.get("phase", [None])[0] == phase


@pytest.mark.parametrize(
    "header", ["Max voltage (V)", "Power factor", "S (kVA)", "Temperature (°C)", "Price (EUR/kWh)", "f (Hz)"]
)
def test_other_columns_are_left_out_and_named(header):
    table = read(series(p_kw=1.0, **{header: 230.0}))
    assert set(table.measurement_type) == {"p"}
    assert header in notes(table)


def test_a_voltage_that_fits_no_rating_needs_nominal_v():
    with pytest.raises(MeasurementError, match=r"'Farm'.*about 101.*0\.4 kV.*nominal_v="):
        read(series(u_v=101.0))
    assert values(read(series(u_v=101.0), nominal_v=100), "v") == pytest.approx([1.01] * 4)


def test_half_of_a_split_phase_voltage_is_not_taken_for_line_to_neutral():
    net = small_net()
    net.bus["vn_kv"] = 0.24
    with pytest.raises(MeasurementError, match="nominal_v=120"):
        read_measurements(series(u_v=124.0), net)


def test_generation_positive_leaves_named_directions_alone():
    table = read(
        [series(p_kw=2.0, q_kvar=1.0), series(meter="Flats", import_kw=3.0)], generation_positive=True
    )
    assert table.value[:3].tolist() == pytest.approx([-0.002, 0.003, -0.001])


def test_a_row_per_register_with_tariffs_blanks_and_the_repeated_hour(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Van datum;Van tijdstip;Tot datum;Tot tijdstip;EAN;Meter;Register;Volume;Eenheid;Validatiestatus\n"
        '26-10-2025;01:00:00;26-10-2025;02:00:00;="0054";X1;Afname Dag;0,5;kWh;Gevalideerd\n'
        '26-10-2025;01:00:00;26-10-2025;02:00:00;="0054";X1;Injectie Dag;;kWh;Geen verbruik\n'
        '26-10-2025;02:00:00;26-10-2025;02:00:00;="0054";X1;Afname Nacht;0,25;kWh;Geschat\n'
        '26-10-2025;02:00:00;26-10-2025;02:00:00;="0054";X1;Injectie Nacht;1,0;kWh;Gevalideerd\n'
        '26-10-2025;02:00:00;26-10-2025;03:00:00;="0054";X1;Afname Nacht;2,0;kWh;Gevalideerd\n'
        '26-10-2025;02:00:00;26-10-2025;03:00:00;="0054";X1;Injectie Nacht;0,0;kWh;Gevalideerd\n'
        '26-10-2025;03:00:00;26-10-2025;04:00:00;="0054";X1;Afname Nacht;;kWh;Geen gegevens\n'
        '26-10-2025;03:00:00;26-10-2025;04:00:00;="0054";X1;Injectie Nacht;0,0;kWh;Gevalideerd\n'
    )
    for meter in ("0054", "X1"):
        table = read(tmp_path / "a.csv", meters={meter: 7}, timezone="Europe/Brussels")
        assert table.time.tolist() == list(pd.date_range("2025-10-25 23:00Z", periods=3, freq="h"))
        assert values(table, "p", 7) == pytest.approx([0.0005, -0.00075, 0.002])
    assert "estimated were kept: 1" in notes(table) and "only one of import and export" in notes(table)
    measured = read(
        tmp_path / "a.csv", meters={"X1": 7}, timezone="Europe/Brussels", columns={"Geschat": "ignore"}
    )
    assert values(measured, "p") == pytest.approx([0.0005, 0.002])


@pytest.mark.parametrize(
    "columns",
    [
        {"import_kw": [3, 0, 1, 2], "export_kw": [0, 2, 4, 0]},
        {"import_kw": [3, 0, 1, 2], "export_kw": [0, -2, -4, 0]},
        {"import_kw": [3, None, None, 2], "export_kw": [None, 2, 3, None]},
        {"power_kw": [3, 0, 1, 2], "export_kw": [0, 2, 4, 0]},
        {"import_t1_kw": [3, 0, 0, 0], "import_t2_kw": [0, 0, 1, 2], "export_kw": [0, 2, 4, 0]},
        {"p_kw": [3, -2, -3, 2], "import_kwh": [9, 9, 9, 9], "export_kwh": [0, 0, 0, 0]},
    ],
)
def test_netting(columns):
    assert values(read(series(**columns)), "p") == pytest.approx([0.003, -0.002, -0.003, 0.002])


def test_a_gap_in_one_register_is_a_gap():
    table = read(series(range(6), import_kw=[3, None, 3, 3, 3, 3], export_kw=1.0))
    assert table.time.tolist() == [0, 2, 3, 4, 5]


def test_counters_are_differenced_but_not_across_a_gap_or_a_failed_read():
    times = pd.date_range("2025-05-13", periods=8, freq="15min").delete(3)
    drawn = [5000.0, 5000.5, 5000.75, 5002.0, 5003.0, 0.0, 5004.0]
    table = read(series(times, import_kwh=drawn, export_kwh=120.0))
    assert table.time.tolist() == list(times[[0, 1, 3]])
    assert values(table, "p") == pytest.approx([0.002, 0.001, 0.004])
    assert "counters" in notes(table)


def test_a_word_in_the_header_settles_counter_or_interval():
    assert values(read(series(cumulative_kwh=[0, 1, 3, 4])), "p") == pytest.approx([0.004, 0.008, 0.004])
    assert values(read(series(kwh=[0, 1, 3, 4])), "p") == pytest.approx([0, 0.004, 0.012, 0.016])
    steady = [1.000, 1.001, 1.002, 1.003]
    assert values(read(series(interval_kwh=steady)), "p") == pytest.approx(np.multiply(steady, 0.004))


def test_energy_stamped_at_the_end_moves_to_the_start():
    assert read(series(kwh=1.0), columns={"time": "end time"}).time[1] == TIMES[0]


def test_energy_over_an_unknown_interval_needs_it():
    hours = pd.date_range("2025-05-12", periods=20, freq="h")
    for times in (range(3), hours.append(pd.date_range("2025-05-13", periods=40, freq="15min"))):
        with pytest.raises(MeasurementError, match="interval="):
            read(series(times, kwh=1.0))
    assert values(read(series(range(3), kwh=1.0), interval="10min"), "p") == pytest.approx([0.006] * 3)


def test_start_and_end_give_each_rows_own_interval():
    start = pd.to_datetime(["2025-05-13 08:00", "2025-05-13 08:30", "2025-05-13 08:45"])
    rows = series(start, end=start + pd.to_timedelta([30, 15, 15], unit="min"), kwh=1.0)
    assert values(read(rows), "p") == pytest.approx([0.002, 0.004, 0.004])


def test_overlapping_files_count_each_reading_once():
    rows = series(import_kwh=[1.0, 2.0, 1.0, 3.0], export_kwh=0.0)
    table = read([rows[:3], rows[1:]])
    assert values(table, "p") == pytest.approx([0.004, 0.008, 0.004, 0.012])
    assert "merged with it: 4" in notes(table)


def test_phases_in_a_column_and_a_total_beside_them():
    rows = series(TIMES[0], phase=["L1", "2", "c", ""], p_kw=[1.0, 2.0, 3.0, 6.0])
    table = read(rows)
    assert dict(zip(table.phase, table.value, strict=True)) == pytest.approx(
        {"a": 1e-3, "b": 2e-3, "c": 3e-3}
    )
    assert "Set aside as totals" in notes(table)


def test_phase_voltages_with_only_a_total_power_are_averaged():
    table = read(series(u1=PHASE_V, u2=1.03 * PHASE_V, u3=[PHASE_V] * 3 + [0], p_kw=3.0))
    assert "phase" not in table
    assert values(table, "v") == pytest.approx([1.01] * 3)


def test_registers_that_differ_in_unknown_words_alone_are_not_mixed():
    rows = pd.concat([series(register="Lieferung", kwh=1.0), series(register="Abgabe", kwh=0.25)])
    with pytest.raises(MeasurementError, match=r'Lieferung.*Abgabe.*columns=\{"abgabe": "export"'):
        read(rows)
    table = read(rows, columns={"abgabe": "export"})
    assert values(table, "p") == pytest.approx([0.003] * 4)
    assert "passed over: 'kwh Lieferung'" in notes(table)


def test_tariffs_in_a_column_are_not_phases():
    rows = pd.concat([series(tariff="A", kwh=1.0), series(tariff="B", kwh=0.25)])
    assert values(read(rows), "p") == pytest.approx([0.005] * 4)


def test_quadrants_are_not_taken_for_phases():
    rows = series(q1_kvar=3.0, q4_kvar=1.0)
    assert values(read(rows), "q") == pytest.approx([0.002] * 4)
    assert values(read(rows, columns={"Q1": "Q import", "Q4": "Q export"}), "q") == pytest.approx([0.002] * 4)


def test_a_status_covers_every_reading_in_its_row():
    rows = series(u_v=[400, 404, None, 396], p_mw=[1, 9, None, 2])
    rows["Status"] = ["Valid", "Estimated value", "No consumption", "Invalid"]
    kept = read(rows)
    assert values(kept, "p") == [1, 9, 0, 2] and len(values(kept, "v")) == 3
    assert "estimated were kept: 1" in notes(kept) and "invalid were kept: 1" in notes(kept)
    table = read(rows, columns={"Estimated": "ignore"})
    assert values(table, "p") == [1, 0, 2] and values(table, "v") == pytest.approx([1.0, 0.99])
    assert "ignored were left out: 1" in notes(table)


def test_a_status_after_each_reading_covers_that_one():
    rows = series(u_v=400.0, first=["Bad", "", "", ""], p_mw=[1, 2, 3, 4], second=["", "Bad", "", ""])
    table = read(rows.rename(columns={"first": "Status", "second": "Status"}), columns={"Bad": "ignore"})
    assert table.time[table.measurement_type == "v"].tolist() == list(TIMES[1:])
    assert values(table, "p") == [1, 3, 4]


@pytest.mark.parametrize("header", ["kwh", "cumulative kwh"])
def test_an_interval_that_contradicts_the_stamps_is_named(header):
    rows = series(u_v=400.0, **{header: [1.0, 2.0, 3.0, 4.0]})
    assert "interval= gives 5 min, but the stamps give 15 min" in notes(read(rows, interval="5min"))
    assert "interval=" not in notes(read(rows, interval="15min"))


@pytest.mark.parametrize("is_one_file", [True, False])
def test_a_counters_rise_goes_with_voltages_that_are_stamped_at_the_end(is_one_file):
    voltages, counters = series(u_v=400.0), series(cumulative_mwh=[10, 11, 13, 16])
    source = voltages.merge(counters) if is_one_file else [voltages, counters]
    for columns, times in (({}, TIMES[:-1]), ({"time": "end time"}, TIMES[1:])):
        table = read(source, columns=columns)
        assert table.time[table.measurement_type == "p"].tolist() == list(times)
        assert table.time[table.measurement_type == "v"].tolist() == list(TIMES)
        assert values(table, "p") == [4, 8, 12]


def test_a_counters_rise_goes_with_voltages_that_are_stamped_at_the_start():
    counters = series(cumulative_mwh=[10, 11, 13, 16]).rename(columns={"time": "until"})
    table = read([series(u_v=400.0), counters])
    assert table.time[table.measurement_type == "p"].tolist() == list(TIMES[:-1])


@pytest.mark.parametrize(
    ("p_kw", "factors", "q_kvar"),
    [
        ([4, -4, 3, 0], [0.8, 0.8, 1.0, 0.0], [3, 3, 0]),
        ([4, -4, 3, 3], [80, 80, 60, 100], [3, 3, 4, 0]),
        ([4, -4, 3, 3], [0.8, -0.8, 0.6, 0.6], [3, 3, 4, 4]),
        ([-4, -4, -3, 3], [0.8, 0.8, 0.6, -0.6], [-3, -3, -4, -4]),
        ([4, 4, -3, -3], [0.8, -0.8, 0.6, -0.6], [3, -3, 4, -4]),
    ],
)
def test_a_power_factor_gives_the_reactive_power(p_kw, factors, q_kvar):
    table = read(series(p_kw=p_kw, PF=factors))
    assert values(table, "q") == pytest.approx(np.divide(q_kvar, 1e3))
    assert "worked out from the power factor" in notes(table)


def test_a_power_factor_gives_way_to_reactive_power_and_keeps_to_its_phase():
    assert values(read(series(p_kw=4.0, q_kvar=-1.0, cos_phi="0.8 cap")), "q") == [-0.001] * 4
    table = read(series(p_l1_kw=4.0, p_l2_kw=3.0, power_factor_l2=0.6, pf=0.9))
    assert values(table, "q") == values(table, "q", phase="b") == pytest.approx([0.004] * 4)
    assert values(read(series(p_kw=4.0, pf=0.8, cos_phi=0.6)), "q") == pytest.approx([0.003] * 4)
    assert not values(read(series(p_kw=4.0, pf=0.8), columns={"pf": "ignore"}), "q")
