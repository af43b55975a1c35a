"""`result.impact` against pandapower's load flows and short circuits, and against sums done by hand."""

import copy
import time
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.shortcircuit import calc_sc

from pp_lineid import LineIdError
from tests.estimator.cases import assert_same_net
from tests.report.results import european, fit, gridlab, gridlab_readings, miswired
from tests.truth import balanced, nets
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise

PAIRS = ("v_min_{}_pu", "v_max_{}_pu", "hosting_{}_kw", "loop_{}_ohm", "ik_min_{}_ka")


@cache
def feeder():
    """The record, the corrected net, the result and its impact, for six customers behind a transformer."""
    truth = nets.lv_feeder(6)
    truth.line["endtemp_degree"] = 160.0
    truth.ext_grid[["s_sc_min_mva", "rx_min", "x0x_min", "r0x0_min"]] = 20.0, 0.3, 1.0, 0.1
    record = nets.with_wrong_impedances(truth)
    corrected = copy.deepcopy(record)
    readings = add_noise(balanced.simulate_fast(truth, make_profiles(truth, 96)), 0.05)
    result = fit(corrected, readings, write=True)
    assert result.written
    return record, corrected, result, result.impact(record)


def solved(net, without):
    net = copy.deepcopy(net)
    net[without]["in_service"] = False
    pp.runpp(net, numba=False)
    return net


def test_the_recorded_and_the_corrected_net_give_one_table_and_stay_as_they_are():
    record, corrected, result, impact = feeder()
    assert list(impact) == [*(n.format(side) for n in PAIRS for side in ("before", "after")), "z0_determined"]
    assert (impact.index.name, impact.index.tolist()) == ("bus", nets.customer_buses(record))
    untouched = copy.deepcopy(corrected)
    pd.testing.assert_frame_equal(result.impact(corrected), impact)
    assert_same_net(corrected, untouched)


@pytest.mark.parametrize(("which", "side"), [(0, "before"), (1, "after")])
def test_voltages_and_faults_are_pandapowers(which, side):
    net, impact = copy.deepcopy(feeder()[which]), feeder()[3]
    v_min, v_max, _, loop, ik_min = (impact[name.format(side)].to_numpy() for name in PAIRS)
    assert v_min == pytest.approx(solved(net, "sgen").res_bus.vm_pu[impact.index], abs=1e-7)
    assert v_max == pytest.approx(solved(net, "load").res_bus.vm_pu[impact.index], abs=1e-7)
    net.sgen["in_service"] = False
    calc_sc(net, fault="1ph", case="min")
    assert ik_min == pytest.approx(net.res_bus_sc.ikss_ka[impact.index], rel=1e-3)
    net.line["endtemp_degree"] = 20.0
    calc_sc(net, fault="1ph", case="min")
    cold = net.res_bus_sc.loc[impact.index]
    by_sequences = np.hypot(2 * cold.rk_ohm + cold.rk0_ohm, 2 * cold.xk_ohm + cold.xk0_ohm) / 3
    assert loop == pytest.approx(by_sequences, rel=1e-3)


@pytest.mark.parametrize(
    ("limit", "supply_pu", "max_i_ka"), [("rise", 1.0, 1.0), ("highest", 1.08, 1.0), ("rating", 1.0, 0.04)]
)
def test_the_hosting_capacity_takes_a_load_flow_to_its_limit(limit, supply_pu, max_i_ka):
    _, net, result, _ = feeder()
    net = copy.deepcopy(net)
    net.ext_grid["vm_pu"], net.line["max_i_ka"] = supply_pu, max_i_ka
    hosting_kw, present = result.impact(net).hosting_after_kw, solved(net, "load")
    for bus in hosting_kw.index[[1, -1]]:
        with_pv = copy.deepcopy(present)
        pp.create_sgen(with_pv, bus, hosting_kw[bus] / 1e3)
        pp.runpp(with_pv, numba=False)
        v_pu, old_pu = with_pv.res_bus.vm_pu, present.res_bus.vm_pu
        used = {
            "rise": (v_pu - old_pu)[bus] / 0.03,
            "highest": ((v_pu - old_pu) / (1.1 - old_pu))[hosting_kw.index].max(),
            "rating": with_pv.res_line.loading_percent.max() / 100,
        }
        assert max(used, key=used.get) == limit
        assert used[limit] == pytest.approx(1, abs=0.03)


