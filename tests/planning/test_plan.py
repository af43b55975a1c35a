import numpy as np
import pandas as pd
import pytest

from pp_lineid import estimate_line_params, simulate_measurements, write_net
from pp_lineid.cli import main
from pp_lineid.planning.forecast import plan_study
from tests.truth import nets


def test_the_forecast_is_what_the_estimate_then_reaches(tmp_path, capsys):
    """On another grid than the record, with other loads and other meter errors than were planned with."""
    net = nets.lv_feeder(4)
    net.load.loc[1, "p_mw"] *= 3
    large, *_ = unmetered = net.load.bus[[1, 3]].tolist()
    metered = sorted(set(net.load.bus) - set(unmetered))
    write_net(net, tmp_path / "net.json")
    meters = f"--days 3 --interval 30min --accuracy-class 0.2 --buses {metered[0]},{metered[1]} --tries 2"
    assert (
        main(["plan", str(tmp_path / "net.json"), *meters.split(), "--table", str(tmp_path / "plan.csv")])
        == 0
    )
    assert f"would help most at bus {large}" in capsys.readouterr().out
    plan = pd.read_csv(tmp_path / "plan.csv", index_col="line")
    truth = nets.with_wrong_impedances(net, seed=3)

    def reached(buses):
        table = simulate_measurements(truth, 3, 7, interval="30min", accuracy_class=0.2, buses=buses)
        return estimate_line_params(net, table, accuracy_class=0.2, write=False).lines

    lines, seen = reached(metered), plan.r_error_percent.notna()
    assert seen.tolist() == lines.status.isin(["estimated", "weak"]).tolist() and 3 < seen.sum() < len(seen)
    ratio = (196 * lines.r_std_ohm / lines.r_ohm / plan.r_error_percent)[seen]
    assert 1 / 1.5 < ratio.median() < 1.5
    assert (plan.r_error_after_1_days_percent / plan.r_error_percent).median() > 1
    assert plan.days_needed.notna().tolist() == (plan.r_error_percent <= 10).tolist()
    with_large, with_small = (reached([*metered, bus]).r_std_ohm.sum() for bus in unmetered)
    assert with_large < with_small


def test_the_real_errors_lie_within_the_forecast():
    net = nets.lv_feeder(12)
    plan, truth = plan_study(net, 1, tries=0).lines, nets.with_wrong_impedances(net, seed=1)
    lines = estimate_line_params(net, simulate_measurements(truth, 1, 1), write=False).lines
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
