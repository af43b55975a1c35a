"""The verdict says what was changed, what is open, what error is left and what to do, and is seldom green."""

import math

import pandas as pd
import pytest

from pp_lineid import demo, read_net
from tests.report.results import Page, fit, gridlab, gridlab_readings, miswired
from tests.truth import nets


def written():
    net, result = gridlab()
    result.apply(net)
    return result


def test_the_four_parts_come_in_order_with_the_error_in_volts():
    result = written()
    volts = 400 / math.sqrt(3)
    parts = (
        "3 of 3 lines were corrected. For 3 of them",
        "The zero sequence was not estimated",
        f"is {volts * result.error_after_pu:.3g} V, meter noise included",
        f"with the recorded lines it is {volts * result.error_before_pu:.3g} V",
        "Next: Check the changes",
    )
    places = [result.verdict.index(part) for part in parts]
    assert places == sorted(places) and places[0] == 0
    assert result._verdict.tone == "good"
    assert [line.split(":")[0] for line in str(result).splitlines() if line[:1].isupper()][:4] == [
        *("Changed", "Not determined", "Error left", "Next")
    ]


def test_weak_lines_are_counted_and_are_not_green():
    result = written()
    result.lines["status"] = ["estimated", "weak", "weak"]
    assert result._verdict.tone == "doubtful" and "2 of them on weak evidence" in result._verdict.headline
    assert "barely see 2 lines" in result.verdict and "take a longer period" in result.verdict


@pytest.mark.parametrize(
    ("kind", "step"),
    [("suspect_line", "Have line 0 (<b>) inspected"), ("poor_fit", "Read the finding poor_fit")],
)
def test_a_weighty_finding_is_the_next_step_and_is_not_green(kind, step):
    result = written()
    result.findings = pd.DataFrame([(kind, "line", 0, "")], columns=result.findings.columns)
    assert result._verdict.tone == "doubtful" and f"Next: {step}" in result.verdict


def test_a_waiting_proposal_counts_as_error_until_it_is_written():
    _, net, result = miswired()
    result.apply(net)
    effect_v = 400 / math.sqrt(3) * result.proposals.effect_pu[0]
    assert "1 sure proposal waits: 1 phasing error." in result.verdict
    assert f"up to {effect_v:.3g} V further off" in result.verdict and "structure=True" in result.verdict
    assert result._verdict.tone == "doubtful"
    result.apply(net, structure=True)
    assert "1 sure proposal was written" in result.verdict and "further off" not in result.verdict
    assert "Enter the written proposals in the asset data" in result.verdict
    result.proposals["status"] = "possible"
    assert "1 possible proposal is not proven" in result.verdict and "on site" in result.verdict


def test_a_right_record_is_no_alarm_and_a_failed_fit_is():
    right = fit(nets.gridlab(nets.GRIDLAB_TRUE_OHM), gridlab_readings())
    assert right._verdict.tone == "open" and right.verdict.endswith("Next: Keep the record.")
    failed = fit(nets.gridlab(), gridlab_readings(), max_iterations=1)
    assert failed._verdict.tone == "bad" and failed.verdict.startswith("The estimate was not written")
    assert f"is {400 / math.sqrt(3) * failed.error_before_pu:.3g} V" in failed.verdict, "the record stays"


def test_the_demo_finds_its_faults_and_ends_with_the_report(tmp_path, capsys):
    assert demo.main(["--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.splitlines()[-1] == (tmp_path / "report.html").as_uri()
    net, real = read_net(tmp_path / "net.json"), demo.real_village(demo.recorded_village())
    joint = net.line.name == demo.BAD_JOINT
    assert net.line.r_ohm_per_km[joint].item() == pytest.approx(real.line.r_ohm_per_km[joint].item(), rel=0.1)
    assert net.asymmetric_load.filter(regex="^p_").equals(real.asymmetric_load.filter(regex="^p_"))
    assert (
        f"({demo.BAD_JOINT}) inspected" in Page((tmp_path / "report.html").read_text(encoding="utf-8")).text
    )
