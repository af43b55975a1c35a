"""The paper's test bed: a controller that believes one net runs the plants of another."""

import copy

import numpy as np

from pp_lineid.grid.from_net import build_grid
from pp_lineid.online.curtailment import Curtailment, Limits
from tests.truth.balanced import simulate_fast
from tests.truth.profiles import Profiles
from tests.truth.readings import channels

LIMITS = Limits(0.95, 1.05, 1.0)


def blind_record(net):
    """A copy whose impedances say nothing."""
    blind = copy.deepcopy(net)
    blind.line[["r_ohm_per_km", "x_ohm_per_km"]] = 0.1
    return blind


def path_matrix(net):
    """By bus and line of the 33-bus feeder: whether the line lies between the supply and the bus."""
    paths = np.zeros((33, 32))
    for line, (upper, lower) in enumerate(net.line[["from_bus", "to_bus"]].to_numpy()[:32]):
        paths[lower] = paths[upper]
        paths[lower, line] = 1
    return paths


def voltages(net, profiles):
    table = simulate_fast(net, profiles, channels("v", "bus", net.bus.index))
    return table.value.to_numpy().reshape(len(profiles), -1)


def model_voltages(model, profiles):
    """By sweeps over the 33-bus feeder, which bear the near-zero impedances that noise can leave in it."""
    paths, lines = path_matrix(model), model.line[:32]
    z_bus = paths * (lines.r_ohm_per_km + 1j * lines.x_ohm_per_km).to_numpy() / 12.66**2 @ paths.T
    drawn = profiles.power_mva["load"] @ np.eye(33)[model.load.bus]
    drawn -= profiles.power_mva["sgen"] @ np.eye(33)[model.sgen.bus]
    v = profiles.supply_pu
    for _ in range(60):
        v = profiles.supply_pu - np.conj(drawn / v) @ z_bus
    return np.abs(v)


def delta_v_percent(model, profiles, true_v):
    """Equation (12)."""
    return 100 * np.abs(model_voltages(model, profiles) - true_v).sum() / np.abs(1 - true_v).sum()


def controlled(model, profiles):
    """The profiles once the voltage controller has curtailed them, without a runpp for each step."""
    grid, _ = build_grid(model)
    load_node, plant_node = (model[table].bus.map(grid.node_of_bus).to_numpy() for table in ("load", "sgen"))
    problem = Curtailment(grid, plant_node, LIMITS)
    fed = profiles.power_mva["sgen"].copy()
    for step in np.flatnonzero(fed.any(axis=1)):
        drawn = np.zeros(grid.n_nodes, complex)
        np.add.at(drawn, load_node, profiles.power_mva["load"][step] / grid.base_mva)
        plan = problem.plan(drawn, fed[step].real / grid.base_mva, profiles.supply_pu[step])
        fed[step] = plan.fed * grid.base_mva
    return Profiles(profiles.time, profiles.power_mva | {"sgen": fed}, profiles.supply_pu)
