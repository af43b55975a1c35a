import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_lineid import LineIdError
from pp_lineid.report.customers import worse_off
from pp_lineid.report.tables import with_interval
from tests.report.results import (
    AWKWARD_NAMES,
    Page,
    european,
    fit,
    gridlab,
    gridlab_readings,
    miswired,
    page_of,
)
from tests.truth import nets


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    net, result = gridlab()
    result.apply(net)
    return net, result, page_of(result, tmp_path_factory.mktemp("report"))


def estimates(row):
    return [tuple(map(float, cell.split(" ± "))) for cell in row if " ± " in cell]


def test_the_verdict_comes_first_and_the_parts_in_order(written):
    _, result, page = written
    parts = [attrs["id"] for tag, attrs in page.tags if tag in ("header", "section")]
    assert parts == ["verdict", "customers", "network", "impedances", "residuals", "findings", "lines", "fit"]
    assert "Written: 3 of 3 lines were corrected" in page.text[:60]
    assert all(text in page.text[:900] for text in result._verdict.rows().values())
    assert f"{1e3 * result.error_before_pu:.3g} → {1e3 * result.error_after_pu:.3g}" in page.text


def test_the_page_leads_with_the_customers_who_are_worse_off(written):
    page = written[2]
    assert "3 of 3 service points are worse off than the record says." in page.text[:250]
    assert next(name for name in page.rows if name) == "bus-3", "the worst comes first"
    loop_ohm = [2 * abs(z.sum()) for z in (nets.GRIDLAB_RECORD_OHM, nets.GRIDLAB_TRUE_OHM)]
    assert [float(cell) / 1e3 for cell in page.rows["bus-3"][8:10]] == pytest.approx(loop_ohm, rel=0.03)
    assert "do not determine the zero sequence" in page.text

    too_high = worse_off(fit(nets.gridlab(1.15 * nets.GRIDLAB_TRUE_OHM), gridlab_readings()))
    assert (too_high.lead, too_high.table) == ("", None) and too_high.rule.startswith("None of 3.")
    net = nets.gridlab()
    net.load["p_mw"] = 0.0065  # runpp: only the true grid's far end falls below 0.9 pu
    loaded = worse_off(fit(net, gridlab_readings()))
    assert "1 can leave the voltage band" in loaded.lead and loaded.table.marked == {3}


def test_a_proposal_is_a_work_order_on_the_network_and_the_zero_sequence_has_intervals(tmp_path):
    truth, net, result = miswired()
    result.apply(net)
    page = page_of(result, tmp_path)
    assert "; 1 proposal waits" in page.text[:120] and page.count("b") == 0
    assert "Phasing error: c → b sure, not written" in page.text
    assert "<b>12 High Street, asymmetric_load 4 at bus 12" in page.text
    assert "order-1" in page.attributes("id") and "#order-1" in page.attributes("href")
    for line in net.line.index:
        (r0, r0_half), (x0, _) = estimates(page.rows[f"zero-{line}"])
        written = net.line.loc[line, ["r0_ohm_per_km", "x0_ohm_per_km"]]
        assert (r0, x0) == pytest.approx(tuple(written), rel=5e-3)
        assert r0_half == pytest.approx(
            1.96 * result.lines.r0_std_ohm[line] / net.line.length_km[line], rel=0.06
        )
        assert abs(r0 - truth.line.r0_ohm_per_km[line]) < 1.5 * r0_half


def test_the_table_shows_what_was_written_and_its_intervals_hold_the_truth(written):
    net, result, page = written
    for line, (old, true) in enumerate(zip(nets.GRIDLAB_RECORD_OHM, nets.GRIDLAB_TRUE_OHM, strict=True)):
        row = page.rows[f"line-{line}"]
        (r, r_half), (x, x_half) = estimates(row)
        assert (r, x) == pytest.approx(tuple(net.line.loc[line, ["r_ohm_per_km", "x_ohm_per_km"]]), rel=3e-3)
        assert r_half == pytest.approx(1.96 * result.lines.r_std_ohm[line], rel=0.05)
        assert abs(r - true.real) < 1.5 * r_half and abs(x - true.imag) < 1.5 * x_half
        assert f"{old.real:.4f}" in row and f"{r / old.real - 1:+.0%}" in row


def test_only_a_change_beyond_its_interval_is_stressed(tmp_path):
    _, result = gridlab()
    result.lines["r_std_ohm"] = (result.lines.r_ohm - result.lines.r_recorded_ohm) / [1.9, 2.0, 1.9]
    result.lines["x_std_ohm"] = 1.0
    page = page_of(result, tmp_path)
    lines = (tmp_path / "report.html").read_text(encoding="utf-8").partition('id="lines"')[2]
    assert re.findall(r'id="line-(\d)".*class="clear"', lines) == ["1"]
    assert lines.count('class="clear"') == 1
    assert "For 1 of them, the recorded resistance is outside the 95 % interval" in page.text


