"""A yardstick that solved another problem would make every ratio meaningless."""

import numpy as np

from tests.benchmarks.pgm_peer import batch_load_flow
from tests.estimator.field import new_world
from tests.truth import minutes


def test_it_solves_the_scenarios_own_load_flow():
    world = new_world("mixed", 0)
    net, ports = world.true_net, world.ports
    net.trafo[["vk_percent", "vkr_percent"]] = 1e-6, 0.0  # the peer starts at the busbar
    drawn_va = minutes.household_va(world.rng, 1, ports)[::60]
    buses = net.asymmetric_load.bus.to_numpy()[ports.home]
    expected = np.abs(minutes.solve(net, buses, ports.phase, drawn_va, np.ones(24))[0])
    _, volts = batch_load_flow(net, ports, drawn_va, n_runs=1)
    assert np.ptp(expected) > 2
    np.testing.assert_allclose(volts, expected, atol=1e-3)
