"""What is written of the structure, how it is undone, and when it is left alone."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_lineid import estimate_line_params, read_net, restore_line_params, write_net
from tests.estimator import spoiling
from tests.estimator.cases import assert_same_net, case_of, fit
from tests.estimator.field import POWERS, scenario
from tests.truth import nets

EDITED = ("bus", "line", "switch", "trafo", "asymmetric_load")


@cache
def solved(fault):
    world = scenario("mixed", fault=spoiling.FAULTS[fault], days=4, seed=1)
    return world, world.estimate()


@pytest.mark.parametrize("fault", ["all at once", "service_line"])
def test_a_corrected_net_solves_proposes_nothing_more_and_is_undone_after_saving(fault, tmp_path):
    (world, result), path = solved(fault), tmp_path / "net.json"
    net = copy.deepcopy(world.record)
    result.apply(net, structure=True)
    solving = copy.deepcopy(net)
    pp.runpp(solving, numba=False)
    pp.runpp_3ph(solving, numba=False)
    assert solving.res_bus_3ph.vm_a_pu[solving.asymmetric_load.bus].between(0.8, 1.1).all()

    write_net(net, path)
    net = read_net(path)
    again = estimate_line_params(net, world.table, structure=True, progress=False)
    assert "sure" not in set(again.proposals.status)
    restore_line_params(net)
    for name in EDITED:
        restored, recorded = (own[name].where(own[name].notna(), np.nan) for own in (net, world.record))
        pd.testing.assert_frame_equal(restored, recorded, rtol=1e-13, atol=0, obj=name)


def test_without_saving_the_undoing_is_exact():
    world, result = solved("all at once")
    net = copy.deepcopy(world.record)
    result.apply(net, structure=True)
    assert not any(net[name].equals(world.record[name]) for name in EDITED[1:])
    restore_line_params(net)
    assert_same_net(net, world.record)


def test_by_default_only_impedances_are_written():
    world, result = solved("phase")
    net = copy.deepcopy(world.record)
    result.apply(net)
    assert not net.line.equals(world.record.line)
    assert net.asymmetric_load.equals(world.record.asymmetric_load)
    assert "structure=True" in result.verdict


def test_a_value_that_the_user_has_changed_since_survives_the_undoing():
    world, result = solved("all at once")
    net = copy.deepcopy(world.record)
    result.apply(net, structure=True)
    net.trafo["tap_pos"] = own = -net.trafo.tap_pos[0]
    restore_line_params(net)
    assert net.trafo.tap_pos[0] == own


def test_sure_proposals_are_written_where_no_line_is():
    world = scenario("street", "station's power only", spoiling.wrong_phases, days=3)
    net = copy.deepcopy(world.record)
    with pytest.warns(UserWarning, match="not written"):
        result = estimate_line_params(net, world.table, structure=True, progress=False)
    assert result.written
    assert net.line.equals(world.record.line)
    assert net.asymmetric_load[POWERS].equals(world.true_net.asymmetric_load[POWERS])


def test_proposals_are_ranked_by_what_they_do_to_the_voltages():
    proposals = solved("all at once")[1].proposals
    sure = proposals[proposals.status == "sure"]
    assert sure.effect_pu.is_monotonic_decreasing
    assert sure.kind.iloc[0] == "tap"
    assert sure.effect_pu.iloc[0] == pytest.approx(0.025 * abs(sure.proposed.iloc[0]), rel=0.15)


def test_a_right_record_gets_no_proposal_and_is_not_overwritten():
    world = scenario("mixed", days=3, seed=2)
    result = fit(world.true_net, world.table)
    assert result.proposals.empty
    assert "not_written" in set(result.findings.kind)


def test_phases_that_nothing_names_are_possible_and_say_what_would_settle_them():
    world = scenario("street", fault=spoiling.no_phases, days=3)
    result = fit(world.record, world.table[world.table.element_type != "bus"])
    assert set(result.proposals.status) == {"possible"}
    assert result.proposals.message.str.contains("voltages by phase at the station").all()
    net = copy.deepcopy(world.record)
    result.apply(net, structure=True)
    assert net.asymmetric_load.equals(world.record.asymmetric_load)


def test_a_home_is_moved_to_another_transformer_and_keeps_its_index():
    case = case_of(nets.mv_with_lv_feeders(2, n_customers=5), 300)
    net, service = case.net(), case.true_net.line.index[-1]
    net.line.loc[service, "from_bus"] = net.line.from_bus[service - 7]
    result = estimate_line_params(net, case.readings(accuracy_class=0.05), structure=True, progress=False)
    assert result.proposals[["kind", "element", "status"]].values.tolist() == [["connection", 9, "sure"]]
    assert net.line.from_bus[service] in set(case.true_net.line.from_bus[-5:])  # a joint of its real feeder
    np.testing.assert_array_equal(net.load.bus, case.true_net.load.bus)


def test_a_phase_gets_no_credit_for_what_a_switch_does():
    def effects(*faults):
        world = scenario("street", fault=lambda world: [fault(world) for fault in faults], days=2)
        return world.estimate().proposals.query("kind == 'phase'").set_index("element").effect_pu.sort_index()

    def open_point_too(world):
        """The truth stays as it is, so the readings do."""
        world.record.switch["closed"] = world.record.switch.element != 2

    alone, beside = effects(spoiling.wrong_phases), effects(spoiling.wrong_phases, open_point_too)
    assert len(alone) == 4
    pd.testing.assert_series_equal(beside, alone, rtol=0.02)


def test_the_verdict_says_when_no_meter_could_show_a_wrong_tap():
    world = scenario("street", fault=spoiling.wrong_tap, days=1)
    assert "wrong tap would pass" not in world.estimate().verdict
    world.table = world.table[(world.table.element_type != "bus") | (world.table.element != 0)]
    result = world.estimate()
    assert result.proposals.empty
    assert "wrong tap would pass" in result.verdict


def test_a_feeder_whose_phases_were_first_named_in_mirror_order_gets_the_right_names():
    world = scenario("mixed", fault=spoiling.no_phases, days=3, seed=2)
    result = world.estimate()
    right, wrong = world.sure(result)
    assert (len(right), wrong, world.accusations(result)) == (len(world.expected), [], [])


def test_a_service_cable_at_the_end_of_an_idle_main_comes_along():
    world = scenario("street", fault=spoiling.misplaced_homes, days=1, seed=2)
    result = world.estimate()
    assert result.proposals.kind.tolist() == ["connection"] * 2
    assert world.corrected(result).line.index.equals(world.record.line.index)


def test_an_open_point_is_not_traded_for_the_move_of_the_home_beside_it():
    world = scenario("village", "station's power only", spoiling.everything, days=14, seed=1)
    result = world.estimate()
    assert world.sure(result)[1] == []
    assert world.corrected(result).switch.closed.sum() == world.record.switch.closed.sum()
