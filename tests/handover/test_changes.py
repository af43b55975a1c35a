import copy
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest

from pp_lineid import estimate_line_params, read_net, write_net
from pp_lineid.cli import main
from pp_lineid.estimation import prior_by_line
from pp_lineid.fleet.feeders import find_feeders
from pp_lineid.fleet.summary import Summary
from pp_lineid.fleet.worker import Outcome, Settings, run_feeder
from tests.truth import balanced, nets
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise, channels, smart_meters


@pytest.fixture(scope="module")
def case():
    """The record, the truth and its readings. The tap is wrong, and so is a service cable."""
    record = nets.lv_feeder(3)
    taps = {"tap_side": "hv", "tap_neutral": 0.0, "tap_min": -2.0, "tap_max": 2.0, "tap_step_percent": 2.5}
    record.trafo = record.trafo.assign(
        **taps, tap_pos=0.0, tap_changer_type="Ratio", name="=T1", origin_id="007"
    )
    record.line["name"] = [f"00{line}" for line in record.line.index]
    truth = copy.deepcopy(record)
    truth.trafo["tap_pos"] = -1.0
    truth.line.loc[4, "r_ohm_per_km"] *= 1.8
    meters = smart_meters(truth) + channels("v", "bus", [0])
    return record, truth, add_noise(balanced.simulate_fast(truth, make_profiles(truth, 96), meters), 0.02)


