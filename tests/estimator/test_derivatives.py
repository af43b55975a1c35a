"""The analytic Jacobian against finite differences, and the shortcuts against the plain way."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_lineid.estimation import prepare
from pp_lineid.estimator.faults.claims import Case
from pp_lineid.estimator.model.noise import Noise
from pp_lineid.estimator.options import Options, build_model
from pp_lineid.estimator.solver.misfit import measure
from pp_lineid.estimator.solver.normal import Objective
from pp_lineid.estimator.solver.states import States
from pp_lineid.estimator.solver.steps import make_batches
from pp_lineid.estimator.solver.weighting import Weighting
from tests.truth import balanced, nets, unbalanced
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise, channels, phase_meters, smart_meters


def started(net, readings, params):
    task, *_ = prepare(net, readings, "wls", params, None, 0.3, 0.5)
    model = build_model(Options(), Case(task.grid, task.readings, task.prior_std, task.params))
    x = np.append(model.parameters.is_factor, np.zeros(len(model.problem.role)))
    return Objective(model, Noise.as_stated(model.problem), make_batches(model.problem, False)), x


def balanced_mesh():
    net = nets.meshed_mv(8)
    meters = smart_meters(net) + channels("va", "bus", [3, 5]) + channels("p q i", "line", [0], "to")
    return net, balanced.simulate_fast(net, make_profiles(net, 4), meters + channels("p q", "bus", [0]))


def unbalanced_mesh():
    net = nets.unbalanced_feeder(4, n_delta=1, meshed=True)
    meters = phase_meters(net) + channels("p q i", "trafo", [0], "lv", phases="ab")
    table = unbalanced.simulate_opendss(net, make_profiles(net, 4), meters)
    net.trafo["mag0_percent"] = 100.0
    return net, table[(table.element != net.asymmetric_load.bus[0]) | (table.measurement_type == "v")]


@pytest.mark.parametrize(
    ("build", "params"),
    [
        (balanced_mesh, "rx"),
        (balanced_mesh, "length"),
        (balanced_mesh, "line_type"),
        (unbalanced_mesh, "matrix"),
        (unbalanced_mesh, "diagonal"),
        (unbalanced_mesh, "length"),
    ],
)
def test_the_jacobian_matches_finite_differences(build, params):
    net, table = build()
    (objective, x), rng = started(net, add_noise(table), params), np.random.default_rng(0)
    model, problem = objective.model, objective.model.problem
    states, steps, n = States(problem), np.arange(4), model.blocks.gains.start
    x[:n] += 0.1 * rng.standard_normal(n)
    inputs = states.inputs + np.where(problem.is_power, 0, 0.01)

    def predicted(x, inputs):
        network = model.network(x)
        return network.predict(network.solve(inputs, 1e-14)[0], inputs)

    network = model.network(x)
    states.inputs, vars(problem)["least_noise_pu"] = inputs, 0.0  # the load flow is solved to a share of it
    found = measure(states, objective.noise, network, x[n:], steps, is_shared=False)
    derivatives = objective.jacobian(network, found, inputs, x[n:])
    whitened, gradient = derivatives.rows()[:, :n], derivatives.gradient(found.whitened, found.score)
    np.testing.assert_allclose(gradient[:n], found.whitened.ravel() @ whitened, atol=1e-5)
    by_weight = np.linalg.solve(found.weighting.whitener, whitened.reshape(4, -1, n))
    for _ in range(3):
        move = rng.standard_normal(len(x))
        expected = (predicted(x + 1e-5 * move, inputs) - predicted(x - 1e-5 * move, inputs)) / 2e-5
        np.testing.assert_allclose(by_weight @ move[:n], expected, rtol=1e-3, atol=1e-7)
        move = rng.standard_normal(inputs.shape[1]) * np.where(problem.is_power, 1e-3, 0.1)
        expected = (predicted(x, inputs + 1e-4 * move) - predicted(x, inputs - 1e-4 * move)) / 2e-4
        np.testing.assert_allclose(found.sensitivity.to_inputs @ move, expected, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize(("build", "params"), [(balanced_mesh, "length"), (unbalanced_mesh, "matrix")])
def test_the_gram_products_equal_the_jacobians_own(build, params):
    net, table = build()
    objective, x = started(net, add_noise(table).sample(frac=0.95, random_state=0), params)
    model, states = objective.model, States(objective.model.problem)
    network, gains = model.network(x), x[model.blocks.gains]
    found = measure(states, objective.noise, network, gains, np.arange(4), is_shared=True)
    derivatives = objective.jacobian(network, found, states.inputs, gains)
    normal, weighting = np.zeros((len(x), len(x))), found.weighting
    for steps in (slice(1), slice(1, 4)):
        derivatives.add_normal(normal, steps)

    rows = derivatives.rows().reshape(4, -1, len(x))
    removed = np.einsum("nm,nmu->nu", weighting.removed, rows[weighting.removed_step])
    whole = np.einsum("tmu,tmv->uv", rows, rows)
    scale = np.sqrt(np.outer(*2 * [whole.diagonal().clip(1e-6)]))
    assert len(removed)
    np.testing.assert_allclose(normal / scale, (whole - removed.T @ removed) / scale, atol=1e-7)
    np.testing.assert_allclose(
        derivatives.gradient(found.whitened, found.score),
        np.einsum("tmu,tm->u", rows, found.whitened),
        atol=1e-5,
    )


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 6))
def test_low_rank_corrections_equal_each_steps_own_covariance(seed, n_outputs, n_inputs):
    rng = np.random.default_rng(seed)
    to_inputs = rng.standard_normal((1, n_outputs, n_inputs))
    variance = np.tile(rng.uniform(0.5, 2, n_outputs + n_inputs), (9, 1))
    variance[:4] *= np.where(rng.random((4, n_outputs + n_inputs)) < 0.4, 1e4, 1)
    misfit = rng.standard_normal(variance.shape)
    _, score = Weighting(to_inputs, variance, is_shared=True).weigh(misfit)
    mixing = np.hstack([np.eye(n_outputs), -to_inputs[0]])
    for step in range(9):
        expected = mixing.T @ np.linalg.solve(mixing * variance[step] @ mixing.T, mixing @ misfit[step])
        np.testing.assert_allclose(score[step], expected, atol=1e-8)
