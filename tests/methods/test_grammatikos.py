import numpy as np
import pandapower as pp
import pytest

from pp_lineid.errors import EstimationError, LineIdWarning, MeasurementError, OptionError
from pp_lineid.estimation import prepare
from pp_lineid.methods.grammatikos import elimination
from pp_lineid.methods.grammatikos.common import set_up
from tests.methods.cases import (
    LOADED,
    awkward_net,
    awkward_readings,
    awkward_record,
    fit,
    relative_errors,
    without,
)
from tests.papers import grammatikos as paper
from tests.papers.grammatikos import INJECTION_MVA, campaign, gridlab, impedances, instants, largest_error
from tests.truth import nets
from tests.truth.balanced import simulate_fast
from tests.truth.nets import GRIDLAB_RECORD_OHM, GRIDLAB_TRUE_OHM
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise, channels, smart_meters

both = pytest.mark.parametrize("method", paper.METHODS)
QUICK = {"newton": {"alpha": 1}, "trr": {}}
WITH_ANGLES = smart_meters(gridlab()) + channels("va", "bus", range(4))


def problem(**meters):
    table = awkward_readings(supply=True, **meters)
    task, _, _ = prepare(awkward_record(), table, "trr", None, None, 0.3, 0.5)
    return set_up(task, "trr", balance_slacks=True)


def differences(function, x, h=1e-7):
    return np.transpose([(function(x + step) - function(x - step)) / (2 * h) for step in h * np.eye(len(x))])


