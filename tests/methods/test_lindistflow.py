import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import lsq_linear

from pp_lineid import estimate_line_params
from pp_lineid.errors import MeasurementError, OptionError
from tests.online.closed_loop import blind_record, delta_v_percent, path_matrix, voltages
from tests.truth import nets
from tests.truth.balanced import simulate_fast, voltage_error_pu
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise, channels, smart_meters


def estimate(net, table, **options):
    return estimate_line_params(net, table, method="lindistflow", **options)


def impedances(net):
    return ((net.line.r_ohm_per_km + 1j * net.line.x_ohm_per_km) * net.line.length_km).to_numpy()


def by_bus(table, kind):
    return table[table.measurement_type == kind].pivot(index="time", columns="element", values="value")


@pytest.fixture(scope="module")
def ieee33():
    net = nets.ieee33_with_pv()
    profiles = make_profiles(net, 96, step_minutes=30)
    return net, simulate_fast(net, profiles[:48]), profiles[48:]


@pytest.fixture(scope="module")
def feeder():
    net = nets.lv_feeder(6)
    profiles = make_profiles(net, 60)
    return net, profiles, simulate_fast(net, profiles)


def test_one_day_and_no_prior_predict_the_next_day_within_seven_percent(ieee33):
    true_net, table, next_day = ieee33
    net, true_v = blind_record(true_net), voltages(true_net, next_day)
    assert delta_v_percent(true_net, next_day, true_v) < 1e-6
    assert delta_v_percent(net, next_day, true_v) > 30
    result = estimate(net, table, prior_std=None)
    assert delta_v_percent(net, next_day, true_v) <= 7
    other = estimate(nets.with_wrong_impedances(true_net), table, write=False)
    live = true_net.line.in_service
    assert np.allclose(other.lines.r_ohm[live], result.lines.r_ohm[live], rtol=1e-6)


def test_it_solves_problem_3_as_printed(ieee33):
    net, table, _ = ieee33
    table = add_noise(table, 0.05)
    paths, nu = path_matrix(net), by_bus(table, "v").to_numpy() ** 2
    p, q = (by_bus(table, kind).to_numpy() @ paths[1:] / 12.66**2 for kind in "pq")
    drops = np.vstack([np.hstack([paths * p[t], paths * q[t]]) for t in range(len(nu))])
    supply = np.repeat(np.eye(len(nu)), 33, axis=0)
    best = lsq_linear(np.hstack([-2 * drops, supply]), nu.ravel(), bounds=(0, np.inf), method="bvls").x

    result = estimate(blind_record(net), table, write=False)
    assert np.allclose(result.lines.r_ohm[:32], best[:32], atol=2e-4)
    assert np.allclose(result.lines.x_ohm[:32], best[32:64], atol=2e-4)
    assert (best[:64] == 0).any()
    assert "at_bound" in set(result.findings.kind)
    assert (result.lines.x_ohm > 0).all()


@pytest.mark.parametrize("supply_is_metered", [False, True])
def test_it_serves_a_feeder_with_a_transformer_off_its_tap_and_unmetered_forks(supply_is_metered):
    true_net = nets.lv_feeder(6)
    true_net.trafo["vn_lv_kv"] = 0.42
    true_net.load["scaling"] = true_net.sgen["scaling"] = 0.1  # so light that losses hardly count
    profiles = make_profiles(true_net, 60)
    meters = smart_meters(true_net) + channels("v", "bus", [0] * supply_is_metered)
    net = nets.with_wrong_impedances(true_net)
    before = voltage_error_pu(net, true_net, profiles)
    result = estimate(net, simulate_fast(true_net, profiles, meters))
    assert voltage_error_pu(net, true_net, profiles) < 0.1 * before
    assert np.allclose(result.lines.r_ohm, impedances(true_net).real, rtol=0.005)
    assert result.lines.section.nunique() == nets.series_sections(net).nunique()


