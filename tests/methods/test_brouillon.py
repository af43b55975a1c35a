from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_lineid.errors import EstimationError, OptionError
from pp_lineid.methods.brouillon import regression
from pp_lineid.methods.brouillon.currents import polar_noise
from tests.methods.cases import (
    LOADED,
    awkward_net,
    awkward_readings,
    awkward_record,
    fit,
    relative_errors,
    without,
)
from tests.papers import brouillon as paper
from tests.papers.grammatikos import gridlab
from tests.truth import nets
from tests.truth.balanced import simulate_fast
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise, channels

TRUE_NET = gridlab(nets.GRIDLAB_TRUE_OHM)


def lab_readings(**profile):
    return simulate_fast(TRUE_NET, make_profiles(TRUE_NET, 60, **profile))


def test_ols_shrinks_by_the_dilution_factor():
    ratio, _ = paper.monte_carlo("ols")
    np.testing.assert_allclose(ratio, 1 / (1 + paper.NOISE_OVER_SIGNAL), atol=0.01)


def test_tls_is_unbiased_and_its_variance_matches_the_scatter():
    ratio, scatter_over_stated = paper.monte_carlo("tls")
    np.testing.assert_allclose(ratio, 1, atol=0.01)
    np.testing.assert_allclose(scatter_over_stated, 1, atol=0.15)


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 3), st.floats(-12, 3))
def test_total_least_squares_matches_the_singular_value_decomposition(seed, n_inputs, n_outputs, log_size):
    rng = np.random.default_rng(seed)
    inputs = rng.standard_normal((50, n_inputs))
    samples = np.hstack([inputs, inputs @ rng.standard_normal((n_inputs, n_outputs))])
    std = rng.uniform(0.02, 0.3, n_inputs + n_outputs)
    samples += std * rng.standard_normal(samples.shape)
    null = np.linalg.svd((samples - samples.mean(axis=0)) / std)[2][n_inputs:].T / std[:, None]
    found = regression.total(regression.covariance(samples), np.diag(std**2) * 10**log_size, n_inputs)
    np.testing.assert_allclose(found, -null[:n_inputs] @ np.linalg.inv(null[n_inputs:]), atol=1e-7)


def test_the_noise_covariance_matches_that_of_a_simulated_meter():
    noise = np.random.default_rng(0).standard_normal((2, 100_000))
    read = (2 + 0.03 * noise[0]) * np.exp(1j * (0.6 + 0.005 * noise[1]))
    expected = polar_noise(np.array(2 * np.exp(0.6j)), 0.03, 0.005)
    np.testing.assert_allclose(np.cov(read.real, read.imag), expected, rtol=0.02)


def test_fixed_voltage_offsets_drop_out():
    table = lab_readings()
    offset = 0.004 * ((table.measurement_type == "v") & (table.element == 0))
    plain, shifted = (fit(gridlab(), table.assign(value=table.value + k * offset), "tls") for k in (0, 1))
    np.testing.assert_allclose(shifted.lines[["r_ohm", "x_ohm"]], plain.lines[["r_ohm", "x_ohm"]], rtol=1e-9)


@pytest.mark.parametrize("kinds", ["p q", "p q i"])
def test_meters_on_lines_replace_those_on_buses(kinds):
    table = awkward_readings(powers_at=("line",))
    result = fit(awkward_record(), table[table.measurement_type.isin(["v", *kinds.split()])], "tls")
    assert relative_errors(result, awkward_net())[LOADED].max() < 0.01
    assert "unused_readings" not in set(result.findings.kind)


def test_a_metered_current_sets_the_magnitude():
    table = awkward_readings(powers_at=("line",))
    table.loc[table.measurement_type.isin(["p", "q"]), "value"] *= 1.1
    assert relative_errors(fit(awkward_record(), table, "tls"), awkward_net())[LOADED].max() < 0.01