def test_findings_are_named_and_a_notebook_shows_each_kind(tmp_path):
    _, result = gridlab()
    rows = [("outliers", "bus", 1, f"spike {n}") for n in range(12)] + [("gaps", None, None, "holes")]
    result.findings = pd.DataFrame(rows, columns=result.findings.columns, dtype=object)
    page, notebook = page_of(result, tmp_path), Page(result._repr_html_())
    assert f"{AWKWARD_NAMES[0]} : spike 11" in page.text and "Gaps holes" in page.text
    assert "spike 0 And 11 more" in notebook.text and "gaps : holes" in notebook.text


def test_names_stay_text(written):
    _, result, page = written
    notebook = Page(result._repr_html_())
    for shown, n_scripts in ((page, 1), (notebook, 0)):
        assert (shown.count("b"), shown.count("script")) == (0, n_scripts)
        assert all(name in shown.texts for name in AWKWARD_NAMES)
    assert f"1: {AWKWARD_NAMES[1]}" in page.texts, "a figure's label is not read as a formula"
    assert any(text.startswith(f"line 2 {AWKWARD_NAMES[2]}: R +") for text in page.texts), "nor is a tooltip"


def test_the_page_needs_no_other_file_and_each_link_has_one_target(written):
    page = written[2]
    ids, links = page.attributes("id"), page.attributes("href") + page.attributes("xlink:href")
    assert len(ids) == len(set(ids))
    assert not page.attributes("src")
    assert {link for link in links if not link.startswith("data:")} <= {f"#{name}" for name in ids}
    assert {"#line-0", "#line-1", "#line-2"} <= set(links)


def test_each_outcome_has_its_own_verdict():
    net, result = gridlab()
    assert "Not written yet: 3 of 3 lines can be corrected" in result._repr_html_()
    refused = fit(net, gridlab_readings(), max_iterations=1)
    assert re.search("Not written: the net is unchanged.*did not converge", Page(refused._repr_html_()).text)
    refused.apply(net)
    assert re.search("Written against advice.*did not converge", Page(refused._repr_html_()).text)


def test_a_second_run_is_compared_with_the_original_record(tmp_path):
    net, result = gridlab()
    result.apply(net)
    page = page_of(fit(net, gridlab_readings(), params="length", lines=[0, 1]), tmp_path)
    assert "1000" in page.rows["line-0"]
    assert estimates(page.rows["line-0"])[0][0] == pytest.approx(1200, rel=0.05)
    assert "fixed" in page.rows["line-2"] and f"{net.line.r_ohm_per_km[2]:.3f}" in page.rows["line-2"]


def test_a_result_without_any_estimate_has_a_report(tmp_path):
    readings = gridlab_readings()
    result = fit(gridlab()[0], readings[(readings.measurement_type != "v") | (readings.element == 0)])
    page = page_of(result, tmp_path)
    assert "determine none of the lines" in page.text
    assert all("unobservable" in page.rows[f"line-{line}"] for line in range(3))


def test_values_without_end_leave_the_page_readable(tmp_path):
    _, result = gridlab()
    result.lines.loc[0, "r_std_ohm"] = result.paths["r_std_ohm"] = result.error_before_pu = np.inf
    result.lines.loc[1, ["r_ohm", "x_std_ohm"]] = -0.1, np.nan
    result.lines.loc[2, "r_recorded_ohm"] = 0.0
    result.residuals["before_pu"] = np.inf
    result.residuals.index = pd.RangeIndex(len(result.residuals))
    page = page_of(result, tmp_path)
    assert "no solution →" in page.text and "± ∞" in page.text
    assert not re.search(r"\b(nan|inf)\b", page.text)


def test_900_lines_lead_with_the_suspect_section(tmp_path):
    net, result, faulty = european()
    page = page_of(result, tmp_path)
    rows = [int(name[5:]) for name in page.rows if name and name.startswith("line-")]
    assert sorted(rows) == net.line.index.tolist()
    assert set(rows[: len(faulty)]) == faulty
    marked = [attrs.get("id") for _, attrs in page.tags if attrs.get("class") == "suspect"]
    marked = [name for name in marked if not (name or "").startswith("bus-")]
    assert marked == [None, *(f"line-{line}" for line in rows[: len(faulty)])], "its section, then its lines"
    assert all(" ".join(message.split()) in page.text for message in result.findings.message)
    assert "from the net's geodata" in page.text
    assert (tmp_path / "report.html").stat().st_size < 1e6
    assert Page(result._repr_html_()).count("tr") == 12


def test_the_users_style_neither_changes_nor_is_changed(written, tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black", "svg.fonttype": "path"}):
        before = dict(dict.items(matplotlib.rcParams))
        page = page_of(written[1], tmp_path)
        assert dict(dict.items(matplotlib.rcParams)) == before
    assert page.tags == written[2].tags


def test_a_path_that_cannot_be_written_is_named(written, tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.raises(LineIdError, match=r"Cannot write .*report\.html"):
        written[1].to_html(tmp_path / "report.html")
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


@given(st.floats(1e-5, 1e5), st.floats(1e-9, 1e3))
def test_rounding_keeps_the_value_and_never_hides_the_interval(value, share):
    shown, half = map(float, with_interval(value, share * value).split(" ± "))
    assert shown == pytest.approx(value, rel=5.1e-3)
    assert half >= 0.66 * share * value
