"""Intervals, sections, status, paths and validation."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from tests.estimator.cases import case_of, feeder, fit, found, line_ohm, rows, z_scores
from tests.truth import balanced, nets
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise, channels, smart_meters


def test_intervals_match_the_scatter_of_many_fits():
    true_net = nets.lv_feeder(6)
    exact = balanced.simulate_fast(true_net, make_profiles(true_net, 300))
    results = [
        fit(nets.with_wrong_impedances(true_net, spread=0.3, seed=seed), add_noise(exact, 0.1, seed))
        for seed in range(16)
    ]
    scores = np.concatenate([z_scores(result, true_net) for result in results])
    assert 0.91 <= np.mean(np.abs(scores) < 1.96) <= 0.99
    assert 0.85 < np.sqrt(np.mean(scores**2)) < 1.15
    assert {kind for result in results for kind in result.findings.kind} <= {"add_meter", "suspect_line"}


@pytest.mark.parametrize("true_class", [0.05, 2.0])
def test_the_noise_level_is_learnt_without_std_dev(true_class):
    case = feeder()
    told = case.fit(case.readings(accuracy_class=true_class))
    untold = case.fit(case.readings(accuracy_class=true_class, with_std_dev=False))
    np.testing.assert_allclose(untold.lines.r_std_ohm, told.lines.r_std_ohm, rtol=0.15)
    assert case.error_pu(untold) < 1.2 * case.error_pu(told)


def test_an_understated_std_dev_does_not_narrow_the_intervals():
    case = feeder()
    result = case.fit(case.readings().assign(std_dev=lambda table: table.std_dev / 5))
    np.testing.assert_allclose(result.lines.r_std_ohm, case.fit().lines.r_std_ohm, rtol=0.15)
    assert "noise_level" in set(result.findings.kind)


def test_exact_readings_need_no_std_dev():
    case = feeder(96)
    result = case.fit(case.exact)
    np.testing.assert_allclose(result.lines.r_ohm, np.real(line_ohm(case.true_net)), rtol=1e-4)
    assert result.converged
    assert result.findings.empty


def test_no_trust_in_the_record_finds_lines_that_are_far_off():
    case = feeder(96)
    net = case.net()
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 8.0
    result = fit(net, case.exact.assign(std_dev=1e-9), prior_std=None)
    sections = result.lines.assign(true_ohm=np.real(line_ohm(case.true_net))).groupby("section")
    np.testing.assert_allclose(sections.r_ohm.sum(), sections.true_ohm.sum(), rtol=1e-4)


@pytest.fixture(scope="module")
def chain():
    """Lines 0 to 2 in series to a meter; 3 on to a second; 4 a dead end; 5 to a load without a voltage."""
    net = pp.create_empty_network()
    pp.create_buses(net, 7, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_lines(
        net, [0, 1, 2, 3, 1, 3], [1, 2, 3, 4, 5, 6], [0.1, 0.2, 0.05, 0.1, 0.1, 0.1], "NAYY 4x50 SE"
    )
    pp.create_loads(net, [3, 4, 6], p_mw=0.02)
    return case_of(net, 200, channels("v", "bus", [0, 3, 4]) + channels("p q", "bus", [3, 4, 6]))


def test_lines_in_series_share_one_factor(chain):
    lines = chain.fit().lines
    assert lines.section[[0, 1, 2]].nunique() == 1
    assert lines.section.nunique() == 4
    factor = (lines.r_ohm / lines.r_recorded_ohm)[[0, 1, 2]]
    np.testing.assert_allclose(factor, factor[0])


def test_what_the_readings_cannot_see_is_left_alone(chain):
    result, net = chain.fit(), chain.net()
    assert result.lines.status.tolist() == ["estimated"] * 4 + [
        "unobservable",
        "weak",
    ]  # losses show a trace of line 5
    result.apply(net)
    assert net.line.r_ohm_per_km[4] == chain.record.line.r_ohm_per_km[4]
    np.testing.assert_allclose(result.lines.r_std_ohm[4], 0.3 * result.lines.r_recorded_ohm[4])


def test_the_meter_that_is_advised_does_help(chain):
    (bus,) = found(chain.fit(), "add_meter")
    meters = channels("v", "bus", [0, 3, 4, bus]) + channels("p q", "bus", [3, 4, 6])
    assert case_of(chain.true_net, 200, meters).fit().lines.status[5] == "estimated"


def test_paths_add_up_their_lines_and_are_sharper(chain):
    result = chain.fit()
    lines, paths = result.lines, result.paths
    np.testing.assert_allclose(paths.r_ohm, [0, lines.r_ohm[:3].sum(), lines.r_ohm[:4].sum()])
    np.testing.assert_allclose(paths.r_std_ohm[3], lines.r_std_ohm[:3].sum())
    assert paths.r_std_ohm[4] < lines.r_std_ohm[:4].sum()
    assert abs(paths.r_ohm[4] - np.real(line_ohm(chain.true_net))[:4].sum()) < 3 * paths.r_std_ohm[4]


def test_a_line_before_the_first_meter_is_not_guessed_from_the_supply():
    true_net = nets.gridlab(nets.GRIDLAB_TRUE_OHM)
    case = case_of(true_net, 3000, smart_meters(true_net, busbar=False))
    result = case.fit()
    assert result.lines.status[0] in ("weak", "unobservable")
    assert result.lines.r_ohm[0] == pytest.approx(result.lines.r_recorded_ohm[0], rel=0.05)


def test_held_lines_stay_and_a_prior_by_line_is_followed(chain):
    lines = chain.fit(lines=[1, 3]).lines
    assert lines.status.tolist() == ["fixed", "estimated", "fixed", "estimated", "fixed", "fixed"]
    assert lines.r_ohm[0] == lines.r_recorded_ohm[0]
    lines = chain.fit(prior_std=pd.Series({0: 0.0, 1: 0.001, 2: 1.0})).lines
    assert lines.status[0] == "fixed"
    assert lines.r_ohm[1] == pytest.approx(lines.r_recorded_ohm[1], rel=1e-3)


def test_a_cable_type_is_corrected_everywhere(chain):
    net = copy.deepcopy(chain.true_net)
    net.line["r_ohm_per_km"] *= 1.3
    result = fit(net, chain.readings(), params="line_type")
    np.testing.assert_allclose(result.lines.r_ohm, np.real(line_ohm(chain.true_net)), rtol=0.02)


def test_validation_measures_what_a_load_flow_would_show(chain):
    """With the supply's voltage read exactly, the error before is that of runpp on the record."""
    readings = chain.exact.assign(std_dev=np.where(rows(chain.exact, "v", [3, 4]), 1e-3, 1e-9))
    result = chain.fit(readings, accuracy_class=1e-6)
    meters = channels("v", "bus", [0, 3, 4])
    by_record = balanced.simulate_fast(chain.record, make_profiles(chain.true_net, 200), meters)
    miss = by_record.value - chain.exact.value[rows(chain.exact, "v")].to_numpy()
    expected = np.sqrt((miss**2).groupby(by_record.element).mean())
    np.testing.assert_allclose(result.validation.before_pu, expected, rtol=0.02, atol=1e-7)
    assert (result.validation.reduction_percent[1:] > 90).all()
    assert result.objective_after < 0.01 * result.objective_before