@pytest.mark.parametrize("angles", [False, True])
def test_the_sparse_jacobian_matches_differences(angles):
    start = problem(angles=angles).start
    mismatch, x = start.mismatch.at_steps(start.x, slice(0, 3))
    parts = [mismatch.by_impedance(x), *([] if angles else [mismatch.by_angle(x)])]
    assert all((part != 0).sum(axis=0).max() <= 4 * mismatch.n_steps for part in parts)
    jacobian = np.hstack([part.toarray() for part in parts])
    np.testing.assert_allclose(jacobian, differences(mismatch.residual, x), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("block_cells", [500, 500_000])
def test_eliminating_the_angles_gives_the_step_of_the_whole_jacobian(monkeypatch, block_cells):
    monkeypatch.setattr(elimination, "BLOCK_CELLS", block_cells)
    start = problem().start
    mismatch, x = start.mismatch, start.x
    jacobian = np.hstack([mismatch.by_impedance(x).toarray(), mismatch.by_angle(x).toarray()])
    np.testing.assert_allclose(start.step(), -np.linalg.lstsq(jacobian, mismatch.residual(x))[0], atol=1e-9)


@both
def test_one_instant_with_angles(method):
    result = paper.fit(method, instants(GRIDLAB_TRUE_OHM, INJECTION_MVA, meters=WITH_ANGLES))
    assert result.details["uses_angles"]
    assert largest_error(impedances(result), GRIDLAB_TRUE_OHM) < 1e-6


def test_two_instants_without_angles_as_in_table_two():
    errors, iterations = paper.two_instants(-INJECTION_MVA.conjugate(), 3)
    assert len(errors) == 3
    assert errors.max() < 1e-6
    assert iterations.max() <= 6


@both
def test_one_instant_without_angles_is_refused(method):
    with pytest.raises(MeasurementError, match="step"):
        paper.fit(method, instants(GRIDLAB_TRUE_OHM, INJECTION_MVA))


@both
@pytest.mark.parametrize("angles", [False, True])
def test_a_transformer_with_tap_and_shift_between_the_meters(method, angles):
    result = fit(awkward_record(), awkward_readings(supply=True, angles=angles), method, **QUICK[method])
    assert result.details["uses_angles"] == angles
    assert relative_errors(result, awkward_net())[LOADED].max() < 1e-5


def test_trr_is_exact_on_the_33_bus_feeder():
    true_net = nets.ieee33_with_pv()
    table = simulate_fast(true_net, make_profiles(true_net, 24))
    result = fit(nets.with_wrong_impedances(true_net), table, "trr")
    assert relative_errors(result, true_net)[true_net.line.in_service].max() < 1e-6


@both
@pytest.mark.parametrize("ratio", [0.01, 5])
def test_far_starts_converge_as_in_fig_4(method, ratio):
    assert paper.error_from_start(method, ratio) < 1e-6


def test_the_jacobian_dips_at_power_ratios_zero_and_one_as_in_fig_2():
    assert paper.rcond(0) == paper.rcond(1) == 0
    assert 0 < paper.rcond(0.001) < 0.1 * paper.rcond(0.5)
    assert 0 < paper.rcond(0.99) < 0.1 * paper.rcond(0.5)


@both
def test_a_singular_jacobian_is_a_clear_error(method):
    with pytest.raises(EstimationError, match=r"singular \(reciprocal condition number .*line 0, 1, 2"):
        paper.fit(method, instants(GRIDLAB_TRUE_OHM, INJECTION_MVA, 0))


def test_the_two_methods_agree_on_noisy_readings_as_in_table_three():
    newton, trr = (impedances(paper.fit(method, campaign(noisy=True))) for method in paper.METHODS)
    assert largest_error(newton, trr) < 0.005
    assert largest_error(trr, GRIDLAB_TRUE_OHM) < 0.05


def test_the_error_reduction_levels_off_as_in_fig_3():
    few, fifty, every = (paper.error_reduction_percent("trr", n) for n in (2, 50, 81))
    assert every.min() > 83
    assert not few.mean() > fifty.mean() - 1
    np.testing.assert_allclose(fifty, every, atol=1)


def test_the_instants_of_the_paper_have_mirror_roots_and_get_a_warning():
    mirrored = GRIDLAB_TRUE_OHM.copy()
    mirrored[2] = 1j * mirrored[2].conjugate()
    table = instants(GRIDLAB_TRUE_OHM, INJECTION_MVA, -INJECTION_MVA)
    result = paper.fit("newton", table, record_ohm=1.01 * mirrored)
    assert result.details["largest_mismatch_mva"] < 1e-9
    assert largest_error(impedances(result)[2:], mirrored[2:]) < 1e-6
    assert "constant_power_factor" in set(result.findings.kind)


def test_a_smaller_step_changes_the_speed_and_not_the_root():
    table = instants(GRIDLAB_TRUE_OHM, INJECTION_MVA, -INJECTION_MVA.conjugate())
    full, half = (paper.fit("newton", table, alpha=alpha) for alpha in (1, 0.5))
    assert half.iterations > 3 * full.iterations
    assert largest_error(impedances(half), impedances(full)) < 1e-6


def test_trr_keeps_to_its_bounds_where_newton_does_not():
    true_ohm = GRIDLAB_TRUE_OHM - [0, 0, 0.2j]
    table = simulate_fast(gridlab(true_ohm), make_profiles(gridlab(), 12))
    assert fit(gridlab(), table, "newton", alpha=0.5).lines.x_ohm[2] < 0
    assert 0 <= fit(gridlab(), table, "trr").lines.x_ohm[2] < 1e-4


def test_trr_also_balances_a_metered_supply():
    """(24) sums over all buses, so a false reading at the supply shows in its mismatch."""
    net = gridlab(GRIDLAB_TRUE_OHM)
    table = simulate_fast(net, make_profiles(net, 12), smart_meters(net) + channels("p q", "bus", [0]))
    assert fit(net, table, "trr").details["largest_mismatch_mva"] < 1e-9
    table.loc[(table.measurement_type == "p") & (table.element == 0), "value"] *= 1.05
    assert fit(net, table, "trr").details["largest_mismatch_mva"] > 1e-5
    assert fit(net, table, "newton", alpha=1).details["largest_mismatch_mva"] < 1e-9


@pytest.fixture(scope="module")
def many_districts():
    net = gridlab(GRIDLAB_TRUE_OHM)
    buses = pp.create_buses(net, 60, 0.4)
    z_ohm = np.tile(GRIDLAB_TRUE_OHM, 20)
    upstream = np.where(np.arange(60) % 3, buses - 1, 0)
    pp.create_lines_from_parameters(net, upstream, buses, 1.0, z_ohm.real, z_ohm.imag, 0.0, 0.1)
    pp.create_loads(net, buses, 0.004)
    return net


@pytest.mark.parametrize(("n_steps", "kinds"), [(6, "v"), (2, "v va"), (30, "v")])
def test_the_intervals_match_the_scatter(many_districts, n_steps, kinds):
    net = many_districts
    meters = channels(kinds, "bus", net.bus.index) + channels("p q", "bus", net.load.bus)
    exact = simulate_fast(net, make_profiles(net, n_steps), meters)
    lines = fit(net, add_noise(exact, 0.05, v_std_pu=2e-6, va_std_degree=3e-4), "newton", alpha=1).lines
    scores = [(lines[f"{k}_ohm"] - lines[f"{k}_recorded_ohm"]) / lines[f"{k}_std_ohm"] for k in "rx"]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_noise_as_large_as_the_drops_inflates_impedances_and_is_reported():
    result = paper.fit("trr", add_noise(campaign(), v_std_pu=7e-4))
    assert result.lines.r_ohm[2] > 1.03 * GRIDLAB_TRUE_OHM[2].real
    assert "noise_bias" in set(result.findings.kind)
    assert "noise_bias" not in set(paper.fit("trr", add_noise(campaign(), v_std_pu=1e-4)).findings.kind)


def test_full_steps_from_a_high_start_do_not_converge():
    assert not paper.fit("newton", campaign(), 5 * GRIDLAB_TRUE_OHM, alpha=1).converged


def test_impedances_that_run_away_are_a_clear_error():
    with pytest.raises(EstimationError, match="grew to over 1000 times its record"):
        paper.fit("trr", campaign(), 1e-4 * GRIDLAB_TRUE_OHM)


@both
def test_too_few_iterations_write_nothing(method):
    net = gridlab()
    with pytest.warns(LineIdWarning):
        result = fit(net, campaign(), method, write=True, max_iterations=1)
    assert not result.converged
    np.testing.assert_array_equal(net.line.r_ohm_per_km, GRIDLAB_RECORD_OHM.real)


def test_only_fully_metered_subtrees_are_estimated():
    result = fit(awkward_record(), without(awkward_readings(), "p q", 33), "trr")
    assert result.lines.index[result.lines.status == "estimated"].tolist() == [31, 4]
    assert relative_errors(result, awkward_net())[[31, 4]].max() < 1e-6
    assert result.findings.message.str.contains("missing at bus 33").any()


def test_readings_on_lines_are_not_dropped_in_silence():
    result = fit(awkward_record(), awkward_readings(powers_at=("bus", "line")), "trr")
    assert "unused_readings" in set(result.findings.kind)


def test_a_ring_is_refused():
    net = gridlab()
    pp.create_line_from_parameters(net, 1, 3, 1.0, 0.3, 0.2, 0.0, 0.1)
    with pytest.raises(OptionError, match=r"radial.*closes a loop.*wls"):
        fit(net, campaign(), "newton")


@pytest.mark.parametrize(
    "option", [{"alpha": 0}, {"alpha": 1.5}, {"alpha": "1"}, {"tolerance": -1}, {"max_iterations": 0}]
)
def test_bad_options_are_named(option):
    with pytest.raises(OptionError, match=next(iter(option))):
        paper.fit("newton", campaign(), **option)
