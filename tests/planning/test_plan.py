import re

import numpy as np
import pandas as pd
import pytest

from pp_lineid import estimate_line_params, simulate_measurements, write_net
from pp_lineid.cli import main
from pp_lineid.planning.forecast import plan_study
from pp_lineid.planning.summary import summary
from tests.truth import nets


def test_the_forecast_is_what_the_estimate_then_reaches(tmp_path, capsys):
    """On another grid than the record, with other loads and other meter errors than were planned with."""
    net = nets.lv_feeder(4)
    net.load.loc[1, "p_mw"] *= 3
    unmetered = net.load.bus[[1, 3]].tolist()
    metered = sorted(set(net.load.bus) - set(unmetered))
    write_net(net, tmp_path / "net.json")
    meters = f"--days 3 --interval 30min --accuracy-class 0.2 --buses {metered[0]},{metered[1]} --tries 2"
    assert (
        main(["plan", str(tmp_path / "net.json"), *meters.split(), "--table", str(tmp_path / "plan.csv")])
        == 0
    )
    said = capsys.readouterr().out
    plan = pd.read_csv(tmp_path / "plan.csv", index_col="line")
    truth = nets.with_wrong_impedances(net, seed=3)

    def reached(buses):
        table = simulate_measurements(truth, 3, 7, interval="30min", accuracy_class=0.2, buses=buses)
        return estimate_line_params(net, table, accuracy_class=0.2, write=False).lines

    lines, seen = reached(metered), plan.r_error_percent.notna()
    assert said.split("days to ±10 %")[1].split()[0] == str(plan.r_error_percent.idxmin()), "the best first"
    assert seen.tolist() == lines.status.isin(["estimated", "weak"]).tolist() and 3 < seen.sum() < len(seen)
    ratio = (196 * lines.r_std_ohm / lines.r_ohm / plan.r_error_percent)[seen]
    assert 1 / 1.5 < ratio.median() < 1.5
    assert (plan.r_error_after_1_days_percent / plan.r_error_percent).median() > 1
    assert plan.days_needed.notna().tolist() == (plan.r_error_percent <= 10).tolist()
    best = min([*unmetered, 3, 4], key=lambda bus: reached([*metered, bus]).r_std_ohm.sum())
    assert f"would help most at bus {best}" in said


def test_the_real_errors_lie_within_the_forecast():
    net = nets.lv_feeder(12)
    study, truth = plan_study(net, 1, tries=0), nets.with_wrong_impedances(net, seed=1)
    result = estimate_line_params(net, simulate_measurements(truth, 1, 1), write=False)
    plan, lines, paths = study.lines, result.lines, result.paths.query("r_ohm > 0")
    forecast_percent = float(re.search(r"known to ±(\S+) % at the median meter", summary(net, study))[1])
    assert 1 / 1.5 < (196 * paths.r_std_ohm / paths.r_ohm).median() / forecast_percent < 1.5
    error_percent = 100 * np.abs(lines.r_ohm / (truth.line.r_ohm_per_km * truth.line.length_km) - 1)
    assert (error_percent < plan.r_error_percent).mean() >= 0.8
    assert (error_percent / plan.r_error_percent).median() > 0.15  # a normal error has 0.34


@pytest.mark.parametrize("flags", ["--buses 99", "--tries -1", "--target-percent 0", "--metered-share 60"])
def test_a_wrong_flag_is_named(capsys, monkeypatch, gridlab, flags):
    monkeypatch.setattr("pp_lineid.read_net", lambda _: gridlab, raising=False)
    assert main(["plan", "net.json", *flags.split()]) == 1
    assert flags.split()[0][2:].replace("-", "_") in capsys.readouterr().err


@pytest.fixture(scope="module")
def gridlab():
    return nets.gridlab()
