"""Against a real time series, one of whose steps diverges."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

from pp_lineid.errors import MeasurementError
from pp_lineid.files.measurements import read_measurements
from tests.files.exports import TIMES, notes, read, small_net, values

LOADS_MW = [0.002, 50.0, 0.006]
LOGGED = [
    ("res_bus", "vm_pu"),
    ("res_load", "p_mw"),
    ("res_line", "i_to_ka"),
    ("res_line", "loading_percent"),
]


@pytest.fixture(scope="module")
def writer():
    net = small_net()
    ConstControl(
        net,
        "load",
        "p_mw",
        [0],
        data_source=DFData(pd.DataFrame({0: LOADS_MW})),
        profile_name=[0],
        recycle=False,
    )
    writer = OutputWriter(net, range(3), log_variables=LOGGED)
    run_timeseries(net, range(3), continue_on_divergence=True, verbose=False, numba=False)
    return net, writer


@pytest.fixture(scope="module")
def last_step():
    net = small_net()
    net.load.loc[0, "p_mw"] = LOADS_MW[-1]
    pp.runpp(net, numba=False)
    return net


def save(writer, folder, suffix):
    net, writer = writer
    writer.output_path, writer.output_file_type = str(folder), suffix
    writer.dump_to_file(net)
    return folder


@pytest.mark.parametrize("form", ["writer", "output", ".csv", ".csv.gz", ".json", ".xlsx"])
def test_every_form(tmp_path, writer, last_step, form):
    table = read({"writer": writer[1], "output": writer[1].output}.get(form) or save(writer, tmp_path, form))
    assert table.time.unique().tolist() == [0, 2]
    assert values(table, "p", 0, element_type="load") == pytest.approx([0.002, 0.006])
    assert values(table, "v", time=2) == pytest.approx(last_step.res_bus.vm_pu.tolist(), abs=1e-7)
    assert values(table, "i", time=2, side="to") == pytest.approx(
        last_step.res_line.i_to_ka.tolist(), abs=1e-7
    )
    assert "did not converge" in notes(table) and "loading_percent" in notes(table)


def test_single_files(tmp_path, writer):
    assert set(read(save(writer, tmp_path, ".csv") / "res_load" / "p_mw.csv").time) == {0, 2}


def test_pickles_are_not_opened(tmp_path, writer):
    with pytest.raises(MeasurementError, match="pickle"):
        read(save(writer, tmp_path, ".p"))
    assert len(read(save(writer, tmp_path, ".csv"))) == 2 * (5 + 4 + 3)


def test_three_phases_time_stamps_and_a_step_without_load():
    output = {
        "res_bus_3ph.vm_b_pu": pd.DataFrame({7: [1.0, 0.99]}, index=TIMES[:2]),
        "res_line_3ph.p_b_from_mw": pd.DataFrame({1: [0.0, 0.002]}, index=TIMES[:2]),
    }
    table = read(output)
    assert values(table, "p", 1, side="from", phase="b") == [0.0, 0.002]
    assert table.time.unique().tolist() == list(TIMES[:2])


def test_a_log_written_in_parts(tmp_path):
    (tmp_path / "res_bus").mkdir()
    pd.DataFrame({7: [1.01, 0, 0]}).to_csv(tmp_path / "res_bus" / "vm_pu_81.25.csv", sep=";")
    pd.DataFrame({7: [0, 0, 1.03]}).to_csv(tmp_path / "res_bus" / "vm_pu.csv", sep=";")
    assert values(read(tmp_path), "v") == [1.01, 1.03]


@pytest.mark.parametrize("form", ["writer", ".csv", ".json"])
@pytest.mark.parametrize("buses", [[0, 1, 9, 4, 7], [0, 1, 4, 2, 3]])
def test_a_batch_numbers_its_columns_from_zero_whatever_the_indices(tmp_path, form, buses):
    net = small_net()
    pp.toolbox.reindex_buses(net, dict(zip(net.bus.index, buses, strict=True)))
    pp.toolbox.reindex_elements(net, "line", [2, 0, 5])
    profile = DFData(pd.DataFrame({0: [0.002, 0.03]}))
    ConstControl(net, "load", "p_mw", [0], data_source=profile, profile_name=[0])
    logged = [("res_bus", "vm_pu"), ("res_line", "i_to_ka")]
    writer = OutputWriter(net, range(2), str(tmp_path), form.replace("writer", ".p"), log_variables=logged)
    run_timeseries(net, range(2), verbose=False, numba=False)
    assert list(writer.output["res_bus.vm_pu"]) == list(range(5))
    table = read_measurements(writer if form == "writer" else tmp_path, net)
    pp.runpp(net, numba=False)
    last = table[table.time == 1].set_index(["measurement_type", "element"]).value
    assert last["v"].to_dict() == pytest.approx(net.res_bus.vm_pu.to_dict(), abs=1e-6)
    assert last["i"].to_dict() == pytest.approx(net.res_line.i_to_ka.to_dict(), abs=1e-6)


def test_a_log_without_readings():
    with pytest.raises(MeasurementError, match="log_variable"):
        read({"res_line.loading_percent": pd.DataFrame({0: [1.0]})})
