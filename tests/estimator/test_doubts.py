"""An estimate that beats the record can still be wrong, and must then say so."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pytest

from pp_lineid import LineIdWarning, estimate_line_params
from tests.estimator.cases import case_of, feeder, fit, found, rows, z_scores
from tests.truth import nets

DOUBTS = {"not_written", "poor_fit", "common_factor", "sharper_before"}


@cache
def village():
    """Long cables and few customers, so that each drop is far above the noise."""
    net = pp.create_empty_network()
    pp.create_buses(net, 7, vn_kv=0.4)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 2, 1, 0, 5], range(1, 7), 0.2, "NAYY 4x50 SE")
    pp.create_loads(net, range(1, 7), p_mw=0.04, q_mvar=0.01)
    return case_of(net, 192)


def precise(case):
    return case.readings(accuracy_class=0.01)


def test_swapped_meters_are_named():
    table, net = precise(village()), village().net()
    table["element"] = table.element.replace({5: 6, 6: 5})
    result = fit(net, table)
    assert result.proposals[["kind", "recorded", "proposed", "status"]].sort_values(
        "recorded"
    ).values.tolist() == [
        ["connection", 5, 6, "sure"],
        ["connection", 6, 5, "sure"],
    ]
    assert np.abs(z_scores(result, village().true_net)).max() < 3.5


def test_a_misfit_that_no_hypothesis_explains_is_refused_although_the_error_falls():
    """A whole branch hangs elsewhere, which moves no single customer."""
    net = village().net()
    net.line.loc[1, "from_bus"] = 5
    with pytest.warns(LineIdWarning, match="not written"):
        estimate_line_params(net, precise(village()))
    assert net.line.r_ohm_per_km.equals(village().record.line.r_ohm_per_km)


def test_a_model_that_was_narrowed_on_purpose_is_written_with_a_doubt(tmp_path):
    net = village().net()
    net.line["r_ohm_per_km"] *= 0.75
    result = estimate_line_params(net, precise(village()), params="line_type")
    assert result.written
    assert DOUBTS & set(result.findings.kind) == {"poor_fit"}
    result.to_html(tmp_path / "report.html")
    assert 'class="doubtful"' in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("accuracy_class", [0.01, 0.5, 2.0])
def test_noise_of_any_size_is_no_doubt(accuracy_class):
    table = village().readings(accuracy_class=accuracy_class).drop(columns="std_dev")
    assert not DOUBTS & set(village().fit(table).findings.kind)


@pytest.mark.parametrize(("scale", "words"), [(2, "about 0.5"), (1 / 3, "about 3")])
def test_a_slip_that_scales_all_powers_is_named(scale, words):
    table = precise(village())
    table.loc[rows(table, "p q"), "value"] *= scale
    findings = fit(village().true_net, table).findings
    assert words in findings.message[findings.kind == "common_factor"].item()


def test_a_short_period_that_replaces_a_long_one_is_named():
    net, table = village().net(), precise(village())
    estimate_line_params(net, table, accuracy_class=0.01)
    assert not found(fit(net, table, accuracy_class=0.01), "sharper_before")
    assert found(
        fit(net, table[table.time.isin(table.time.unique()[:12])], accuracy_class=0.01), "sharper_before"
    )


def test_a_type_that_is_far_off_is_not_offered_as_the_cause():
    true_net = copy.deepcopy(village().true_net)
    true_net.line.loc[5, "r_ohm_per_km"] *= 3
    result = fit(village().true_net, precise(case_of(true_net, 96)))
    assert result.findings.message[0].endswith("so no type explains it.")


def test_the_printed_result_names_lines_and_meters():
    net, table = nets.with_wrong_impedances(feeder().true_net), feeder().readings()
    net.line["name"], net.bus.loc[20, "name"] = [f"cable {n}" for n in net.line.index], "School"
    table.loc[rows(table, "p q", 20), "value"] *= -1
    text = repr(fit(net, table))
    assert text.count("cable ") == 10
    assert "reversed_power (School): bus 20" in text
