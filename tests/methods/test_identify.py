import copy

import numpy as np
import pandapower as pp
import pytest
from numpy.linalg import pinv

from pp_lineid.errors import EstimationError, MeasurementError, OptionError
from pp_lineid.identify import estimate_admittances, identify_network
from tests.methods.cases import is_same_net
from tests.papers import brouillon as paper
from tests.papers.brouillon import Y_S
from tests.papers.grammatikos import gridlab
from tests.truth import nets
from tests.truth.balanced import simulate_fast
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise, smart_meters

TRUE_NET = gridlab(nets.GRIDLAB_TRUE_OHM)


@pytest.fixture(scope="module")
def lab():
    return simulate_fast(TRUE_NET, make_profiles(TRUE_NET, 200))


def mean_and_expected(name):
    found, expected = paper.admittances(0.03)[name]
    return found.mean(), expected


def test_omitting_the_angle_doubles_the_susceptance_as_predicted():
    found, expected = mean_and_expected("direct")
    assert found.imag == pytest.approx(2 * Y_S.imag, rel=0.05)
    assert found == pytest.approx(expected, abs=0.05)


def test_the_joint_estimate_loses_conductance():
    assert mean_and_expected("joint")[0].real < 0.9 * Y_S.real


def test_the_reduced_regression_has_the_predicted_endogeneity_bias():
    found, expected = mean_and_expected("reduced")
    assert abs(found - Y_S) > 0.5
    assert found == pytest.approx(expected, abs=0.1 * abs(found - Y_S))


def test_the_inverted_impedance_has_the_least_bias():
    found, bound = mean_and_expected("inverted")
    assert abs(found - Y_S) < 0.2 * min(
        abs(mean_and_expected(name)[0] - Y_S) for name in ("direct", "joint", "reduced")
    )
    assert 0.99 * Y_S.real < bound.real < Y_S.real


def test_admittances_of_a_net_are_in_siemens(lab):
    table = estimate_admittances(gridlab(), add_noise(lab, v_std_pu=1e-5))
    y_s = (table.g_s + 1j * table.b_s).unstack()
    for name in ("joint", "reduced", "inverted"):
        np.testing.assert_allclose(y_s[name], 1 / nets.GRIDLAB_TRUE_OHM, rtol=0.01)
    assert (abs(y_s["direct"] * nets.GRIDLAB_TRUE_OHM - 1) > 0.05).all()
    assert (table.g_bias_s.unstack()["direct"] > 100 * abs(table.g_bias_s.unstack()["inverted"])).all()


@pytest.mark.parametrize("method", ["tls", "ols"])
def test_the_matrices_of_a_chain_are_those_worked_out_by_hand(lab, method):
    net = gridlab()
    found = identify_network(net, lab, method=method)
    incidence = np.eye(3, 4) - np.eye(3, 4, 1)
    y_s, recorded_s = (
        incidence.T / z_ohm @ incidence for z_ohm in (nets.GRIDLAB_TRUE_OHM, nets.GRIDLAB_RECORD_OHM)
    )
    np.testing.assert_allclose(found.g_s + 1j * found.b_s, y_s, atol=0.01 * np.abs(y_s).max())
    np.testing.assert_allclose(found.r_ohm + 1j * found.x_ohm, pinv(y_s), atol=0.02 * np.abs(pinv(y_s)).max())
    np.testing.assert_allclose(found.g_recorded_s + 1j * found.b_recorded_s, recorded_s, atol=1e-9)
    r, x = found.r_ohm.to_numpy(), found.x_ohm.to_numpy()
    np.testing.assert_allclose(found.g_s, pinv(r + x @ pinv(r, 1e-9) @ x, 1e-9), atol=1e-6)
    np.testing.assert_allclose(found.b_s, -pinv(x + r @ pinv(x, 1e-9) @ r, 1e-9), atol=1e-6)
    assert found.links.verdict.tolist() == ["agrees"] * 3
    assert is_same_net(net, gridlab())


@pytest.mark.parametrize("busbar", [True, False])
def test_unmetered_junctions_are_kron_reduced(busbar):
    net = nets.lv_feeder(5)
    found = identify_network(net, simulate_fast(net, make_profiles(net, 200), smart_meters(net, busbar)))
    assert found.g_s.index.tolist() == [1] * busbar + nets.customer_buses(net)
    np.testing.assert_allclose(found.g_s, found.g_recorded_s, atol=2e-3 * found.g_s.max(axis=None))


def test_a_switch_in_the_wrong_state_is_named(tmp_path):
    net, exact = paper.switched_feeder()
    found = identify_network(nets.with_wrong_impedances(net), add_noise(exact, v_std_pu=1e-5))
    wrong = found.links[found.links.verdict != "agrees"]
    assert wrong[["from_bus", "to_bus", "verdict"]].to_numpy().tolist() == [
        [6, 7, "not_in_data"],
        [7, 20, "not_in_net"],
    ]
    named = found.findings[found.findings.kind == "topology"]
    assert named[["element_type", "element"]].to_numpy().tolist() == [["line", 6], ["line", 32]]
    assert "line 32" in repr(found)
    figure = found.heat_map(tmp_path / "y.png")
    assert (tmp_path / "y.png").read_bytes().startswith(b"\x89PNG")
    assert len(figure.axes[0].lines[0].get_xdata()) == 4


@pytest.mark.parametrize("v_std_pu", [3e-5, 2e-4, 2e-3])
def test_noise_makes_links_uncertain_and_raises_no_false_alarm(v_std_pu):
    net, exact = paper.switched_feeder()
    net = copy.deepcopy(net)
    net.line.loc[[6, 32], "in_service"] = [False, True]
    verdicts = set(identify_network(net, add_noise(exact, v_std_pu=v_std_pu)).links.verdict)
    assert verdicts <= {"agrees", "uncertain"}
    assert v_std_pu < 1e-4 or "uncertain" in verdicts


def test_what_cannot_be_identified_is_refused(lab):
    with pytest.raises(MeasurementError, match="at least 20 steps"):
        identify_network(TRUE_NET, lab[lab.time.isin(lab.time.unique()[:10])])
    with pytest.raises(EstimationError, match="bus 1, 2, 3 do not vary apart"):
        identify_network(TRUE_NET, simulate_fast(TRUE_NET, make_profiles(TRUE_NET, 50, power_factor=0.9)))
    with pytest.raises(OptionError, match="bus 9 has no voltage"):
        identify_network(TRUE_NET, lab, buses=[1, 9])
    with pytest.raises(OptionError, match="has them at 1"):
        identify_network(TRUE_NET, lab, buses=[1])
    with pytest.raises(OptionError, match="balanced"):
        identify_network(TRUE_NET, lab.assign(phase="a"))
    with pytest.raises(OptionError, match="Did you mean 'tls'"):
        identify_network(TRUE_NET, lab, method="TLS")
    net = gridlab()
    pp.create_ext_grid(net, 3)
    with pytest.raises(OptionError, match="one supply"):
        identify_network(net, lab)
