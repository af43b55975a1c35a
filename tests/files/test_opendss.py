"""The line codes, as OpenDSS itself reads and solves them."""

import copy
import json
import re
from functools import cache

import numpy as np
import opendssdirect
import pandapower as pp
import pytest

from pp_lineid import LineIdError, estimate_line_params, export_line_codes
from tests.truth import nets, unbalanced
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise

WIRING = re.compile(r"(?m)^! line (\d+).*, from bus (\d+) to bus (\d+): (linecode=.*)$")


def open_in_dss(net, path):
    """A circuit built from the file alone: its codes, and the comments that say where each belongs."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    lines = WIRING.findall(path.read_text())
    dss.Text.Commands(
        [
            f"set defaultbasefrequency={net.f_hz}",
            f"new circuit.test bus1=b0 basekv={net.bus.vn_kv[0]} r1=0 x1=1e-9 r0=0 x0=1e-9",
            f'redirect "{path}"',
            *(f"new line.l{line} bus1=b{a} bus2=b{b} {rest}" for line, a, b, rest in lines),
        ]
    )
    return dss


def solve(net, path):
    """Voltage magnitudes by bus and phase, with the net's asymmetric loads."""
    dss, kv = open_in_dss(net, path), net.bus.vn_kv[0] / np.sqrt(3)
    for index, load in net.asymmetric_load.iterrows():
        for node, p in enumerate("abc", start=1):
            dss.Text.Command(
                f"new load.d{index}{p} bus1=b{load.bus}.{node} phases=1 kv={kv} vminpu=0.5 vmaxpu=2 "
                f"kw={1e3 * load[f'p_{p}_mw']} kvar={1e3 * load[f'q_{p}_mvar']}"
            )
    dss.Text.Commands(["set tolerance=1e-10 maxiterations=200", "solve"])
    assert dss.Solution.Converged()
    volts = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))
    return np.array([[volts[f"b{bus}.{node}"] for node in (1, 2, 3)] for bus in net.bus.index]) / (1e3 * kv)


@cache
def _small_feeder():
    return nets.unbalanced_feeder(3, transformer=False, n_three_phase=3)


def small_feeder():
    return copy.deepcopy(_small_feeder())


@pytest.mark.parametrize("f_hz", [50.0, 60.0])
def test_long_parallel_cables_solve_as_in_runpp_3ph(tmp_path, f_hz):
    net = small_feeder()
    net.f_hz, net.bus["vn_kv"] = f_hz, 20.0
    net.line["length_km"] *= 200
    net.line["parallel"] = [2, 1, 1, 3, 1, 1]
    net.asymmetric_load[["p_a_mw", "q_b_mvar"]] = 0.3, 0.1
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
    truth = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()

    export_line_codes(net, tmp_path / "codes.dss")
    assert np.abs(solve(net, tmp_path / "codes.dss") - truth).max() < 2e-6

    net.line[["c_nf_per_km", "c0_nf_per_km"]] = 0.0
    export_line_codes(net, tmp_path / "codes.dss")
    assert np.abs(solve(net, tmp_path / "codes.dss") - truth).max() > 2e-4, "the capacitance must matter here"


def test_estimated_matrices_predict_an_untransposed_feeder_also_after_a_save(tmp_path):
    net = small_feeder()
    true_ohm = 1.2 * unbalanced.untransposed_matrices(net, spread=0.15)
    exact = unbalanced.simulate_opendss(net, make_profiles(net, 150), z_ohm=true_ohm)
    estimate_line_params(net, add_noise(exact, 0.003), params="matrix", progress=False)
    export_line_codes(net, tmp_path / "fresh.dss")
    net = pp.from_json_string(pp.to_json(net))
    export_line_codes(net, tmp_path / "saved.dss")
    net.line = net.line.drop(columns="lineid_record")
    export_line_codes(net, tmp_path / "transposed.dss")

    unseen = make_profiles(net, 1, seed=7, supply_std_pu=0.0)
    unseen.supply_pu[:] = 1.0
    unseen.write_step(net, 0)
    truth = unbalanced.simulate_opendss(net, unseen, z_ohm=true_ohm).query("measurement_type == 'v'")
    at = truth.element.to_numpy(), truth.phase.map("abc".index).to_numpy()
    error = {
        name: np.abs(solve(net, tmp_path / f"{name}.dss")[at] - truth.value).max()
        for name in ("fresh", "saved", "transposed")
    }
    assert error["saved"] == pytest.approx(error["fresh"], abs=1e-10)
    assert error["saved"] < 2e-5 < error["transposed"] / 10


def test_a_code_holds_the_hand_calculated_values(tmp_path):
    net = nets.gridlab()
    net.line.loc[0, ["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "parallel"]] = 0.6, 0.2, 100.0, 2
    net.line["length_km"] = 0.25
    export_line_codes(net, tmp_path / "codes.dss")
    codes = open_in_dss(net, tmp_path / "codes.dss").LineCodes
    codes.Name("line_0")
    # Z0 = 4 Z1 is assumed: self (4 + 2) / 3 and mutual (4 - 1) / 3 times Z1, halved by the second cable.
    assert codes.Rmatrix()[:2] == pytest.approx([0.6, 0.3])
    assert codes.Xmatrix()[:2] == pytest.approx([0.2, 0.1])
    assert codes.Cmatrix()[:2] == pytest.approx([200, 0])
    assert codes.NormAmps() == pytest.approx(200)
    assert "assumed" in (tmp_path / "codes.dss").read_text()


def test_names_stay_comments_and_codes_follow_the_index(tmp_path):
    net = small_feeder()
    names = ["a\nNew LineCode.stray", "/* b", "Straße 東 = [1]", "same", "same", None]
    net.line["name"], net.line.index = names, [40, 7, 8, 9, 1, 0]
    codes = export_line_codes(net, tmp_path / "my codes.dss")
    assert codes == {line: f"line_{line}" for line in net.line.index}
    dss = open_in_dss(net, tmp_path / "my codes.dss")
    assert dss.LineCodes.AllNames() == list(codes.values())
    assert f"! line 8 {json.dumps(names[2])}," in (tmp_path / "my codes.dss").read_text()
    dss.Lines.Name("l7")
    assert (dss.Lines.LineCode(), dss.Lines.Length()) == ("line_7", pytest.approx(net.line.length_km[7]))


def test_a_line_out_of_service_has_a_code_unless_its_values_are_missing(tmp_path):
    net = small_feeder()
    net.line.loc[[4, 5], "in_service"] = False
    net.line.loc[5, "r_ohm_per_km"] = np.nan
    assert list(export_line_codes(net, tmp_path / "codes.dss")) == [0, 1, 2, 3, 4]
    assert len(open_in_dss(net, tmp_path / "codes.dss").LineCodes.AllNames()) == 5
    assert re.search("! line 5.*no code", (tmp_path / "codes.dss").read_text())


def test_a_failure_leaves_the_old_file(tmp_path):
    net, path = small_feeder(), tmp_path / "codes.dss"
    path.write_text("old")
    with pytest.raises(LineIdError, match="Cannot write"):
        export_line_codes(net, path / "below a file.dss")
    net.line.loc[2, "length_km"] = 0.0
    with pytest.raises(LineIdError, match="line 2 has no positive length_km"):
        export_line_codes(net, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
