"""Unbalanced feeders, against OpenDSS and runpp_3ph."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_lineid import LineIdError, estimate_line_params, line_matrices, restore_line_params
from tests.benchmarks import ipopt_peer
from tests.estimator.cases import assert_same_net, fit, found, rows
from tests.truth import balanced, nets, unbalanced
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise, channels, phase_meters

OFF_DIAGONAL = ~np.eye(3, dtype=bool)


def exact(net, n_steps=24, meters=None, **options):
    return unbalanced.simulate_opendss(net, make_profiles(net, n_steps), meters, **options).assign(
        std_dev=1e-8
    )


def matrices(result):
    return np.array([result.z_matrix(line) for line in result.lines.index])


@cache
def untransposed():
    """Three-phase customers only, so that every entry of every matrix carries current."""
    net = nets.unbalanced_feeder(3, n_three_phase=3)
    z_ohm = unbalanced.untransposed_matrices(net)
    return net, z_ohm, exact(net, 60, z_ohm=z_ohm)


@pytest.mark.parametrize(
    ("build", "busbar", "unbalance"),
    [
        ({}, True, (1, 1, 1)),
        ({}, False, (1, 1, 1)),
        ({"n_delta": 1, "meshed": True}, True, (1, 1, 1)),
        ({"transformer": False}, True, (1.01, 0.99, 1.005)),
        ({}, True, (1.01, 0.99, 1.005)),
    ],
)
def test_lengths_from_exact_readings(build, busbar, unbalance):
    true_net = nets.unbalanced_feeder(**build)
    net = nets.with_wrong_impedances(true_net, "length")
    readings = exact(true_net, meters=phase_meters(true_net, busbar), supply_unbalance=unbalance)
    result = estimate_line_params(net, readings, params="length")
    np.testing.assert_allclose(
        net.line.length_km, true_net.line.length_km, rtol=0.02 if unbalance[0] > 1 else 1e-3
    )
    assert result.findings.empty


def test_an_unbalance_that_varies_behind_the_transformer_is_noticed():
    true_net = nets.unbalanced_feeder()
    unbalance = 1 + np.random.default_rng(0).normal(0, 0.004, (96, 3))
    readings = add_noise(exact(true_net, 96, supply_unbalance=unbalance), 0.1)
    result = fit(nets.with_wrong_impedances(true_net, "length"), readings, params="length")
    truth = true_net.line.r_ohm_per_km * true_net.line.length_km
    assert (np.abs(result.lines.r_ohm - truth) < 3.5 * result.lines.r_std_ohm).all()
    assert set(result.findings.kind) <= {"add_meter"}


def test_sequence_values_against_runpp_3ph_with_its_own_transformer_model():
    true_net = nets.unbalanced_feeder(2, n_three_phase=2)
    true_net.trafo["mag0_percent"], true_net.ext_grid["s_sc_max_mva"] = 100.0, 50.0
    readings = unbalanced.simulate_runpp_3ph(true_net, make_profiles(true_net, 12)).assign(std_dev=1e-7)
    net = nets.with_wrong_impedances(true_net, "sequence")
    assert estimate_line_params(net, readings).params == "sequence"
    columns = nets.COLUMNS_SCALED_BY["sequence"]
    np.testing.assert_allclose(net.line[columns], true_net.line[columns], rtol=0.02)
    for each in (net, true_net):
        pp.runpp_3ph(each, numba=False)
    buses, voltages = net.asymmetric_load.bus, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
    np.testing.assert_allclose(
        *(each.res_bus_3ph.loc[buses, voltages] for each in (net, true_net)), atol=1e-5
    )


def test_full_matrices_are_found_and_survive_a_save():
    true_net, z_ohm, readings = untransposed()
    net = nets.with_wrong_impedances(true_net, "sequence")
    record = copy.deepcopy(net)
    result = estimate_line_params(net, readings, params="matrix")
    unseen = make_profiles(true_net, 8, seed=9)
    assert unbalanced.voltage_error_pu(net, true_net, unseen, z_ohm=matrices(result), true_z_ohm=z_ohm) < 2e-6
    assert unbalanced.voltage_error_pu(net, true_net, unseen, true_z_ohm=z_ohm) > 2e-5
    assert "untransposed" in set(result.findings.kind)
    saved = pp.from_json_string(pp.to_json(net))
    np.testing.assert_allclose(list(line_matrices(saved).values()), matrices(result), rtol=1e-12)
    restore_line_params(net)
    assert_same_net(net, record)


@pytest.mark.parametrize("params", ["sequence", "matrix", "diagonal", "line_type", "rx"])
def test_every_matrix_is_physical_even_from_poor_readings(params):
    true_net, _, readings = untransposed()
    z_ohm = matrices(fit(true_net, add_noise(readings, 5.0), params=params, prior_std=None))
    np.testing.assert_allclose(z_ohm, z_ohm.swapaxes(1, 2))
    assert np.linalg.eigvalsh(z_ohm.real).min() > 0
    assert (params == "diagonal") == (not z_ohm[:, OFF_DIAGONAL].any())


def mutual_ratios(z):
    return np.diagonal(z.real, axis1=1, axis2=2)[..., None] / z.real[:, OFF_DIAGONAL].reshape(-1, 3, 2)


@pytest.mark.parametrize(
    ("options", "holds"),
    [
        ({"r_over_x": (3.0, 5.0)}, lambda z: (z.real >= 3 * z.imag).all() and (z.real <= 5 * z.imag).all()),
        ({"diagonally_dominant": True}, lambda z: ((1 / mutual_ratios(z)).sum(axis=2) <= 1).all()),
        ({"self_over_mutual": (2.2, 3.0)}, lambda z: (np.abs(mutual_ratios(z) - 2.6) <= 0.4).all()),
        ({"equal_self": True}, lambda z: np.allclose(z[:, 0, 0], z[:, 2, 2], rtol=1e-9)),
        ({"equal_mutual": True}, lambda z: np.allclose(z[:, 0, 1], z[:, 1, 2], rtol=1e-9)),
    ],
)
def test_a_constraint_holds_where_the_free_fit_breaks_it(options, holds):
    true_net, _, readings = untransposed()
    readings = add_noise(readings, 0.05)
    assert not holds(matrices(fit(true_net, readings, params="matrix")))
    assert holds(matrices(fit(true_net, readings, params="matrix", **options)))


def test_mutual_impedances_can_be_kept_from_going_negative():
    true_net = nets.unbalanced_feeder(3, n_three_phase=3)
    record = copy.deepcopy(true_net)
    true_net.line["r0_ohm_per_km"] = 0.7 * true_net.line.r_ohm_per_km
    readings = add_noise(exact(true_net, 60), 0.02)
    assert matrices(fit(record, readings)).real.min() < 0
    assert matrices(fit(record, readings, non_negative=True)).real.min() >= 0


def test_lengths_keep_within_their_bounds():
    true_net = nets.unbalanced_feeder()
    net = nets.with_wrong_impedances(true_net, "length")
    lines = fit(net, add_noise(exact(true_net), 0.02), params="length", length_bounds=(0.9, 1.1)).lines
    factor = lines.r_ohm / lines.r_recorded_ohm
    assert factor.min() == pytest.approx(0.9, abs=1e-5)
    assert factor.between(0.9, 1.1).all()


def test_limits_that_contradict_each_other_are_refused():
    true_net, _, readings = untransposed()
    with pytest.raises(LineIdError, match="limits"):
        fit(
            true_net, add_noise(readings), params="rx", self_over_mutual=(1.0, 1.01), diagonally_dominant=True
        )


def test_a_net_without_zero_sequence_data_gets_a_default():
    true_net = nets.unbalanced_feeder()
    net = copy.deepcopy(true_net)
    net.line = net.line.drop(columns=["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"])
    record = copy.deepcopy(net)
    result = estimate_line_params(net, add_noise(exact(true_net, 96), 0.02))
    assert "R0 = 4 R1" in result.findings.message[result.findings.kind == "zero_sequence_default"].item()
    pp.runpp_3ph(net, numba=False)
    restore_line_params(net)
    pd.testing.assert_frame_equal(net.line, record.line)


def test_totals_beside_voltages_by_phase():
    true_net = nets.unbalanced_feeder(6, n_three_phase=0)
    readings = exact(true_net)
    readings["phase"] = readings.phase.where(rows(readings, "v", 1))
    net = nets.with_wrong_impedances(true_net, "length")
    estimate_line_params(net, readings, params="length")
    np.testing.assert_allclose(net.line.length_km, true_net.line.length_km, rtol=1e-3)


def test_a_delta_load_read_leg_by_leg():
    true_net = nets.unbalanced_feeder(4, n_delta=1)
    profiles, readings = make_profiles(true_net, 24), exact(true_net)
    legs = profiles.power_mva["asymmetric_load"][:, 0]
    meters = channels("p q", "asymmetric_load", [0], phases="abc")
    own = unbalanced.standard_table(profiles.time, meters, np.hstack([legs.real, legs.imag])).assign(
        std_dev=1e-8
    )
    net = nets.with_wrong_impedances(true_net, "length")
    estimate_line_params(
        net, pd.concat([readings[~rows(readings, "p q", net.asymmetric_load.bus[0])], own]), params="length"
    )
    np.testing.assert_allclose(net.line.length_km, true_net.line.length_km, rtol=1e-3)


def test_customers_on_the_wrong_phase_are_found_and_moved_on_request():
    true_net = nets.unbalanced_feeder(12)
    readings = add_noise(exact(true_net, 200))
    net = nets.with_wrong_impedances(true_net, "length")
    clean = fit(net, readings, params="length")
    wrong = {4: ("b", "c"), 9: ("a", "b")}
    for load, (true, recorded) in wrong.items():
        readings.loc[readings.element == net.asymmetric_load.bus[load], "phase"] = recorded
        columns = [f"p_{true}_mw", f"p_{recorded}_mw"]
        net.asymmetric_load.loc[load, columns] = net.asymmetric_load.loc[load, columns[::-1]].to_numpy()
    loads = net.asymmetric_load.copy()
    result = estimate_line_params(net, readings, params="length")
    assert found(result, "wrong_phase") == net.asymmetric_load.bus[list(wrong)].tolist()
    np.testing.assert_allclose(result.lines.r_ohm, clean.lines.r_ohm, rtol=1e-3)
    assert net.asymmetric_load.equals(loads)
    result.apply(net, move_loads=True)
    assert net.asymmetric_load.equals(true_net.asymmetric_load)


def test_paths_give_each_customers_cumulative_self_impedance():
    true_net, z_ohm, readings = untransposed()
    paths = fit(nets.with_wrong_impedances(true_net, "sequence"), readings, params="matrix").paths
    bus, to_bus = true_net.asymmetric_load.bus[0], true_net.line.to_bus
    service = to_bus[to_bus == bus].index[0]
    main = to_bus[to_bus == true_net.line.from_bus[service]].index[0]
    assert paths.r_bb_ohm[bus] == pytest.approx((z_ohm[service] + z_ohm[main])[1, 1].real, rel=0.01)


def test_wlav_reaches_the_objective_that_ipopt_finds(monkeypatch):
    for part in "RX":  # the peer takes the transformer as recorded
        monkeypatch.setattr(f"pp_lineid.thresholds.TRANSFORMER_{part}_STD", 0.0)
    true_net = nets.unbalanced_feeder()
    readings = add_noise(exact(true_net, 30), 0.1)
    net = nets.with_wrong_impedances(true_net, "length")
    result = fit(net, readings, method="wlav", params="length", prior_std=None, accuracy_class=1e-6)
    peer = ipopt_peer.estimate_lengths(net, readings)
    assert peer.converged
    assert result.converged
    assert result.details["objective"] == pytest.approx(peer.reading_term, rel=0.005)
    least_squares = copy.deepcopy(net)
    fit(net, readings, params="length", prior_std=None).apply(least_squares)
    assert (
        ipopt_peer.estimate_lengths(least_squares, readings, bounds=(1, 1)).reading_term
        > result.details["objective"]
    )


@pytest.mark.parametrize("params", ["rx", "length"])
def test_a_balanced_estimate_keeps_the_zero_sequence_that_runpp_3ph_needs(params):
    true_net = nets.unbalanced_feeder()
    net = nets.with_wrong_impedances(true_net, "sequence")
    zero_sequence = ["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]
    net.line = net.line.drop(columns=zero_sequence)
    record = copy.deepcopy(net)
    estimate_line_params(net, exact(true_net))
    by_phase = net.line[zero_sequence].copy()
    evenly = copy.deepcopy(true_net)
    evenly.asymmetric_load = evenly.asymmetric_load.iloc[:0]
    pp.create_loads(evenly, true_net.asymmetric_load.bus, p_mw=0.01)
    table = balanced.simulate_fast(evenly, make_profiles(evenly, 24))
    fit(net, table, params=params).apply(net)
    pd.testing.assert_frame_equal(net.line[zero_sequence], by_phase)
    pp.runpp_3ph(net, numba=False)
    restore_line_params(net)
    pd.testing.assert_frame_equal(net.line, record.line)


def test_what_a_wrong_transformer_does_is_not_taken_for_a_moving_unbalance():
    """That would be free at each step, and hide the first cable from the customers' meters."""
    true_net = nets.unbalanced_feeder()
    true_net.ext_grid["s_sc_max_mva"] = 20.0
    readings = unbalanced.simulate_runpp_3ph(
        true_net, make_profiles(true_net, 24), phase_meters(true_net, False)
    )
    record = nets.with_wrong_impedances(true_net, "sequence")
    record.trafo["vk_percent"] *= 1.15
    first = fit(record, add_noise(readings, 0.01).drop(columns="std_dev", errors="ignore")).lines.loc[0]
    true_ohm = true_net.line.r_ohm_per_km[0] * true_net.line.length_km[0]
    assert abs(first.r_ohm - true_ohm) < first.r_std_ohm < 0.1 * true_ohm


def test_the_default_finds_the_matrices_of_a_feeder_that_starts_at_its_busbar():
    true_net = nets.unbalanced_feeder(30, transformer=False, n_three_phase=0)
    true_net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]] *= 0.6
    z_ohm, record = (
        unbalanced.untransposed_matrices(true_net),
        nets.with_wrong_impedances(true_net, "sequence"),
    )
    result = fit(record, add_noise(exact(true_net, 200, z_ohm=z_ohm).drop(columns="std_dev"), 0.3))
    before, after = (
        unbalanced.voltage_error_pu(
            record, true_net, make_profiles(true_net, 12, seed=1), z_ohm=own, true_z_ohm=z_ohm
        )
        for own in (None, matrices(result))
    )
    assert after < 0.07 * before
