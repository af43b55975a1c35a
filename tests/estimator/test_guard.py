"""The solver's promises, and the guard's."""

import copy
import re

import numpy as np
import pytest

from pp_lineid import LineIdWarning, estimate_line_params
from pp_lineid.estimator.calibration.gains import loose_gain_prior
from pp_lineid.estimator.solver.outliers import Outliers
from pp_lineid.estimator.solver.posterior import Prior
from pp_lineid.estimator.solver.solve import Goal, Stop, first_pass, solve
from pp_lineid.estimator.solver.states import States
from tests.estimator.cases import assert_same_net, case_of, feeder, fit, rows
from tests.estimator.field import scenario
from tests.estimator.test_derivatives import started
from tests.truth import nets


@pytest.mark.parametrize(("most_passes", "stop"), [(30, Stop.CONVERGED), (1, Stop.OUT_OF_PASSES)])
def test_the_cost_never_rises_and_the_solver_says_why_it_stopped(most_passes, stop):
    case = case_of(nets.meshed_mv(12), 24)
    record = nets.with_wrong_impedances(case.true_net, spread=1.2)
    objective, x = started(record, case.readings(accuracy_class=0.01), "rx")
    model, states = objective.model, States(objective.model.problem)
    prior = Prior(np.append(4 * model.parameters.prior_std, loose_gain_prior(model.problem).std), x > 0)
    first = first_pass(objective, x, states, Outliers.KNOWN)
    solution = solve(objective, prior, first, states, Goal(n_fitted=20), most_passes)
    assert solution.stop is stop
    assert len(solution.costs) > 1
    assert (np.diff(solution.costs) <= 0).all()
    assert solution.sums.chi_square < first.chi_square


@pytest.mark.parametrize(("method", "n_steps"), [("wls", 96), ("wls", 6), ("wlav", 24), ("lindistflow", 48)])
def test_a_right_record_is_not_overwritten_by_chance(method, n_steps):
    case = case_of(nets.gridlab(), n_steps)
    results = [fit(case.true_net, case.readings(seed=seed), method=method) for seed in range(8)]
    assert all("not_written" in set(result.findings.kind) for result in results)


@pytest.mark.parametrize("method", ["wls", "wlav", "ols"])
def test_a_short_run_is_tested_on_each_step_in_turn(method):
    case = case_of(nets.gridlab(), 8)
    result = case.fit(case.readings(accuracy_class=0.001), method=method)
    assert "not_written" not in set(result.findings.kind)
    assert len(result.residuals) == 8


def test_a_factor_on_all_lines_stops_the_write_until_the_user_says_that_it_is_real():
    table, net = feeder().readings(accuracy_class=0.05), feeder().net()
    table.loc[rows(table, "p q"), ["value", "std_dev"]] /= 4  # kWh in a quarter hour, taken for kW
    with pytest.warns(LineIdWarning, match="allow_common_factor"):
        estimate_line_params(net, table, progress=False)
    assert_same_net(net, feeder().record)
    for options in ({"allow_common_factor": True}, {"prior_std": None}):
        assert estimate_line_params(copy.deepcopy(net), table, progress=False, **options).written


def test_ctrl_c_leaves_the_net_as_it_was(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    net = feeder(96).net()
    monkeypatch.setattr("pp_lineid.estimator.assessment.assess.diagnose", interrupt)
    with pytest.raises(KeyboardInterrupt):
        estimate_line_params(net, feeder(96).readings(), structure=True)
    assert_same_net(net, feeder(96).record)


def test_voltages_that_ignore_the_load_do_not_shrink_the_lines():
    world = scenario("town", days=14)
    is_voltage = world.table.measurement_type == "v"
    world.table.loc[is_voltage, "value"] = world.rng.normal(1, 0.03, is_voltage.sum())
    net = copy.deepcopy(world.record)
    with pytest.warns(LineIdWarning, match="do not follow this net's load"):
        estimate_line_params(net, world.table, structure=True, progress=False)
    assert_same_net(net, world.record)


def test_long_work_names_its_stages(monkeypatch, capsys):
    monkeypatch.setattr("pp_lineid.estimation.QUIET_SECONDS", 0.0)
    estimate_line_params(feeder(96).net(), feeder(96).readings())
    assert re.findall(r"([A-Z]\w+) \(wls\)", capsys.readouterr().err)[-3:] == [
        "Surveying",
        "Fitting",
        "Validating",
    ]