def test_one_metered_line_opens_a_ring_for_kirchhoffs_law():
    true_net = gridlab(nets.GRIDLAB_TRUE_OHM)
    pp.create_line_from_parameters(true_net, 1, 3, 1.0, 0.3, 0.2, 0.0, 0.1)
    meters = (
        channels("v", "bus", range(4))
        + channels("p q", "bus", [1, 2, 3])
        + channels("p q", "line", [3], "to")
    )
    table = simulate_fast(true_net, make_profiles(true_net, 60), meters)
    record = nets.with_wrong_impedances(true_net)
    assert relative_errors(fit(record, table, "tls"), true_net).max() < 0.02
    with pytest.raises(OptionError, match=r"P and Q on it or, on a radial net.*wls"):
        fit(record, table[table.element_type == "bus"], "tls")


def test_the_error_on_exact_readings_is_that_of_the_small_angles():
    """It falls with the load."""
    profiles = make_profiles(TRUE_NET, 30)
    light = replace(profiles, power_mva={"load": profiles.power_mva["load"] / 100})
    heavy_error, light_error = (
        relative_errors(
            fit(gridlab(), simulate_fast(TRUE_NET, load).assign(std_dev=1e-9), "tls"), TRUE_NET
        ).max()
        for load in (profiles, light)
    )
    assert light_error < 0.02 * heavy_error < 0.001


def test_a_missing_voltmeter_costs_only_the_lines_at_its_bus():
    result = fit(awkward_record(), without(awkward_readings(), "v", 90), "tls")
    assert (result.lines.status[[31, 4]] == "unobservable").all()
    assert relative_errors(result, awkward_net())[[70, 12, 23]].max() < 0.01
    assert result.findings.message.str.contains("line 31, 4").any()


@pytest.mark.parametrize("method", ["ols", "tls"])
def test_a_constant_power_factor_needs_the_regulariser(method):
    """At the power angle of the impedance, (3b) is truly zero, so the regulariser adds no bias."""
    true_net = gridlab(np.array([0.5, 0.2, 0.3]) * np.exp(0.4j))
    table = add_noise(
        simulate_fast(true_net, make_profiles(true_net, 60, power_factor=np.cos(0.4))), v_std_pu=1e-5
    )
    with pytest.raises(EstimationError, match="vary apart"):
        fit(gridlab(), table, method)
    assert relative_errors(fit(gridlab(), table, method, regulariser=1.0), true_net).max() < 0.02


def test_the_regulariser_is_ordinary_least_squares_with_the_rows_of_remark_2():
    table = lab_readings()
    wide = table.pivot(index="time", columns=["measurement_type", "element"], values="value")
    # Ohms are 0.16 per unit. The current is that at the far end, so the drop counts towards the supply.
    columns = -wide["p", 3] / wide["v", 3], -wide["q", 3] / wide["v", 3], wide["v", 3] - wide["v", 2]
    real, imaginary, drop = (column - column.mean() for column in columns)
    rows = np.vstack([np.column_stack([real, imaginary]), 0.3 * np.column_stack([-imaginary, real])])
    expected = 0.16 * np.linalg.lstsq(rows, np.append(drop, 0 * drop))[0]
    lines = fit(gridlab(), table, "ols", regulariser=0.3).lines
    np.testing.assert_allclose(lines.loc[2, ["r_ohm", "x_ohm"]].astype(float), expected, rtol=1e-9)


def test_voltages_that_never_differ_are_refused():
    table = lab_readings()
    table.loc[table.measurement_type == "v", "value"] = 1.0
    with pytest.raises(EstimationError, match="a drop that varies"):
        fit(gridlab(), table, "tls")


@pytest.mark.parametrize("regulariser", [-1, np.nan, "much"])
def test_a_bad_regulariser_is_named(regulariser):
    with pytest.raises(OptionError, match="regulariser"):
        fit(gridlab(), lab_readings(), "tls", regulariser=regulariser)
