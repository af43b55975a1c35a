import numpy as np
import pandas as pd
import pytest

from pp_lineid.errors import MeasurementError, OptionError
from pp_lineid.files.measurements import read_measurements
from tests.files.exports import TIMES, notes, read, series, small_net, values


def places(table):
    """Where the power was put, and its first value in kW."""
    first = table[table.measurement_type == "p"].drop_duplicates(["element_type", "element"])
    return {(row.element_type, row.element): round(1e3 * row.value, 9) for row in first.itertuples()}


@pytest.mark.parametrize(
    ("meter", "place"),
    [
        (7, ("bus", 7)),
        (7.0, ("bus", 7)),
        ("Bus 7", ("bus", 7)),
        (" FARM ", ("bus", 7)),
        ("h_100", ("load", 0)),
        ("load 2", ("load", 2)),
        ("line 1 from", ("line", 1)),
    ],
)
def test_a_meter_is_found_in_a_column_and_in_a_header(meter, place):
    assert places(read(series(meter=meter, p_kw=2.0))) == {place: 2.0}
    header = f"P {int(meter) if isinstance(meter, float) else meter} [kW]"
    assert places(read(pd.DataFrame({header: 2.0}, index=TIMES))) == {place: 2.0}


@pytest.mark.parametrize(
    ("target", "place", "kw"),
    [
        (9, ("bus", 9), 2.0),
        ("Flats", ("bus", 9), 2.0),
        ("H-301", ("load", 2), 2.0),
        (("line", 2, "to"), ("line", 2), 2.0),
        ("line 2 to reversed", ("line", 2), -2.0),
        ("Roof", ("sgen", 0), 2.0),
    ],
)
def test_a_mapping_wins_over_a_name(target, place, kw):
    assert places(read(series(p_kw=2.0), meters={"Farm": target})) == {place: kw}


def test_a_load_meters_voltage_is_its_buss_and_a_mapping_may_give_the_phase():
    table = read(series(meter="X", u_v=400.0, p_kw=1.0), meters=pd.Series({"X": "load 1 L2"}))
    assert table.iloc[:2, 1:5].to_numpy().tolist() == [["p", "load", 1, "b"], ["v", "bus", 7, "b"]]


@pytest.mark.parametrize("target", [5, -7, "Castle", "line 1", "line 1 hv", 7.5])
def test_a_mapping_to_nowhere_is_refused(target):
    with pytest.raises(OptionError, match="not in the net"):
        read(series(p_kw=1.0), meters={"Farm": target})


def test_a_mapping_may_hold_other_feeders_meters():
    assert places(read(series(p_kw=1.0), meters={"elsewhere": "Castle"})) == {("bus", 7): 1.0}


def test_unknown_meters_are_named_and_ignored_ones_are_not():
    rows = [series(meter=meter, p_kw=1.0) for meter in ("Farm", "H-100", "Castle", "Flats", "9")]
    table = read(rows, meters={"Flats": "ignore"})
    assert places(table) == {("bus", 7): 1.0, ("load", 0): 1.0}
    assert "left out: 'Castle', '9'." in notes(table)
    with pytest.raises(MeasurementError, match=r"'Castle'.*meters="):
        read(rows[2])


def test_numbers_that_are_both_names_and_indices_need_match():
    net = small_net()
    net.bus["name"] = [1, 2, 7, 4, 5]
    rows = pd.concat([series(meter=4, p_kw=1.0), series(meter=7, p_kw=2.0)])
    with pytest.raises(MeasurementError, match='match="bus_name" or match="bus_index"'):
        read_measurements(rows, net)
    by_index, by_name = {("bus", 4): 1.0, ("bus", 7): 2.0}, {("bus", 4): 2.0, ("bus", 7): 1.0}
    assert places(read_measurements(rows, net, match="bus_index")) == by_index
    assert places(read_measurements(rows, net, match="bus_name")) == by_name
    assert places(read_measurements(rows.rename(columns={"meter": "bus name"}), net)) == by_name


