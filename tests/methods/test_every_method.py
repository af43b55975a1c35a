"""The one suite that every method passes, through the public call."""

import copy
import warnings
from functools import cache, partial

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_lineid import LineIdError, estimate_line_params, restore_line_params
from pp_lineid.errors import LineIdWarning, OptionError
from pp_lineid.methods import ALL_PARAMS, PARAMS_OF_METHOD
from tests.methods import cases
from tests.methods.cases import (
    DEAD_END,
    IN_SERIES,
    LOADED,
    SWITCHED_OFF,
    awkward_net,
    awkward_readings,
    awkward_record,
    is_same_net,
    relative_errors,
    whole_line_ohm,
    without,
)
from tests.papers.grammatikos import gridlab
from tests.truth import nets
from tests.truth.balanced import simulate_fast, voltage_error_pu
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise

# On exact readings, what is left is the method's own approximation: none, a linearised angle, or no losses.
EXACT_TO = {"wls": 1e-4, "wlav": 1e-4, "newton": 1e-5, "trr": 1e-5, "ols": 0.02, "tls": 0.02}
EXACT_TO |= {"lindistflow": 0.03, "admm": 0.03}

pytestmark = pytest.mark.parametrize("method", PARAMS_OF_METHOD)


def fit(net, table, method, **options):
    """Full Newton steps reach the same root in a twentieth of the time."""
    return cases.fit(net, table, method, **({"alpha": 1} if method == "newton" else {}), **options)


@cache
def written(method):
    net = awkward_record()
    return net, fit(net, awkward_readings(), method, write=True)


@cache
def lab(**profile):
    net = gridlab(nets.GRIDLAB_TRUE_OHM)
    return net, simulate_fast(net, make_profiles(net, 40, **profile))


def unseen_error(true_net, **profile):
    return partial(
        voltage_error_pu, true_net=true_net, profiles=make_profiles(true_net, 24, seed=1, **profile)
    )


def test_exact_readings_give_the_true_lines(method):
    _, result = written(method)
    assert result.converged
    assert (result.lines.status[LOADED] == "estimated").all()
    assert relative_errors(result, awkward_net())[LOADED].max() < EXACT_TO[method]


def test_the_corrected_net_holds_the_result_and_solves(method):
    net, result = written(method)
    assert result.written
    assert result.lines.index.equals(net.line.index)
    np.testing.assert_allclose(whole_line_ohm(net), result.lines.r_ohm + 1j * result.lines.x_ohm)
    np.testing.assert_allclose(result.lines.r_recorded_ohm, np.real(whole_line_ohm(awkward_record())))
    corrected, true_net = copy.deepcopy(net), awkward_net()
    pp.runpp(corrected, numba=False)
    pp.runpp(true_net, numba=False)
    np.testing.assert_allclose(corrected.res_bus.vm_pu, true_net.res_bus.vm_pu, atol=0.03 * EXACT_TO[method])


def test_lines_in_series_are_one_section_and_idle_lines_are_left_alone(method):
    net, result = written(method)
    assert result.lines.section[IN_SERIES].nunique() == 1
    assert result.lines.section[LOADED].nunique() == 4
    idle = [DEAD_END, SWITCHED_OFF]
    assert result.lines.status[idle].isin(["unobservable", "fixed"]).all()
    assert whole_line_ohm(net)[idle].equals(whole_line_ohm(awkward_record())[idle])


def test_a_second_run_gives_the_same_net_and_restoring_undoes_both(method):
    net = copy.deepcopy(written(method)[0])
    fit(net, awkward_readings().sample(frac=1, random_state=0), method, write=True)
    pd.testing.assert_frame_equal(net.line, written(method)[0].line)
    restore_line_params(net)
    pd.testing.assert_frame_equal(net.line, awkward_record().line, check_exact=True)