def test_intervals_cover_the_noise_and_the_neglected_losses(feeder, ieee33):
    net, _, exact = feeder
    for true_net, table in ((net, add_noise(exact, 0.02)), ieee33[:2]):
        lines = estimate(true_net, table, write=False).lines
        miss = ((lines.r_ohm - impedances(true_net).real) / lines.r_std_ohm)[true_net.line.in_service]
        assert (miss.abs() < 1.96).mean() >= 0.85
        assert np.sqrt(np.mean(miss**2)) > 0.5


def test_held_lines_keep_their_record_and_count_in_the_fit(feeder):
    true_net, _, table = feeder
    net = copy.deepcopy(true_net)
    net.line.loc[[0, 11], "r_ohm_per_km"] *= 2  # line 11 is in series with a held line
    lines = estimate(net, table, lines=[0, 11]).lines
    assert np.allclose(lines.r_ohm, impedances(true_net).real, rtol=0.03)
    assert set(lines.status.drop([0, 11])) == {"fixed"}


def test_a_line_with_no_meter_beyond_it_is_left_alone(feeder):
    net, _, table = feeder
    unread = (table.measurement_type == "v") & (table.element == net.line.to_bus[6])
    lines = estimate(nets.with_wrong_impedances(net), table[~unread], write=False).lines
    assert lines.status[6] == "unobservable"
    assert np.allclose(lines.r_ohm.drop(6), np.delete(impedances(net).real, 6), rtol=0.05)


def test_x_keeps_its_record_where_no_reactive_power_flows():
    true_net, net = nets.gridlab(nets.GRIDLAB_TRUE_OHM), nets.gridlab()
    table = simulate_fast(true_net, make_profiles(true_net, 24, power_factor=1.0))
    lines = estimate(net, table, write=False).lines
    assert np.allclose(lines.x_ohm, nets.GRIDLAB_RECORD_OHM.imag)
    assert np.allclose(lines.r_ohm, nets.GRIDLAB_TRUE_OHM.real, rtol=0.03)
    assert set(lines.status) == {"weak"}


def test_a_constant_power_factor_leaves_every_line_weak():
    net = nets.gridlab()
    table = simulate_fast(net, make_profiles(net, 24, power_factor=0.95))
    assert set(estimate(net, table, write=False).lines.status) == {"weak"}


def test_each_supply_has_its_own_voltage():
    true_net = pp.toolbox.merge_nets(
        nets.gridlab(nets.GRIDLAB_TRUE_OHM), nets.gridlab(), validate=False, net2_reindex_log_level=None
    )
    table = simulate_fast(true_net, make_profiles(true_net, 24))
    lines = estimate(nets.with_wrong_impedances(true_net), table).lines
    assert np.allclose(lines.r_ohm, impedances(true_net).real, rtol=0.04)


def test_readings_that_it_leaves_out_are_named(feeder):
    net, profiles, table = feeder
    currents = simulate_fast(net, profiles, channels("i", "line", [0], "from"))
    findings = estimate(net, pd.concat([table.iloc[1:], currents], ignore_index=True), write=False).findings
    assert findings.message.str.contains("1 of 60 steps lack a reading").any()
    assert findings.message.str.contains("no use for i at line 0").any()


def test_what_it_cannot_serve_is_refused_with_the_cure(feeder):
    net, _, table = feeder
    bus = net.load.bus[0]
    with pytest.raises(OptionError, match=f"bus {bus} has no such readings.*wls"):
        estimate(net, table[(table.element != bus) | (table.measurement_type == "v")])
    with pytest.raises(OptionError, match=r"no line to estimate.*wls"):
        estimate(net, table[(table.element == bus) | (table.measurement_type != "v")])
    with pytest.raises(MeasurementError, match="at least 3 steps"):
        estimate(net, table[table.time < table.time.unique()[2]])
    meshed = copy.deepcopy(net)
    pp.create_line(meshed, *net.load.bus[:2], 0.1, nets.LV_SERVICE)
    with pytest.raises(OptionError, match=r"radial.*wls"):
        estimate(meshed, table)
