"""Bad input gets an error or a finding that names the cause, and the net stays as it was."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_lineid import LineIdError, LineIdWarning, estimate_line_params
from tests.estimator.cases import Case, assert_same_net, feeder, fit, found, rows
from tests.truth import balanced, nets
from tests.truth.profiles import make_profiles
from tests.truth.readings import channels


def changed(table, where, **columns):
    table = table.copy()
    for column, value in columns.items():
        table.loc[where, column] = value
    return table


def scaled(table, kinds, factor, element=None):
    return table.assign(value=table.value * np.where(rows(table, kinds, element), factor, 1))


BAD_READINGS = {
    "empty": lambda t: t.iloc[:0],
    "bus 999.*not in net": lambda t: changed(t, [0], element=999),
    "bus 15 reads 2.*volts": lambda t: scaled(t, "v", 231, 15),
    "looks like kV": lambda t: scaled(t, "v", 0.4),
    "kW": lambda t: scaled(t, "p q", 1000),
    "bus 15 .*kW": lambda t: scaled(t, "p", 1000, 15),
    "side 'form'.*Did you mean 'from'": lambda t: changed(t, [20], element_type="line", side="form"),
    "side None": lambda t: changed(t, [20], element_type="line"),
    "measurement_type 'ia'": lambda t: changed(t, [0], measurement_type="ia"),
    "phase 'n'": lambda t: changed(t, [0], phase="n"),
    "std_dev is negative.*row 7": lambda t: changed(t, [7], std_dev=-1.0),
    "no voltage": lambda t: t[~rows(t, "v")],
    "no active power": lambda t: t[rows(t, "v")],
    "zero or impossible": lambda t: scaled(t, "v", 0.0),
    "share their time": lambda t: t.assign(
        time=t.time + pd.to_timedelta(np.random.default_rng(0).random(len(t)), "D")
    ),
}


def assert_refused(net, readings, message, **options):
    before = copy.deepcopy(net)
    with pytest.raises(LineIdError, match=message):
        estimate_line_params(net, readings, **options)
    assert_same_net(net, before)


@pytest.mark.parametrize("message", BAD_READINGS)
def test_bad_readings(message):
    case = feeder(96)
    assert_refused(case.net(), BAD_READINGS[message](case.readings()), message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "wsl"}, "Did you mean 'wls'"),
        ({"params": "lenght"}, "Did you mean 'length'"),
        ({"params": "matrix"}, "needs readings with a phase"),
        ({"method": "newton", "params": "length"}, "Use 'wls'"),
        ({"lines": [3, 77]}, "lines names 77"),
        ({"lines": [True, False]}, r"net.line.index\[mask\]"),
        ({"layout": "meters.toml"}, "Give it to read_measurements"),
        ({"lines": []}, "No line is left"),
        ({"prior_std": -0.1}, "must not be negative"),
        ({"prior_std": "wide"}, "must be a number"),
        ({"accuracy_class": 0}, "above zero"),
        ({"alpha": 0.5}, "no option alpha"),
        ({"length_bounds": (0.5, 2)}, "needs params='length'"),
        ({"params": "length", "length_bounds": (2, 1)}, "low < high"),
        ({"equal_self": True}, "needs readings with a phase"),
        ({"max_steps": 0}, "whole number"),
    ],
)
def test_bad_options(options, message):
    case = feeder(96)
    assert_refused(case.net(), case.readings(), message, **options)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("line", "length_km", 0.0, "line 0 has no positive length"),
        ("line", "r_ohm_per_km", np.nan, "line 0 has a missing"),
        ("line", "to_bus", 500, "line 0 ends at a bus"),
        ("ext_grid", "in_service", False, "no ext_grid"),
        ("trafo", "vk_percent", np.nan, "trafo 0"),
    ],
)
def test_bad_nets(table, column, value, message):
    case = feeder(96)
    net = case.net()
    net[table].loc[0, column] = value
    assert_refused(net, case.readings(), message)


def test_a_file_name_is_no_net():
    with pytest.raises(LineIdError, match="read_net"):
        estimate_line_params("net.json", feeder(96).exact)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda t: t, {"max_iterations": 1}, "did not converge"),
        (lambda t: scaled(t, "p q", 1e-3).drop(columns="std_dev"), {}, "wrong unit"),
        (lambda t: t[~rows(t, "v") | rows(t, "v", 1)], {}, "determine none"),
    ],
)
def test_a_doubtful_fit_warns_and_writes_nothing(spoil, options, message):
    case = feeder(96)
    net = case.net()
    with pytest.warns(LineIdWarning, match=message):
        result = estimate_line_params(net, spoil(case.readings()), **options)
    assert "not_written" in set(result.findings.kind)
    assert_same_net(net, case.record)


def test_constant_load_is_named():
    case = feeder(96)
    steady = make_profiles(case.true_net, 96)[np.zeros(96, int)]
    exact = balanced.simulate_fast(case.true_net, steady).assign(time=case.exact.time)
    assert "no_load_variation" in set(Case(case.true_net, case.record, exact).fit().findings.kind)


def test_a_constant_power_factor_is_named_and_widens_the_intervals():
    true_net = nets.gridlab(nets.GRIDLAB_TRUE_OHM)
    exact = balanced.simulate_fast(true_net, make_profiles(true_net, 96, power_factor=0.8))
    case = Case(true_net, nets.gridlab(), exact)
    result = case.fit()
    assert "constant_power_factor" in set(result.findings.kind)
    assert (result.lines.x_std_ohm > 0.15 * result.lines.x_ohm).all()
    assert "constant_power_factor" not in set(case.fit(params="length").findings.kind)


def test_few_steps_are_named():
    case = feeder(96)
    readings = case.readings()
    assert "too_few_steps" in set(case.fit(readings[pd.factorize(readings.time)[0] < 3]).findings.kind)


def test_no_row_is_dropped_in_silence():
    case = feeder(96)
    net, readings = case.net(), case.readings()
    dead = pp.create_bus(net, 0.4)
    extra = readings[rows(readings, "v", 1)].assign(element=dead)
    result = fit(net, changed(pd.concat([readings, extra], ignore_index=True), [5], value=np.nan))
    assert found(result, "unused_readings") == [dead]
    assert "gaps" in set(result.findings.kind)


def test_labels_may_have_any_case_and_a_bus_may_name_the_side():
    case = feeder(96)
    flows = balanced.simulate_fast(
        case.true_net, make_profiles(case.true_net, 96), channels("p", "trafo", [0], "lv")
    )
    plain = pd.concat([case.readings(), flows.assign(std_dev=1e-4)])
    loud = plain.assign(measurement_type=plain.measurement_type.str.upper(), side=plain.side.map({"lv": 1}))
    pd.testing.assert_frame_equal(case.fit(loud).lines, case.fit(plain).lines)


def test_a_recorded_reactance_of_zero_is_estimated():
    case = feeder(96)
    net = case.net()
    net.line.loc[0, "x_ohm_per_km"] = 0.0
    estimate_line_params(net, case.exact.assign(std_dev=1e-7))
    assert net.line.x_ohm_per_km[0] == pytest.approx(case.true_net.line.x_ohm_per_km[0], rel=0.01)
