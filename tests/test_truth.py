"""The simulators that the other tests trust must agree with each other and with hand calculations."""

import numpy as np
import pandapower as pp
import pytest

from tests.truth import balanced, nets, unbalanced
from tests.truth.profiles import make_profiles, setpoint_grid
from tests.truth.readings import SIDES, add_noise, channels, phase_meters


def every_channel(net, phases=(None,)):
    meters = channels("v va p q", "bus", net.bus.index, phases=phases)
    for table, sides in SIDES.items():
        for side in sides:
            meters += channels("p q i", table, net[table].index, side, phases)
    return meters


def assert_same_readings(table, other, tolerance):
    in_radians = np.where(table.measurement_type == "va", np.pi / 180, 1)
    np.testing.assert_allclose(table.value * in_radians, other.value * in_radians, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    "build",
    [nets.lv_feeder, nets.ieee33_with_pv, lambda: nets.meshed_mv(40), lambda: nets.mv_with_lv_feeders(2, 4)],
)
def test_fast_load_flow_matches_recycled_runpp(build):
    net = build()
    profiles = make_profiles(net, 3)
    meters = (
        every_channel(net) + channels("p q", "load", net.load.index) + channels("p", "sgen", net.sgen.index)
    )
    table = balanced.simulate(net, profiles, meters)
    assert_same_readings(balanced.simulate_fast(net, profiles, meters), table, 1e-8)


def test_gridlab_without_load_shows_the_supply_and_under_load_obeys_ohms_law():
    net = nets.gridlab(nets.GRIDLAB_TRUE_OHM)
    meters = channels("v va p q", "bus", [2, 3])
    values = balanced.simulate(net, setpoint_grid(net, levels=3)[[4, 8]], meters).value.to_numpy()
    vm, va, p, q = values.reshape(2, 4, 2).transpose(1, 0, 2)
    v_kv = 0.4 * vm[1] * np.exp(1j * np.radians(va[1]))
    np.testing.assert_allclose(vm[0], 1.0)
    assert (v_kv[0] - v_kv[1]) / np.conj((p + 1j * q)[1, 1] / v_kv[1]) == pytest.approx(0.2509 + 0.1724j)


@pytest.mark.parametrize("options", [{"n_delta": 1}, {"transformer": False, "meshed": True}])
def test_opendss_matches_runpp_3ph(options):
    net = nets.unbalanced_feeder(**options)
    profiles, meters = make_profiles(net, 2), every_channel(net, "abc")
    table = unbalanced.simulate_opendss(net, profiles, meters)
    assert_same_readings(unbalanced.simulate_runpp_3ph(net, profiles, meters), table, 1e-6)


def test_opendss_takes_any_matrix_and_an_unbalanced_supply():
    net = nets.unbalanced_feeder(1, transformer=False, n_three_phase=1)
    profiles, z_ohm = make_profiles(net, 1), unbalanced.untransposed_matrices(net)
    unbalance = np.array([1.01, 0.98 * np.exp(0.02j), 1.0])
    meters = channels("v va", "bus", [2], phases="abc")
    table = unbalanced.simulate_opendss(net, profiles, meters, z_ohm=z_ohm, supply_unbalance=unbalance)
    vm, va = table.value.to_numpy().reshape(2, 3)
    v_kv = 0.4 / np.sqrt(3) * vm * np.exp(1j * np.radians(va))
    supply_kv = v_kv + z_ohm.sum(axis=0) @ np.conj(profiles.power_mva["asymmetric_load"][0, 0] / v_kv)
    expected_kv = 0.4 / np.sqrt(3) * profiles.supply_pu[0] * unbalanced.ROTATION * unbalance
    np.testing.assert_allclose(supply_kv, expected_kv, atol=1e-7)


def test_lines_in_series_share_their_error():
    net = nets.gridlab()
    net.load = net.load.iloc[1:]
    pp.create_line(net, 1, pp.create_bus(net, 0.4), 0.1, nets.LV_SERVICE)
    assert nets.series_sections(net).tolist() == [0, 0, 1, -1]
    factor = nets.with_wrong_impedances(net).line.r_ohm_per_km / net.line.r_ohm_per_km
    assert factor[0] == pytest.approx(factor[1])
    assert factor[1] != pytest.approx(factor[2])


def test_noise_has_the_stated_size():
    net = nets.unbalanced_feeder()
    exact = unbalanced.simulate_opendss(net, make_profiles(net, 60), phase_meters(net))
    noisy = add_noise(exact, accuracy_class=0.6)
    assert ((noisy.value - exact.value) / noisy.std_dev).std() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(noisy.std_dev[noisy.measurement_type == "v"], 0.002)
    assert "std_dev" not in add_noise(exact, with_std_dev=False)
