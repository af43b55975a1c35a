"""Each fault of real meters is named, and costs little accuracy."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from tests.estimator.cases import Case, case_of, feeder, found, line_ohm, rows, z_scores
from tests.truth import balanced, nets
from tests.truth.profiles import make_profiles
from tests.truth.readings import channels, smart_meters

HARMLESS = {"add_meter", "gaps"}
CUSTOMERS = list(range(14, 26))


@cache
def clean_error_pu():
    return feeder().error_pu(feeder().fit())


def assert_handled(result, kinds, most_loss, case=None):
    assert result.converged
    assert set(result.findings.kind) - HARMLESS == set(kinds)
    assert (case or feeder()).error_pu(result) < most_loss * clean_error_pu()
    assert np.abs(z_scores(result, (case or feeder()).true_net)).max() < 3.5


def step_of(table):
    return pd.factorize(table.time)[0]


@pytest.mark.parametrize("seed", range(4))
def test_clean_readings_raise_no_alarm(seed):
    case = case_of(nets.lv_feeder(seed=seed), 300, seed=seed)
    assert set(case.fit(case.readings(seed=seed)).findings.kind) <= {"add_meter", "suspect_line"}


def test_fixed_voltage_errors():
    table = feeder().readings()
    gain = np.random.default_rng(1).normal(0, 0.002, 26)
    table["value"] *= np.where(rows(table, "v"), 1 + gain[table.element], 1)
    result = feeder().fit(table)
    assert_handled(result, ["meter_offset"], 2)
    assert max(CUSTOMERS, key=lambda bus: abs(gain[bus] - gain[CUSTOMERS].mean())) in found(
        result, "meter_offset"
    )


def test_one_meter_far_off():
    table = feeder().readings()
    table.loc[rows(table, "v", 20), "value"] *= 1.03
    result = feeder().fit(table)
    assert_handled(result, ["meter_offset"], 1.3)
    assert found(result, "meter_offset") == [20]


def test_spikes():
    table, rng = feeder().readings(), np.random.default_rng(0)
    hit = rng.random(len(table)) < 0.01
    table.loc[hit & rows(table, "v"), "value"] *= rng.choice([0.9, 1.02, 1.1], (hit & rows(table, "v")).sum())
    table.loc[hit & rows(table, "p"), "value"] *= rng.choice([20, 1000], (hit & rows(table, "p")).sum())
    assert_handled(feeder().fit(table), ["outliers"], 1.5)


def test_zeros_gaps_and_duplicates():
    table, rng = feeder().readings(), np.random.default_rng(0)
    table.loc[rows(table, "v p q", 17) & (step_of(table) % 9 == 0), "value"] = 0.0
    table.loc[rows(table, "p q", 15) & (step_of(table) % 11 == 0), "value"] = 0.0
    table = table[(rng.random((672, 26)) > 0.08)[step_of(table), table.element]]
    result = feeder().fit(pd.concat([table, table.iloc[:500]]))
    assert_handled(result, ["zeros", "duplicates"], 1.5)
    assert sorted(found(result, "zeros")) == [15, 17]


def test_stuck_values():
    table = feeder().readings()
    for kind in "vpq":
        stuck = rows(table, kind, 22) & (step_of(table) >= 100) & (step_of(table) < 350)
        table.loc[stuck, "value"] = table.value[stuck].iloc[0]
    result = feeder().fit(table)
    assert_handled(result, ["stuck_values"], 1.3)
    assert found(result, "stuck_values") == [22]


def test_whole_volts():
    table = feeder().readings(v_std_pu=3e-4)
    volts = 400 / np.sqrt(3)
    table["value"] = table.value.where(~rows(table, "v"), (table.value * volts).round() / volts)
    assert_handled(feeder().fit(table), ["rounded_values"], 1.2)


def test_a_large_unmetered_pv_plant_does_not_pass_for_impedance():
    """The plant hides part of the lines that lead to it, so one record may be lucky. Six are not."""
    true_net = nets.lv_feeder()
    pp.create_sgen(true_net, 21, p_mw=0.06)
    exact, scores, before, after = case_of(true_net, 672).exact, [], [], []
    for seed in range(6):
        case = Case(true_net, nets.with_wrong_impedances(true_net, seed=seed), exact)
        result = case.fit(case.readings(seed=seed)[~rows(exact, "v p q", [15, 21])])
        assert "unmetered" in set(result.findings.kind)
        assert result.lines.status[19] == "unobservable"
        scores += z_scores(result, true_net).tolist()
        before += (result.lines.r_recorded_ohm - np.real(line_ohm(true_net))).drop([13, 19]).tolist()
        after += (result.lines.r_ohm - np.real(line_ohm(true_net))).drop([13, 19]).tolist()
    assert np.sqrt(np.mean(np.square(scores))) < 1.15
    assert np.linalg.norm(after) < 0.6 * np.linalg.norm(before)


def test_power_at_the_feeder_head_makes_up_for_a_missing_meter():
    true_net = nets.lv_feeder()
    pp.create_sgen(true_net, 21, p_mw=0.06)
    case = case_of(true_net, 672, smart_meters(true_net) + channels("p q", "trafo", [0], "lv"))
    table = case.readings()[~rows(case.exact, "p q", 21)]
    with_head, without = case.fit(table), case.fit(table[table.element_type == "bus"])
    assert with_head.paths.r_std_ohm[21] < 0.3 * without.paths.r_std_ohm[21]
    assert np.abs(z_scores(with_head, true_net)).max() < 3.5


def test_meters_without_q():
    table = feeder().readings()
    result = feeder().fit(table[~rows(table, "q")])
    assert_handled(result, ["assumed_power_factor"], 3)
    assert "X rests on" in result.findings.message[result.findings.kind == "assumed_power_factor"].item()


@pytest.mark.parametrize(("kinds", "bus"), [("p q", 20), ("p q", 24), ("p", 23), ("p q", None), ("p", None)])
def test_reversed_power(kinds, bus):
    table = feeder().readings()
    table.loc[rows(table, kinds, bus), "value"] *= -1
    result = feeder().fit(table)
    assert_handled(result, ["reversed_power"], 1.3)
    assert found(result, "reversed_power") == [bus]


def test_a_reversed_flow_meter():
    true_net = nets.lv_feeder()
    case = case_of(true_net, 200, smart_meters(true_net) + channels("p q", "trafo", [0], "lv"))
    table = case.readings()
    table.loc[table.element_type == "trafo", "value"] *= -1
    findings = case.fit(table).findings
    assert findings[findings.kind != "add_meter"][["kind", "element_type"]].values.tolist() == [
        ["reversed_power", "trafo"]
    ]


@pytest.mark.parametrize(("steps", "word"), [(1, "1 step .*late"), (-4, "4 steps .*early")])
def test_a_clock_that_is_off(steps, word):
    table = feeder().readings()
    table.loc[table.element == 19, "time"] += steps * pd.Timedelta("15min")
    result = feeder().fit(table)
    assert_handled(result, ["clock_shift"], 1.2)
    assert found(result, "clock_shift") == [19]
    assert result.findings.message.str.contains(word).any()


def test_a_meter_from_another_feeder():
    table, elsewhere = feeder().readings(), case_of(nets.lv_feeder(seed=5), 672, seed=5).readings()
    table.loc[table.element == 18, "value"] = elsewhere.value[elsewhere.element == 18]
    result = feeder().fit(table)
    assert_handled(result, ["foreign_meter", "unmetered"], 2)
    assert found(result, "foreign_meter") == [18]


def test_a_noisy_meter_counts_for_less():
    table = feeder().readings()
    table.loc[rows(table, "v", 18), "value"] += np.random.default_rng(0).normal(0, 0.008, 672)
    result = feeder().fit(table)
    assert_handled(result, ["noisy_meter"], 1.3)
    assert found(result, "noisy_meter") == [18]


@pytest.mark.parametrize("moves", [False, True])
def test_a_wrong_or_moving_tap_stays_out_of_the_lines(moves):
    true_net, tables = nets.lv_feeder(), []
    profiles = make_profiles(true_net, 672)
    load = profiles.power_mva["load"].real.sum(axis=1)
    position = np.digitize(load, np.quantile(load, [0.3, 0.7])) if moves else np.full(672, 2)
    for tap in np.unique(position):
        net = copy.deepcopy(true_net)
        net.trafo["vn_hv_kv"] *= 1 - 0.025 * tap
        tables.append(
            balanced.simulate_fast(
                net, profiles[position == tap], smart_meters(net) + channels("v", "bus", [0])
            )
        )
    case = Case(true_net, feeder().record, pd.concat(tables, ignore_index=True))
    assert_handled(case.fit(), ["transformer_tap"], 1.6)


@pytest.mark.parametrize(("line", "factor"), [(0, 3.0), (5, 10.0), (17, 6.0)])
def test_a_grossly_wrong_line_is_recovered_and_named_first(line, factor):
    true_net = nets.lv_feeder()
    record = nets.with_wrong_impedances(true_net, spread=0.15)
    true_net.line.loc[line, "r_ohm_per_km"] = factor * record.line.r_ohm_per_km[line]
    case = Case(true_net, record, balanced.simulate_fast(true_net, make_profiles(true_net, 672)))
    result = case.fit()
    assert_handled(result, ["suspect_line"], 2, case)
    assert result.findings.element[0] == line
    assert 'nearest standard type is "NAYY' in result.findings.message[0]  # a cable, like the record's
    assert result.lines.r_ohm[line] == pytest.approx(line_ohm(true_net)[line].real, rel=0.15)


@pytest.mark.parametrize(("steps", "word"), [(1, "1 step .*late"), (-8, "8 steps .*early")])
def test_all_powers_stamped_by_another_clock_than_the_voltages(steps, word):
    table = feeder().readings()
    table.loc[rows(table, "p q"), "time"] += steps * pd.Timedelta("15min")
    result = feeder().fit(table)
    assert_handled(result, ["clock_shift"], 1.2)
    assert found(result, "clock_shift") == [None]
    assert result.findings.message.str.contains(word).any()


@pytest.mark.parametrize("late", [["bus"], ["bus", "trafo"]])
def test_a_flow_meter_is_moved_only_if_it_shares_the_customers_clock(late):
    true_net = nets.lv_feeder()
    case = case_of(true_net, 300, smart_meters(true_net) + channels("p q", "trafo", [0], "lv"))
    table = case.readings()
    table.loc[rows(table, "p q") & table.element_type.isin(late), "time"] += pd.Timedelta("15min")
    result = case.fit(table)
    assert set(result.findings.kind) - HARMLESS == {"clock_shift"}
    np.testing.assert_allclose(result.paths.r_ohm, case.fit().paths.r_ohm, rtol=0.02)


def test_voltages_sampled_between_two_intervals_stay_where_they_are():
    table = feeder().readings()
    voltages = table[rows(table, "v")].groupby("element").value
    table.loc[rows(table, "v"), "value"] = voltages.transform(lambda v: v.rolling(2, min_periods=1).mean())
    assert None not in found(feeder().fit(table), "clock_shift")


def test_a_load_that_reads_no_power_is_questioned():
    table = feeder().readings()
    table.loc[rows(table, "p q", 20), "value"] = 0.0
    findings = feeder().fit(table).findings
    assert "bus 20 is exactly zero throughout" in findings.message[findings.kind == "zeros"].item()


def test_two_late_meters_do_not_pass_for_reversed_ones():
    case = case_of(nets.lv_feeder(19, seed=12), 300, seed=12)
    table = case.readings(seed=12, accuracy_class=0.02)
    table.loc[table.element.isin([38, 39]), "time"] += pd.Timedelta("1h")
    result = case.fit(table)
    assert (found(result, "clock_shift"), found(result, "reversed_power")) == ([38, 39], [])
    assert np.abs(z_scores(result, case.true_net)).max() < 3.5
