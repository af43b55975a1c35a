"""Quantities and identities of real meters, and what the user may state of their times."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from pp_lineid import LineIdError
from pp_lineid.readings.from_table import series_from_table
from tests.estimator.cases import case_of, feeder, fit, found, line_ohm, rows, z_scores
from tests.estimator.field import scenario
from tests.truth import nets, unbalanced
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise, channels, standard_table

PAIRS = ("ab", "bc", "ca")


@cache
def three_wire_feeder():
    """Like IEEE 37: 4.8 kV, cables that are not transposed, delta loads, and voltages between phases."""
    net = nets.unbalanced_feeder(10, transformer=False, n_delta=10)
    net.bus["vn_kv"], net.line["length_km"] = 4.8, 6 * net.line.length_km
    net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]] *= 20
    profiles, buses = make_profiles(net, 120), [0, *net.asymmetric_load.bus]
    z_ohm, meters = unbalanced.untransposed_matrices(net), channels("v va", "bus", buses, phases="abc")
    size, angle = (
        unbalanced.simulate_opendss(net, profiles, meters, z_ohm=z_ohm)
        .value.to_numpy()
        .reshape(120, 2, -1, 3)
        .swapaxes(0, 1)
    )
    phasors, legs_mva = size * np.exp(1j * np.radians(angle)), profiles.power_mva["asymmetric_load"]
    between = np.abs(phasors - np.roll(phasors, -1, axis=2)) / np.sqrt(3)
    meters = channels("v", "bus", buses, phases=PAIRS) + channels(
        "p q", "asymmetric_load", range(10), phases=PAIRS
    )
    values = np.hstack([part.reshape(120, -1) for part in (between, legs_mva.real, legs_mva.imag)])
    return net, z_ohm, standard_table(profiles.time, meters, values)


def test_voltages_between_phases_and_better_readings_never_give_a_worse_fit():
    true_net, z_ohm, exact = three_wire_feeder()
    record, errors = nets.with_wrong_impedances(true_net), []
    true_ohm = (np.trace(z_ohm, axis1=1, axis2=2) * 3 - z_ohm.sum(axis=(1, 2))).real / 6
    for accuracy_class in (0.1, 0.003, 1e-5):
        result = fit(record, add_noise(exact, accuracy_class), accuracy_class=accuracy_class)
        assert result.converged
        assert "sure" not in set(result.proposals.status)
        errors.append(np.sqrt(np.mean((result.lines.r_ohm / true_ohm - 1) ** 2)))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.025  # lines in series share their unknowns, though their types differ


def test_two_meters_on_one_bus_keep_their_own_errors():
    table = feeder().readings().assign(meter=lambda t: "m" + t.element.astype(str))
    second = (
        feeder().readings(seed=5)[rows(table, "v", 20)].assign(meter="check", value=lambda t: 1.02 * t.value)
    )
    result = feeder().fit(pd.concat([table, second]))
    (message,) = result.findings.message[result.findings.kind == "meter_offset"]
    assert "bus 20 reads v 2.0" in message
    assert not found(result, "duplicates")
    assert feeder().error_pu(result) < 1.1 * feeder().error_pu(feeder().fit())


def test_the_intervals_allow_for_current_transformers_within_their_class():
    case, scores = case_of(nets.gridlab(nets.GRIDLAB_TRUE_OHM), 100), []
    for seed in range(8):
        table, rng = case.readings(accuracy_class=0.005, seed=seed), np.random.default_rng(seed)
        for bus in (1, 2, 3):
            p, q = rows(table, "p", bus), rows(table, "q", bus)
            error = 1 + rng.normal(0, 0.01 / 3) + 1j * rng.normal(0, 0.0175 / 3)
            read = (table.value[p].to_numpy() + 1j * table.value[q].to_numpy()) * error
            table.loc[p, "value"], table.loc[q, "value"] = read.real, read.imag
        lines = case.fit(table, accuracy_class=1.0).lines
        miss = lines.r_ohm + 1j * lines.x_ohm - line_ohm(case.true_net)
        scores += [np.real(miss) / lines.r_std_ohm, np.imag(miss) / lines.x_std_ohm]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_a_dead_and_a_frozen_meter_are_left_out_and_nobody_else_is_blamed():
    table = feeder().readings()
    table.loc[rows(table, "v", 16), "value"], table.loc[rows(table, "p q", 16), "value"] = 0.09, 0.0
    table.loc[rows(table, "v", 22), "value"] = 1.01
    result = feeder().fit(table)
    assert sorted(found(result, "stuck_values")) == [16, 22]
    assert set(result.findings.kind) <= {"stuck_values", "unmetered", "gaps", "add_meter"}
    assert np.abs(z_scores(result, feeder().true_net)).max() < 3.5


def test_a_transformers_wrong_impedance_stays_out_of_the_first_cable():
    true_net = nets.lv_feeder()
    case = case_of(true_net, 300, channels("v", "bus", [0]) + channels("v p q", "bus", true_net.load.bus))
    case.record.trafo[["vk_percent", "vkr_percent"]] *= 1.2
    assert np.abs(z_scores(case.fit(case.readings(accuracy_class=0.02)), true_net)).max() < 3.5


def test_stamps_at_the_end_of_stated_windows_give_the_same_lines():
    world = scenario("street", "ten-minute voltages", days=4)
    table, is_voltage = world.table, world.table.measurement_type == "v"
    window_s = np.where(is_voltage, 600, 900)
    stated = table.assign(time=table.time + pd.to_timedelta(window_s, "s"), window_s=window_s, stamp="end")
    result = fit(world.record, stated)
    assert "inferred)" not in result.findings.message[result.findings.kind == "timing"].item()
    np.testing.assert_allclose(result.paths.r_ohm, world.estimate().paths.r_ohm, rtol=0.02)


def test_stamps_of_their_own_share_one_row_for_each_interval():
    table = feeder().readings()
    late = pd.to_timedelta(np.random.default_rng(0).integers(-4, 5, len(table)), "s")
    (series,), _ = series_from_table(table.assign(time=table.time + late), feeder().record, 0.5)
    assert series.readings.value.shape == (672, 37)
    assert not np.isnan(series.readings.value).any()


def test_voltages_and_powers_of_different_months_are_refused_with_the_cure():
    table = feeder().readings()
    table.loc[rows(table, "v"), "time"] += pd.Timedelta(days=40, minutes=5)
    with pytest.raises(LineIdError, match="check the files' dates"):
        feeder().fit(table)


def test_totals_leave_the_zero_sequence_of_the_lines_that_carry_nothing_else():
    world = scenario("mixed", "total power", days=3, seed=1)
    result, n_homes = world.estimate(), len(world.record.asymmetric_load)
    services, is_single = world.record.line.index[n_homes:-1], np.bincount(world.ports.home) == 1
    factor = (world.corrected(result).line.r0_ohm_per_km / world.record.line.r0_ohm_per_km)[services]
    assert np.isclose(factor.astype(float), 1).tolist() == (~is_single).tolist()
    assert result.lines.r0_std_ohm[services].isna().tolist() == (~is_single).tolist()
