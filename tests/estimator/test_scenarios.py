"""A small matrix of grids, meters and faults: no harm, and no false finding. sweep.py has the wide one."""

import numpy as np
import pandas as pd
import pytest

from tests.estimator import spoiling
from tests.estimator.cases import found
from tests.estimator.field import new_world, scenario
from tests.truth import minutes, unbalanced
from tests.truth.profiles import Profiles
from tests.truth.readings import channels


def test_the_scenarios_load_flow_agrees_with_opendss():
    world = new_world("mixed", 0)
    net, (home, phase) = world.true_net, world.ports
    drawn_va = minutes.household_va(world.rng, 1, world.ports)[1100:1104]
    buses, power_mva = net.asymmetric_load.bus.to_numpy()[home], np.zeros((4, home.max() + 1, 3), complex)
    ours = np.abs(minutes.solve(net, buses, phase, drawn_va, np.ones(4))[0]) / minutes.PHASE_V
    power_mva[:, home, phase] = drawn_va / 1e6
    net.line.loc[net.switch.element[~net.switch.closed], "in_service"] = False
    meters = [channels("v", "bus", [bus], phases="abc"[n])[0] for bus, n in zip(buses, phase, strict=True)]
    table = unbalanced.simulate_opendss(
        net, Profiles(pd.RangeIndex(4), {"asymmetric_load": power_mva}, np.ones((4, 1))), meters
    )
    np.testing.assert_allclose(ours.ravel(), table.value, atol=1e-7)


@pytest.mark.parametrize(
    ("grid", "metering", "share_left", "inferred"),
    [
        ("street", "means", 0.1, None),
        ("street", "sampled voltages", 0.4, "Voltages are samples"),
        ("village", "sampled voltages", 0.4, "Voltages are samples"),
        ("mixed", "unsynchronised samples", 0.4, "not taken at the same moment"),
        ("street", "own windows", 0.3, "stamps of their own"),
        ("village", "ten-minute voltages", 0.2, "the 10 min after"),
        ("mixed", "total power", 0.8, None),
        ("street", "unknown phases", 0.1, None),
        ("street", "whole volts, no Q", 0.95, None),
        ("mixed", "two homes in three", 0.9, None),
    ],
)
def test_each_way_of_metering_corrects_the_lines_and_blames_nobody(grid, metering, share_left, inferred):
    world = scenario(grid, metering, seed=1)
    result = world.estimate()
    assert world.error_v(world.corrected(result)) < share_left * world.error_v(world.record)
    assert world.sure(result) == ([], [])
    assert not world.accusations(result)
    timing = result.findings.message[result.findings.kind == "timing"].tolist()
    assert timing == [] if inferred is None else inferred in timing[0]


@pytest.mark.parametrize(
    ("grid", "metering", "fault"),
    [
        ("street", "means", "no phases"),
        ("street", "sampled voltages", "phase"),
        ("village", "means", "terminal_order"),
        ("village", "total power", "terminal_order"),
        ("street", "means", "connection"),
        ("mixed", "means", "switch"),
        ("village", "means", "service_line"),
        ("street", "means", "tap"),
        ("mixed", "means", "ratio"),
        ("mixed", "means", "all at once"),
    ],
)
def test_each_fault_of_the_structure_is_mended(grid, metering, fault):
    world = scenario(grid, metering, spoiling.FAULTS[fault], seed=1)
    result = world.estimate()
    right, wrong = world.sure(result)
    assert (len(right), wrong) == (len(world.expected), [])
    assert not world.accusations(result)
    share_left = 0.3 if metering != "total power" else 1.0  # the order of terminals moves no total
    assert world.error_v(world.corrected(result)) <= share_left * world.error_v(world.record)


def test_the_stations_power_alone_gives_the_phases_and_leaves_the_lines():
    world = scenario("street", "station's power only", spoiling.wrong_phases)
    result = world.estimate()
    right, wrong = world.sure(result)
    assert (len(right), wrong) == (len(world.expected), [])
    assert set(result.lines.status) == {"unobservable"}
    assert (
        "Add the customers' powers" in result.findings.message[result.findings.kind == "unobservable"].item()
    )


def test_a_bad_joint_in_the_neutral_is_named_on_its_line():
    lines = []
    world = scenario("street", fault=lambda world: lines.append(spoiling.bad_neutral(world)))
    result = world.estimate()
    assert found(result, "suspect_line")[0] == lines[0]
    assert "0.2 ± " in result.findings.message[0]
    true_ohm = world.true_net.line.eval("r0_ohm_per_km * length_km")[lines[0]]
    assert (
        abs(result.lines.r0_ohm[lines[0]] - true_ohm) < 3 * result.lines.r0_std_ohm[lines[0]] < 0.1 * true_ohm
    )
