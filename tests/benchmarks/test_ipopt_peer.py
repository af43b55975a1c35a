"""The peer is a yardstick, so it is checked against OpenDSS itself."""

import numpy as np
import pytest

from tests.benchmarks.ipopt_peer import estimate_lengths
from tests.truth import nets, unbalanced
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise, channels


def exact_readings(net, n_steps=6, **options):
    exact = unbalanced.simulate_opendss(net, make_profiles(net, n_steps), **options)
    return exact.assign(std_dev=add_noise(exact).std_dev)


@pytest.mark.parametrize("options", [{"n_delta": 1}, {"transformer": False, "meshed": True}])
def test_exact_readings_give_the_true_lengths(options):
    true_net = nets.unbalanced_feeder(**options)
    result = estimate_lengths(nets.with_wrong_impedances(true_net, "length"), exact_readings(true_net))
    assert result.converged
    np.testing.assert_allclose(result.length_km, true_net.line.length_km, rtol=2e-3)


def test_sections_map_back_to_the_lines_of_the_european_feeder():
    true_net = nets.european_lv()
    recorded_net = nets.with_wrong_impedances(true_net, "length")
    result = estimate_lengths(recorded_net, exact_readings(true_net, n_steps=4))
    np.testing.assert_allclose(
        result.length_km,
        true_net.line.length_km.where(nets.series_sections(true_net) >= 0, recorded_net.line.length_km),
        rtol=0.01,
    )


def test_an_unbalanced_supply_is_fitted_only_on_request():
    net = nets.unbalanced_feeder(transformer=False)
    readings = exact_readings(net, supply_unbalance=(1.01, 0.98, 1.0))
    assert estimate_lengths(net, readings, balanced_supply=False).objective < 0.1
    assert estimate_lengths(net, readings).objective > 100


@pytest.mark.parametrize(
    ("log_normal", "per_section"), [(False, 1 / 0.25), (True, (np.log(2) / 0.25) ** 2 / 2)]
)
def test_the_objective_has_the_stated_terms(log_normal, per_section):
    net = nets.unbalanced_feeder()
    readings = exact_readings(net)
    wrong_row = readings.index[readings.measurement_type == "v"][-1]
    readings.loc[wrong_row, "value"] += 7 * readings.std_dev[wrong_row]
    net.line["length_km"] /= 2
    result = estimate_lengths(net, readings, bounds=(2, 2), length_std=0.25, log_normal=log_normal)
    assert result.reading_term == pytest.approx(7, abs=0.05)
    assert result.length_term == pytest.approx(per_section * (nets.series_sections(net).max() + 1))


def test_readings_beyond_the_paper_are_refused():
    net = nets.unbalanced_feeder()
    with pytest.raises(ValueError, match="every step"):
        estimate_lengths(net, exact_readings(net).iloc[1:])
    with pytest.raises(ValueError, match="only v, p and q"):
        estimate_lengths(net, exact_readings(net, meters=channels("i", "line", [0], "from", "abc")))