def test_the_order_of_rows_does_not_matter(chain):
    shuffled = chain.readings().sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(chain.fit(shuffled).lines, chain.fit().lines, check_exact=True)


def test_chosen_steps_tell_more_than_as_many_others():
    case = feeder()
    readings = case.readings()
    chosen = case.fit(readings, max_steps=48)
    spaced = case.fit(readings[pd.factorize(readings.time)[0] % 14 == 0])
    assert chosen.details["steps"] == 48
    assert chosen.paths.r_std_ohm.mean() < 0.9 * spaced.paths.r_std_ohm.mean()


def test_a_zone_may_have_no_line_to_estimate(monkeypatch):
    true_net = nets.mv_with_lv_feeders(3, n_customers=3)
    works = pp.create_bus(true_net, 0.4)
    pp.create_transformer(true_net, true_net.trafo.hv_bus.iloc[-1], works, "0.4 MVA 20/0.4 kV")
    pp.create_load(true_net, works, p_mw=0.2)
    case, chosen = case_of(true_net, 60), true_net.line.index[-3:]
    case.record.line.iloc[:-3] = true_net.line.iloc[:-3]
    monkeypatch.setattr("pp_lineid.estimator.zones.split.MOST_CHANNELS_UNSPLIT", 10)
    result = case.fit(case.readings(accuracy_class=0.02), lines=chosen)
    assert result.details["zones"] == 5
    assert result.lines.index[result.lines.status != "fixed"].tolist() == chosen.tolist()
    assert np.abs(z_scores(result, true_net)).max() < 3.5


def test_a_large_grid_is_split_at_its_transformers_with_little_loss(monkeypatch):
    true_net = nets.mv_with_lv_feeders(4, n_customers=5)
    true_net.line.loc[:3, "length_km"] *= 40  # long enough for the MV drops to show
    case = case_of(true_net, 200)
    readings = case.readings(accuracy_class=0.05)
    whole = case.fit(readings)
    monkeypatch.setattr("pp_lineid.estimator.zones.split.MOST_CHANNELS_UNSPLIT", 10)
    split = case.fit(readings)
    assert split.details["zones"] == 5
    assert (split.lines.status[:4] == "estimated").all()
    assert np.abs(z_scores(split, true_net)).max() < 3.5
    assert case.error_pu(split) < 2 * case.error_pu(whole)
    assert split.validation.bus.sort_values().tolist() == whole.validation.bus.tolist()
    assert set(split.findings.kind) <= {"add_meter", "suspect_line"}
