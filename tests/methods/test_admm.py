import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from pp_lineid import estimate_line_params
from pp_lineid.contracts import Task
from pp_lineid.errors import OptionError
from pp_lineid.grid.from_net import build_grid
from pp_lineid.methods.distflow import admm
from pp_lineid.methods.distflow.agents import Agent, OwnLine
from pp_lineid.methods.distflow.feeder import read_feeder
from pp_lineid.readings.from_table import series_from_table
from tests.online.closed_loop import blind_record, path_matrix
from tests.truth import nets
from tests.truth.balanced import simulate_fast
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise


def readings_of(net, n_steps=48):
    return simulate_fast(net, make_profiles(net, n_steps, step_minutes=30))


@pytest.fixture(scope="module")
def ieee33():
    net = nets.ieee33_with_pv()
    return blind_record(net), readings_of(net)


@pytest.fixture(scope="module")
def gridlab():
    return nets.gridlab(), readings_of(nets.gridlab(nets.GRIDLAB_TRUE_OHM), 24)


def assert_matches_lindistflow(net, table, **options):
    central = estimate_line_params(net, table, method="lindistflow", write=False, **options)
    result = estimate_line_params(net, table, method="admm", write=False, **options)
    assert result.converged
    for column in ("r_ohm", "x_ohm", "r_std_ohm"):
        assert np.allclose(result.lines[column], central.lines[column], rtol=1e-3, atol=0, equal_nan=True)
    return result


def test_it_matches_lindistflow_within_a_thousandth_with_an_agent_at_each_bus(ieee33):
    assert assert_matches_lindistflow(*ieee33).details["agents"] == 33


def test_it_matches_lindistflow_with_noise_held_lines_and_buses_without_a_voltage_meter():
    net = nets.lv_feeder(5)
    table = add_noise(readings_of(net), 0.5)
    table = table[(table.measurement_type != "v") | (table.element != net.load.bus[0])]
    assert_matches_lindistflow(net, table, lines=net.line.index[1:])


def test_the_local_second_stage_is_problem_8_as_printed(ieee33):
    net, table = ieee33
    wide = table.pivot(index="time", columns=["measurement_type", "element"], values="value")
    nu = wide.v.to_numpy() ** 2
    p, q = (wide[kind].to_numpy() @ path_matrix(net)[1:] / 12.66**2 for kind in "pq")
    best = [
        nnls(2 * np.column_stack([p[:, k], q[:, k]]), nu[:, line.from_bus] - nu[:, line.to_bus])[0]
        for k, line in net.line[:32].iterrows()
    ]
    result = estimate_line_params(net, table, method="admm", stage_two="local", write=False)
    assert np.allclose(result.lines[["r_ohm", "x_ohm"]][:32], best, rtol=1e-4)
    assert list(result.details["rounds"]) == ["flows"]


def letters_heard(monkeypatch, net, table, rounds):
    """By stage, bus and round: the letters that the bus's agent received, by the sender's bus."""
    readings = series_from_table(table, net, 0.5)[0][0].readings
    task = Task(build_grid(net)[0], readings, "rx", np.full(len(net.line), np.inf), 0.5)
    bus_of = [task.grid.bus_of_node[node] for node in read_feeder(task, "admm")[0].node]
    stages, negotiate, listen = [], admm.negotiate, Agent.listen

    def watched_negotiate(agents, *args):
        stages.append({agent: (bus_of[name], []) for name, agent in agents.items()})
        return negotiate(agents, *args)

    def watched_listen(agent, letters):
        stages[-1][agent][1].append({bus_of[name]: letter.copy() for name, letter in letters.items()})
        listen(agent, letters)

    with monkeypatch.context() as patch:
        patch.setattr(admm, "negotiate", watched_negotiate)
        patch.setattr(Agent, "listen", watched_listen)
        admm.estimate(task, max_iterations=rounds)
    return [dict(stage.values()) for stage in stages]


@pytest.mark.parametrize(("stage", "kind"), [(0, "p"), (1, "v")])
def test_agents_hear_only_neighbours_and_a_reading_spreads_one_line_a_round(monkeypatch, ieee33, stage, kind):
    """An agent that held, or was sent, anything of a bus further off would react to it too early."""
    net, table = ieee33
    live = net.line[net.line.in_service]
    graph = nx.Graph(list(zip(live.from_bus, live.to_bus, strict=True)))
    heard = letters_heard(monkeypatch, net, table, rounds=6)[stage]
    assert all(set(letters) == set(graph[bus]) for bus in graph for letters in heard[bus])

    for source in (5, 17, 28):
        changed = table.assign(
            value=table.value + 0.01 * ((table.element == source) & (table.measurement_type == kind))
        )
        heard_now = letters_heard(monkeypatch, net, changed, rounds=6)[stage]
        distance = nx.shortest_path_length(graph, source)
        for k in range(6):
            affected = {
                sender
                for bus in graph
                for sender, letter in heard[bus][k].items()
                if not np.array_equal(letter, heard_now[bus][k][sender])
            }
            assert affected == {bus for bus in graph if distance[bus] <= k}


def test_it_stops_on_its_residuals(gridlab):
    def run(**options):
        return estimate_line_params(*gridlab, method="admm", write=False, **options)

    rough, fine, cut_short = run(tolerance=1e-6), run(), run(max_iterations=5)
    assert rough.converged
    assert fine.converged
    assert rough.iterations < fine.iterations < 1000
    assert not cut_short.converged
    assert cut_short.findings.message.str.contains("Raise max_iterations").any()


@given(st.integers(0, 10_000))
def test_an_agent_fits_its_line_as_scipy_does(seed):
    p, q, drop = np.random.default_rng(seed).standard_normal((3, 6))
    line = OwnLine(p + 1j * (p + q), np.zeros(2), np.ones(2, bool))
    line.fit(drop)
    assert np.allclose(line.z, nnls(2 * np.column_stack([p, p + q]), drop)[0])


@pytest.mark.parametrize("option", [{"stage_two": "joint"}, {"tolerance": 0}, {"max_iterations": 2.5}])
def test_a_wrong_option_is_named(gridlab, option):
    with pytest.raises(OptionError, match=next(iter(option))):
        estimate_line_params(*gridlab, method="admm", **option)


def test_the_local_second_stage_names_the_buses_whose_voltage_it_lacks(gridlab):
    net, table = gridlab
    table = table[(table.measurement_type != "v") | (table.element != 2)]
    with pytest.raises(OptionError, match=r"bus 2 has no such readings.*consensus"):
        estimate_line_params(net, table, method="admm", stage_two="local")
