"""Writing into the net, and undoing it."""

import copy
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandapower.toolbox import reindex_elements

from pp_lineid import (
    LineIdError,
    LineIdWarning,
    estimate_line_params,
    line_matrices,
    read_net,
    restore_line_params,
    write_net,
)
from pp_lineid.grid.record import corrected_lines, recorded_lines
from tests.estimator.cases import assert_same_net, feeder, line_ohm

VALUES = ["r_ohm_per_km", "x_ohm_per_km"]


@pytest.fixture
def case():
    return feeder(96)


def correct(case, net=None, **options):
    net = case.net() if net is None else net
    return net, estimate_line_params(net, case.readings(accuracy_class=0.05), progress=False, **options)


def test_only_the_line_table_and_its_result_change(case):
    net, result = correct(case)
    assert result.written
    np.testing.assert_allclose(line_ohm(net), result.lines.r_ohm + 1j * result.lines.x_ohm)
    pd.testing.assert_frame_equal(net.pop("res_line_params"), result.lines)
    net.line = net.line.drop(columns="lineid_record").assign(**case.record.line[VALUES])
    assert_same_net(net, case.record)


def test_without_write_nothing_changes_at_all(case):
    readings = case.readings()
    net, given_readings = case.net(), readings.copy()
    result = estimate_line_params(net, readings, write=False)
    assert not result.written
    assert_same_net(net, case.record)
    pd.testing.assert_frame_equal(readings, given_readings)


def test_a_second_run_gives_the_same_net(case):
    net, first = correct(case)
    once = copy.deepcopy(net)
    _, second = correct(case, net)
    assert_same_net(net, once)
    pd.testing.assert_frame_equal(second.lines, first.lines, check_exact=True)


def through_excel(net, folder):
    write_net(net, folder / "net.xlsx")
    return read_net(folder / "net.xlsx")


@pytest.mark.parametrize("save", [lambda net, _: pp.from_json_string(pp.to_json(net)), through_excel])
def test_restoring_is_exact_after_a_save(case, save, tmp_path):
    net = save(correct(case)[0], tmp_path)
    restore_line_params(net)
    assert (net.line[VALUES].to_numpy() == case.record.line[VALUES].to_numpy()).all()
    assert "lineid_record" not in net.line
    assert "res_line_params" not in net


def test_restoring_undoes_several_kinds_of_correction(case):
    net, _ = correct(case, params="length")
    assert not net.line.length_km.equals(case.record.line.length_km)
    correct(case, net)
    assert net.line.length_km.equals(case.record.line.length_km)
    restore_line_params(net)
    assert_same_net(net, case.record)
    restore_line_params(net)
    assert_same_net(net, case.record)


def test_the_record_follows_reindexing_and_new_lines(case):
    net, _ = correct(case)
    reindex_elements(net, "line", net.line.index[::-1] + 100)
    new = pp.create_line(net, 1, pp.create_bus(net, 0.4), 0.1, "NAYY 4x50 SE")
    restore_line_params(net)
    assert net.line.r_ohm_per_km.drop(new).tolist() == case.record.line.r_ohm_per_km.tolist()


def test_an_edited_value_is_the_new_record(case):
    net, _ = correct(case)
    net.line.loc[3, "r_ohm_per_km"] = 0.25
    _, result = correct(case, net)
    assert result.lines.r_recorded_ohm[3] == pytest.approx(0.25 * net.line.length_km[3])
    restore_line_params(net)
    assert net.line.r_ohm_per_km[3] == 0.25
    assert net.line.x_ohm_per_km.equals(case.record.line.x_ohm_per_km)


def test_a_held_line_keeps_its_earlier_correction(case):
    net, first = correct(case)
    _, second = correct(case, net, lines=[0, 1])
    columns = ["r_ohm", "r_recorded_ohm"]
    np.testing.assert_allclose(second.lines[columns][2:], first.lines[columns][2:])
    np.testing.assert_allclose(np.real(line_ohm(net))[2:], first.lines.r_ohm[2:])
    restore_line_params(net)
    assert_same_net(net, case.record)


def test_a_fit_that_predicts_worse_is_not_written_unless_applied(case):
    net = copy.deepcopy(case.true_net)
    with pytest.warns(LineIdWarning, match="worse than the record"):
        result = estimate_line_params(net, case.readings(), prior_std=None)
    assert not result.written
    assert_same_net(net, case.true_net)
    result.apply(net)
    assert result.written
    np.testing.assert_allclose(np.real(line_ohm(net)), result.lines.r_ohm)


def test_a_fit_that_predicts_worse_names_no_suspect_line(case, monkeypatch):
    monkeypatch.setattr("pp_lineid.results.suspects.SUSPECT_FACTOR", 1.0)  # any line is one
    monkeypatch.setattr("pp_lineid.results.suspects.SUSPECT_SIGMAS", 0.0)
    better, worse = (
        estimate_line_params(net, case.readings(), prior_std=None, write=False).findings.kind.tolist()
        for net in (case.net(), copy.deepcopy(case.true_net))
    )
    assert "suspect_line" in better
    assert "suspect_line" not in worse


def test_a_result_is_not_applied_to_another_net(case):
    result, other = case.fit(), case.net()
    other.line.loc[2, "length_km"] *= 2
    before = copy.deepcopy(other)
    with pytest.raises(LineIdError, match="line 2 "):
        result.apply(other)
    assert_same_net(other, before)


@pytest.mark.parametrize(("text", "message"), [("{", "damaged"), ('{"format": 2}', "Upgrade")])
def test_an_unreadable_record_is_refused(case, text, message):
    net, _ = correct(case)
    net.line.loc[5, "lineid_record"] = text
    before = copy.deepcopy(net)
    with pytest.raises(LineIdError, match=f"line 5.*{message}"):
        restore_line_params(net)
    assert_same_net(net, before)


def test_format_1_of_the_record_still_opens(case):
    stored = json.loads((Path(__file__).parent / "stored" / "record_format_1.json").read_text())
    net = case.net()
    for column, value in stored.items():
        net.line.loc[0, column] = value
    assert line_matrices(net)[0][0, 2] == pytest.approx((0.19 + 0.07j) * net.line.length_km[0])
    restore_line_params(net)
    assert net.line.loc[0, ["r_ohm_per_km", "x_ohm_per_km"]].tolist() == [0.208, 0.08]
    assert np.isnan(net.line.r0_ohm_per_km[0])


@given(st.lists(st.tuples(*[st.floats(1e-9, 1e4)] * 3), min_size=1, max_size=5))
def test_any_values_come_back_exactly(values):
    recorded, first, second = np.transpose(values)
    line = pd.DataFrame({"r_ohm_per_km": recorded})
    for new in (first, second):
        line = corrected_lines(line, np.ones(len(line), bool), {"r_ohm_per_km": new})
    assert line.r_ohm_per_km.tolist() == second.tolist()
    assert recorded_lines(line).r_ohm_per_km.tolist() == recorded.tolist()


def test_a_length_is_not_applied_to_a_line_of_another_resistance():
    result, net = feeder().fit(params="length"), feeder().net()
    net.line.loc[0, "r_ohm_per_km"] *= 1.6
    with pytest.raises(LineIdError, match=r"line 0 .*r_ohm_per_km"):
        result.apply(net)
