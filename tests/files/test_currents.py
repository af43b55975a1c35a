"""Meters that give voltage, current and a power factor or angle, and readings that contradict physics."""

import numpy as np
import pandas as pd
import pytest

from pp_lineid.errors import MeasurementError
from tests.files.exports import PHASE_V, TIMES, notes, read, series, values

ANGLE_DEG = np.degrees(np.arctan2(3, 4))


def powers(table, **labels):
    return [1e3 * np.array(values(table, kind, **labels)) for kind in "pq"]


@pytest.mark.parametrize(
    ("columns", "options", "p_kw", "q_kvar"),
    [
        ({"PF": 0.8}, {}, 2, 1.5),
        ({"Power factor (%)": 80}, {}, 2, 1.5),
        ({"Phase angle (deg)": ANGLE_DEG}, {}, 2, 1.5),
        ({"Angle (°)": 180 + ANGLE_DEG}, {}, -2, -1.5),
        ({"phi rad": -np.arctan2(3, 4)}, {}, 2, -1.5),
        ({"A": ANGLE_DEG}, {"columns": {"A": "phase angle lead deg"}}, 2, -1.5),
        ({"PF": -0.8}, {"columns": {"PF": "power factor export"}}, -2, 1.5),
        ({"PF": -0.8}, {"columns": {"PF": "power factor capacitive"}}, 2, -1.5),
        ({"PF": 0.8, "I (amp)": -10}, {}, -2, 1.5),
        ({"PF": 0.8, "U (V)": 400}, {}, 0.8 * 4 * 3**0.5, 0.6 * 4 * 3**0.5),
    ],
)
def test_voltage_and_current_give_the_powers(columns, options, p_kw, q_kvar):
    table = read(series(**{"U (V)": 250, "I (amp)": 10} | columns), **options)
    assert powers(table) == [pytest.approx([p_kw] * 4), pytest.approx([q_kvar] * 4)]
    assert set(table.measurement_type) == {"v", "p", "q"} and "P and Q were worked out" in notes(table)


def test_each_phase_has_its_own_powers_unless_the_factor_is_a_total():
    phases = {f"{name} L{n}": value for n in (1, 2, 3) for name, value in (("U", 250), ("amp", 10 * n))}
    table = read(series(**phases, **{f"PF L{n}": 0.8 for n in (1, 2, 3)}))
    assert powers(table, phase="c") == [pytest.approx([6] * 4), pytest.approx([4.5] * 4)]
    assert powers(read(series(**phases, PF=0.8)))[0] == pytest.approx([12] * 4)
    angles = {f"Phase angle L{n} (deg)": -120 * (n - 1) for n in (1, 2, 3)}
    assert set(read(series(**phases, **angles)).measurement_type) == {"v", "va"}


def test_amps_and_degrees_are_told_from_their_size():
    table = read(series(V=250, I=10, Angle=ANGLE_DEG))
    assert powers(table) == [pytest.approx([2] * 4), pytest.approx([1.5] * 4)]
    phases = {
        f"{name}_{phase}": x for phase in "AB" for name, x in (("U", 250), ("Current", 10), ("PF", 0.8))
    }
    assert powers(read(series(**phases)), phase="a")[0] == pytest.approx([2] * 4)
    with pytest.raises(MeasurementError, match=r"'Angle' .* has no unit"):
        read(series(V=250, I=10, Angle=0.5))


def standard(readings, **columns):
    rows = [(time, *reading) for time in TIMES[:2] for reading in readings]
    return pd.DataFrame(
        rows, columns=["time", "measurement_type", "element_type", "element", "value"]
    ).assign(**columns)


@pytest.mark.parametrize("shift", [("pf", 0.8), ("phase_angle", ANGLE_DEG), ("phi", ANGLE_DEG)])
@pytest.mark.parametrize(("phase", "n_phases"), [("b", 1), ("?", 1), (None, 3)])
def test_the_same_in_the_standard_table(tmp_path, shift, phase, n_phases):
    readings = [("v", "bus", 7, 250 / PHASE_V), ("i", "load", 1, 0.01), (shift[0], "load", 1, shift[1])]
    source = standard(readings, phase=phase, window_s=300.0)
    source.to_csv(tmp_path / "a.csv", index=False)
    for table in (read(source), read(tmp_path / "a.csv")):
        assert table.measurement_type.tolist() == ["v", "p", "q"] * 2 and set(table.window_s) == {300}
        assert powers(table, element_type="load") == [
            pytest.approx([2 * n_phases] * 2),
            pytest.approx([1.5 * n_phases] * 2),
        ]


def test_a_standard_table_in_volts_with_a_power_or_without_a_current():
    in_volts = standard(
        [("v", "bus", 7, 250), ("i", "bus", 7, 10), ("pf", "bus", 7, 0.8)], unit=["V", "A", ""] * 2
    )
    assert powers(read(in_volts))[0] == pytest.approx([2, 2])
    assert powers(read(standard([("p", "bus", 7, 0.004), ("pf", "bus", 7, 0.8)])))[1] == pytest.approx([3, 3])
    with pytest.raises(MeasurementError, match="neither an active power nor a voltage and a current"):
        read(in_volts[in_volts.unit != "A"])


def test_a_power_is_checked_against_voltage_times_current():
    rows = series(u_v=250.0, current_amp=10.0)
    assert "does not fit" not in notes(read(rows.assign(p_kw=2.0)))
    assert "'Farm' (20 times as much)" in notes(read(rows.assign(p_kw=50.0)))
    for header, value in (("p_kw", 2000.0), ("p_w", 2.0)):
        with pytest.raises(MeasurementError, match="off by a thousand"):
            read(rows.assign(**{header: value}))