def test_a_name_that_looks_like_an_index_is_a_name():
    net = small_net()
    net.load["name"] = ["Load 1", "Load 2", "Load 7", "Load 8"]
    table = read_measurements([series(meter=meter, p_kw=1.0) for meter in ("Load 1", "Load 3")], net)
    assert places(table) == {("load", 0): 1.0}


def test_a_name_that_two_buses_bear_is_refused():
    net = small_net()
    net.bus.loc[9, "name"] = "Farm"
    with pytest.raises(MeasurementError, match="bus 7 or bus 9"):
        read_measurements(series(p_kw=1.0), net)


def test_a_prosumers_meter_covers_the_bus_unless_the_plant_has_its_own():
    house = series(meter="H-200", p_kw=[1.0, -2.0, 1.0, 1.0])
    assert places(read(house)) == {("bus", 7): 1.0}
    for plant in (series(meter="Roof", p_kw=3.0), series(meter="Roof", export_kw=3.0)):
        assert places(read([house, plant])) == {("load", 1): 1.0, ("sgen", 0): 3.0}


def test_meters_at_one_bus_add_up_and_a_new_one_continues_the_old():
    rows = pd.concat(
        [
            series(meter="A", p_kw=[1.0, 1.0, None, 1.0], u_v=400.0),
            series(TIMES[:1], meter="B", p_kw=2.0, u_v=408.0),
            series(TIMES[1:], meter="C", p_kw=4.0, u_v=0.0),
        ]
    )
    for table in (read(rows.assign(bus=9)), read(rows, meters=dict.fromkeys("ABC", "Flats"))):
        assert values(table, "p", 9) == pytest.approx([0.003, 0.005, 0.005])
        assert values(table, "v", 9) == pytest.approx([1.01, 1.0, 1.0, 1.0])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("meter", "place"), [("busbar", ("trafo", 0)), ("supply", ("bus", 0))])
def test_the_substations_meter_gets_pandapowers_sign(meter, place, sign):
    demand = np.array([1.0, 3.0, 2.0, 5.0])
    table = read([series(p_kw=demand), series(meter=meter, p_kw=sign * (demand + 1), q_kvar=sign * 1.0)])
    assert places(table) == {("bus", 7): 1.0, place: -2.0}
    assert values(table, "q") == [-0.001] * 4


def test_a_current_at_a_customer_is_left_out_and_named():
    table = read(series(p_kw=1.0, current_a=4.0))
    assert set(table.measurement_type) == {"p"}
    assert "Currents" in notes(table)


def test_a_file_for_each_meter_or_each_quantity(tmp_path):
    pd.DataFrame({"time": TIMES, "P1 (kW)": 1.0, "P2 (kW)": 2.0}).to_csv(tmp_path / "Farm.csv", index=False)
    pd.DataFrame({"time": TIMES, "Farm": 400.0, "9": 404.0}).to_csv(
        tmp_path / "voltage_L1_V.csv", index=False
    )
    (tmp_path / "lines.csv").write_text("line,length\n1,30\n")
    table = read(tmp_path, meters={9: 9})
    assert values(table, "p", 7, phase="b") == [0.002] * 4
    assert values(table, "v", 9, phase="a") == [1.01] * 4
    assert "lines.csv" in notes(table)
    assert values(read(tmp_path / "F*.csv"), "p", phase="a") == [0.001] * 4
    assert places(read({"P (kW)": pd.DataFrame({4: [1.0], 7: [2.0]})})) == {("bus", 4): 1.0, ("bus", 7): 2.0}


def test_a_placed_meter_that_is_in_no_file_is_named():
    table = read(series(meter="1SAG007", p_kw=1.0), meters={"1sag007": 7, "1SAG077": 9, "Spare": "ignore"})
    assert "meters= places meters that have no readings: '1SAG077'." in notes(table)