def test_meters_on_loads_serve_like_meters_on_buses_and_write_false_changes_nothing(method):
    """The capacitor is inside a bus's reading, and outside those of the loads."""
    net, table = awkward_record(), awkward_readings(powers_at=("load", "sgen"))
    given = table.copy()
    result = fit(net, table, method)
    assert relative_errors(result, awkward_net())[LOADED].max() < EXACT_TO[method]
    assert not result.written
    assert is_same_net(net, awkward_record())
    pd.testing.assert_frame_equal(table, given)


def test_held_lines_keep_their_record(method):
    net, held = awkward_record(), [IN_SERIES[0], 4]
    net.line.loc[held] = awkward_net().line.loc[held]
    free = [line for line in LOADED if line not in held]
    result = fit(net, awkward_readings(), method, lines=free)
    assert (result.lines.status[held] == "fixed").all()
    assert relative_errors(result, awkward_net())[held].max() < 1e-12
    # The free half of a section takes the error of the whole.
    assert relative_errors(result, awkward_net())[free].max() < 2 * EXACT_TO[method]


def test_gaps_are_reported_and_do_no_harm(method):
    table = awkward_readings()
    result = fit(awkward_record(), table.drop(table.index[5::61]), method)
    assert "gaps" in set(result.findings.kind)
    assert relative_errors(result, awkward_net())[LOADED].max() < EXACT_TO[method]


def test_noisy_readings_improve_unseen_voltages_within_the_intervals(method):
    (true_net, exact), net = lab(), gridlab()
    voltage_error = unseen_error(true_net)
    result = fit(net, add_noise(exact, v_std_pu=3e-5), method, write=True)
    assert voltage_error(net) < (0.1 + EXACT_TO[method]) * voltage_error(gridlab())
    true, lines = nets.GRIDLAB_TRUE_OHM, result.lines
    for found, std, truth in (
        (lines.r_ohm, lines.r_std_ohm, true.real),
        (lines.x_ohm, lines.x_std_ohm, true.imag),
    ):
        assert ((std > 0) & (std < 0.2 * truth)).all()
        assert (abs(found - truth) < 4 * std + EXACT_TO[method] * truth).all()


@cache
def ring():
    true_net = gridlab(nets.GRIDLAB_TRUE_OHM)
    pp.create_line_from_parameters(true_net, 1, 3, 1.0, 0.3, 0.2, 0.0, 0.1)
    return true_net, simulate_fast(true_net, make_profiles(true_net, 40))


HARD_CASES = {
    "ring": ring,
    "unmetered load": lambda: (lab()[0], without(lab()[1], "v p q", 2)),
    "no reactive power": lambda: (lab()[0], lab()[1][lab()[1].measurement_type != "q"]),
    "one voltmeter": lambda: (lab()[0], lab()[1].query("measurement_type != 'v' or element == 3")),
    "constant power factor": lambda: lab(power_factor=0.95),
    "one step": lambda: (lab()[0], lab()[1][lab()[1].time == lab()[1].time[0]]),
}


@pytest.mark.parametrize("case", HARD_CASES)
def test_a_hard_case_is_refused_clearly_or_leaves_the_net_no_worse(method, case):
    true_net, table = HARD_CASES[case]()
    record = nets.with_wrong_impedances(true_net, seed=3)
    net = copy.deepcopy(record)
    try:
        with warnings.catch_warnings(action="ignore", category=LineIdWarning):
            fit(net, add_noise(table, v_std_pu=1e-4), method, write=True)
    except LineIdError as error:
        assert not isinstance(error, OptionError) or "wls" in str(error)
        assert is_same_net(net, record)
    else:
        voltage_error = unseen_error(true_net, power_factor=0.95 if "factor" in case else None)
        assert is_same_net(net, record) or voltage_error(net) <= 1.1 * voltage_error(record)


def test_what_a_method_cannot_take_is_refused_by_name(method):
    net, table = awkward_record(), awkward_readings()
    for params in set(ALL_PARAMS).difference(PARAMS_OF_METHOD[method]):
        with pytest.raises(OptionError, match="wls"):
            estimate_line_params(net, table, method, params=params)
    with pytest.raises(OptionError, match="no_such_option"):
        estimate_line_params(net, table, method, no_such_option=1)
    assert is_same_net(net, awkward_record())