def test_three_lines_by_hand_and_the_zero_sequence_is_said_to_be_assumed():
    net, result = gridlab()
    impact = result.impact(net)
    z_ohm = np.cumsum(nets.GRIDLAB_RECORD_OHM)  # Z0 = 4 Z1, so the loop is 2 Z1
    assert impact.loop_before_ohm.to_numpy() == pytest.approx(2 * abs(z_ohm), rel=1e-5)
    hot_ohm = 2 * abs(1.24 * z_ohm.real + 1j * z_ohm.imag)
    assert impact.ik_min_before_ka.to_numpy() == pytest.approx(0.9 * 0.4 / 3**0.5 / hot_ohm, rel=1e-5)
    assert impact.hosting_before_kw.to_numpy() == pytest.approx(0.03 * 400**2 / z_ohm.real / 1e3, rel=0.05)
    true_ohm = 2 * abs(np.cumsum(nets.GRIDLAB_TRUE_OHM))
    assert impact.loop_after_ohm.to_numpy() == pytest.approx(true_ohm, rel=0.03)
    assert not impact.z0_determined.any()
    assert "do not determine the zero sequence for 3 of 3" in impact.attrs["notes"][0]


def test_a_temperature_refers_only_the_estimated_resistances_to_20_degrees():
    warm = nets.gridlab(1.2 * nets.GRIDLAB_RECORD_OHM.real + 1j * nets.GRIDLAB_RECORD_OHM.imag)  # 70 °C
    net = nets.gridlab()
    result = fit(net, add_noise(balanced.simulate_fast(warm, make_profiles(warm, 60)), 0.01))
    as_seen, referred = result.impact(net), result.impact(net, temperature_celsius=70)
    assert (as_seen.ik_min_after_ka < 0.9 * as_seen.ik_min_before_ka).all()
    for name in PAIRS:
        assert referred[name.format("before")].equals(as_seen[name.format("before")])
        assert np.allclose(referred[name.format("after")], referred[name.format("before")], rtol=0.01)


def test_by_phase_the_corrected_side_is_the_true_grid_with_its_phases_and_zero_sequence():
    truth, record, result = miswired()
    impact = result.impact(record)
    assert impact.z0_determined.all()
    assert "zero sequence" not in " ".join(impact.attrs["notes"])
    pp.runpp_3ph(truth, numba=False)
    loads = truth.asymmetric_load.set_index("bus")
    is_on = loads[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy() > 0
    v_pu = truth.res_bus_3ph.loc[loads.index, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].where(is_on).min(axis=1)
    v_pu = v_pu.clip(upper=1.0)
    assert (
        (impact.v_min_after_pu - v_pu).abs().max() < 1e-3 < 5e-3 < (impact.v_min_before_pu - v_pu).abs().max()
    )
    truth.line["endtemp_degree"] = 80.0
    truth.ext_grid[["s_sc_min_mva", "rx_min", "x0x_min", "r0x0_min"]] = 1e8, 0.1, 1.0, 0.1
    calc_sc(truth, fault="1ph", case="min")
    assert impact.ik_min_after_ka.to_numpy() == pytest.approx(
        truth.res_bus_sc.ikss_ka[impact.index], rel=0.03
    )
    result.apply(record, structure=True)
    pd.testing.assert_frame_equal(result.impact(record), impact)


def test_a_net_without_zero_sequence_data_is_still_solved_by_phase():
    _, net, result = miswired()
    with_data = result.impact(net)
    net.trafo = net.trafo.drop(columns=["vk0_percent", "vkr0_percent", "mag0_percent"]).assign(
        vector_group="Yzn5"
    )
    net.ext_grid = net.ext_grid.drop(columns=["x0x_max", "r0x0_max"])
    pd.testing.assert_frame_equal(result.impact(net), with_data, rtol=1e-4)


def test_a_refused_estimate_means_no_change():
    net = gridlab()[0]
    impact = fit(net, gridlab_readings(), max_iterations=1).impact(net)
    assert all(impact[name.format("after")].equals(impact[name.format("before")]) for name in PAIRS)


def test_a_load_case_without_a_solution_costs_only_its_own_column():
    net, result = gridlab()
    net.load["p_mw"] = 1.0
    impact = result.impact(net)
    assert list(impact.columns[impact.isna().any()]) == ["v_min_before_pu", "v_min_after_pu"]
    assert "no load flow with all loads" in impact.attrs["notes"][0]


@pytest.mark.parametrize(
    "options", [{"temperature_celsius": 343.0}, {"temperature_celsius": "warm"}, {"rise_percent": 0}]
)
def test_a_wrong_option_is_named(options):
    net, result = gridlab()
    with pytest.raises(LineIdError, match=f"{next(iter(options))} must be"):
        result.impact(net, **options)


def test_900_buses_are_quick():
    net, result, _ = european()
    start_s = time.process_time()
    impact = result.impact(net)
    assert time.process_time() - start_s < 3
    assert len(impact) == 55 and (impact.loop_after_ohm > impact.loop_before_ohm).all()