def test_the_changes_are_what_is_written(case):
    net, truth = copy.deepcopy(case[0]), case[1]
    result = estimate_line_params(net, case[2], write=False)
    changes = result.changes
    assert not changes.written.any()
    result.apply(net)
    assert result.changes.written.tolist() == (changes.element_type == "line").tolist()
    result.apply(net, structure=True)
    differing = [
        (name, element, column, case[0][name].at[element, column], net[name].at[element, column])
        for name in ("bus", "line", "load", "trafo")
        for element, column in case[0][name]
        .compare(net[name][case[0][name].columns], align_axis=0)
        .stack()
        .index.droplevel(1)
        .unique()
    ]
    rows = changes[["element_type", "element", "column", "recorded", "corrected"]]
    assert sorted(rows.itertuples(index=False, name=None)) == sorted(differing)
    by_place = changes.set_index(["element_type", "element", "column"])
    tap, line = by_place.loc["trafo", 0, "tap_pos"], by_place.loc["line", 4, "r_ohm_per_km"]
    assert (tap["name"], tap.origin_id, tap.corrected) == ("=T1", "007", -1) and np.isnan(tap.low)
    assert line.recorded < line.low < truth.line.r_ohm_per_km[4] < line.high
    assert (line.high - line.low) * net.line.length_km[4] == pytest.approx(3.92 * result.lines.r_std_ohm[4])

    significant = changes.query("significant")[["element_type", "element", "column"]]
    assert significant.values.tolist() == [["line", 4, "r_ohm_per_km"], ["trafo", 0, "tap_pos"]]

    result = estimate_line_params(net, case[2][len(case[2]) // 2 :])
    assert "Since the last" not in result.verdict
    later = result.changes
    assert later.written.all()
    pd.testing.assert_series_equal(later.recorded, changes.recorded)
    pd.testing.assert_series_equal(later.previous, changes.corrected, check_names=False)


def test_the_next_month_says_what_changed_since_also_back_to_the_record(case):
    net, june = copy.deepcopy(case[0]), copy.deepcopy(case[0])
    estimate_line_params(net, case[2], structure=True)
    june.line.loc[[2, 5], "r_ohm_per_km"] *= 1.5  # line 4 is repaired, and the tap is back
    meters = smart_meters(june) + channels("v", "bus", [0])
    readings = add_noise(balanced.simulate_fast(june, make_profiles(june, 96), meters), 0.02)
    result = estimate_line_params(net, readings, structure=True)
    since = result.findings.query("kind == 'changed_since'").set_index("element").message
    assert sorted(since.index) == [4, 5] and "(with line 2)" in since[5]
    assert "Since the last estimate, line" in result.verdict
    assert result.changes.query("significant and column == 'r_ohm_per_km'").element.tolist() == [2, 4, 5]
    new, old = map(float, re.findall(r"([\d.]+) Ω", since[4]))
    recorded_ohm = june.line.r_ohm_per_km[4] * june.line.length_km[4]
    assert (new, old) == pytest.approx((recorded_ohm, 1.8 * recorded_ohm), rel=0.1)
    (tap,) = result.changes.query("element_type == 'trafo'").itertuples()
    assert (tap.recorded, tap.previous, tap.corrected, tap.written) == (0, -1, 0, True)


def test_the_command_writes_structure_and_tables_and_restores(case, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    net = copy.deepcopy(case[0])
    net.line = case[1].line  # so only the tap is wrong
    write_net(net, "net.json")
    case[2].to_parquet("may.parquet")
    command = ["estimate", "net.json", "may.parquet", "--in-place", "--proposals", "orders.csv"]
    assert main(command) == 3 and "structure= is --structure" in capsys.readouterr().out
    assert pd.read_csv("orders.csv", dtype=str)[["kind", "name", "origin_id"]].values.tolist() == [
        ["tap", "'=T1", "007"]
    ]
    tables = ["--changes", "changes.xlsx", "--impact", "impact.csv", "--rise-percent", "2"]
    assert main([*command, "--structure", "--allow-common-factor", *tables]) == 0
    assert read_net("net.json").trafo.tap_pos[0] == -1
    _, row = (sheet := openpyxl.load_workbook("changes.xlsx").active).rows
    assert sheet.freeze_panes == "A2" and sheet.column_dimensions["A"].width > len("element_type")
    assert [(cell.value, cell.data_type) for cell in row[2:4]] == [("=T1", "s"), ("007", "s")]
    impact = pd.read_csv("impact.csv")
    np.testing.assert_allclose(impact.v_max_after_pu - impact.v_max_before_pu, 0.0256, atol=5e-4)
    assert main(["restore", "net.json", "--in-place"]) == 0
    pd.testing.assert_frame_equal(read_net("net.json").trafo, net.trafo, check_dtype=False)


def test_the_fleet_ranks_by_proposals_and_opens_records_without_them(case, tmp_path):
    net = copy.deepcopy(case[0])
    net.line = case[1].line
    write_net(net, tmp_path / "in" / "tap.json")
    case[2].to_parquet(tmp_path / "in" / "tap.parquet")
    (feeder,), settings = find_feeders(tmp_path / "in", tmp_path), Settings(tmp_path, {}, {}, False, {})
    summary, folder = Summary(), Path(tmp_path, "feeders", "tap")
    summary.add(run_feeder(feeder, settings))
    for name, before_pu in (("slight", 0.002), ("gross", 0.05)):
        errors = {"error_before_pu": before_pu, "error_after_pu": 0.001}
        summary.add(Outcome({"feeder": name, "status": "corrected", "reused": False, **errors}, []))
    result = summary.result(tmp_path)
    assert list(result.feeders.status.items()) == [
        ("gross", "corrected"),
        ("tap", "kept"),
        ("slight", "corrected"),
    ]
    assert re.search(r"Worst feeders:.*effect_pu\n +gross .*\n +tap .* 1 +0\.02", repr(result), re.DOTALL)
    assert result.proposals[["feeder", "kind", "name"]].values.tolist() == [["tap", "tap", "=T1"]]
    assert result.proposals.effect_pu[0] == pytest.approx(0.025, rel=0.05)
    assert [len(pd.read_csv(folder / f"{name}.csv")) for name in ("changes", "proposals", "impact")] == [
        1,
        1,
        3,
    ]
    assert run_feeder(feeder, settings).proposals == result.proposals.to_dict("records")

    record = json.loads((folder / "result.json").read_text())
    del record["proposals"]
    for key in ("sure_proposals", "possible_proposals", "effect_pu"):
        del record["feeder"][key]
    (folder / "result.json").write_text(json.dumps(record))
    summary = Summary()
    summary.add(run_feeder(feeder, settings))
    assert summary.result(tmp_path).feeders.reused.all() and "without proposals" in repr(
        summary.result(tmp_path)
    )


def test_a_prior_in_per_cent_is_named():
    with pytest.warns(UserWarning, match=r"surely means 30 %, which is prior_std=0\.3\."):
        assert prior_by_line(pd.RangeIndex(1), None, 30) == [30]


def test_a_net_is_read_as_pandapower_reads_it_and_shares_nothing(case, tmp_path):
    net = copy.deepcopy(case[0])
    net.storage["owner"], net["own"] = pd.Series(dtype=float), pd.DataFrame({"a": []})
    pp.control.ConstControl(net, "load", "p_mw", [0])
    del net["ward"]
    pp.to_json(net, str(path := tmp_path / "net.json"))
    first = read_net(path)
    for name in ("storage", "ward"):
        first[name]["mine"], first[name].index.name = 1, "mine"
    first.std_types["line"].clear()
    ours, theirs = read_net(path), pp.from_json(str(path))
    assert list(ours) == list(theirs) and ours.controller.object[0] == theirs.controller.object[0]
    for name, value in theirs.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(ours[name], value, check_exact=True, check_index_type=True)
        else:
            assert ours[name] == value, name
