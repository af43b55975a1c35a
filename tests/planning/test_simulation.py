import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

from pp_lineid import LineIdError, estimate_line_params, simulate_measurements
from tests.truth import nets

FEW = {"days": 0.75, "interval": "6h"}


def of_kind(step, kind, element_type="bus"):
    return step[(step.measurement_type == kind) & (step.element_type == element_type)]


def with_every_balanced_part():
    net = nets.lv_feeder()
    pp.create_shunt(net, net.load.bus.iloc[0], q_mvar=-0.004)
    pp.create_storage(net, net.load.bus.iloc[1], p_mw=0.003, max_e_mwh=0.01)
    pp.create_asymmetric_load(net, net.load.bus.iloc[2], p_b_mw=0.002)
    net.trafo[["pfe_kw", "i0_percent"]] = 1.2, 0.4
    net.line.loc[net.line.to_bus == net.load.bus.iloc[-1], "in_service"] = False
    return net


def with_a_series_capacitor():
    net = nets.gridlab()
    bus = pp.create_bus(net, 0.4)
    pp.create_tcsc(net, 3, bus, 0.01, -0.1, 0.0, 170, controllable=False)
    pp.create_load(net, bus, 0.002)
    return net


@pytest.mark.parametrize(
    "make",
    [
        with_every_balanced_part,
        with_a_series_capacitor,
        nets.ieee33_with_pv,
        lambda: nets.meshed_mv(20),
        pandapower.networks.case14,
        pandapower.networks.example_multivoltage,
    ],
)
def test_runpp_gives_the_same_voltages_for_the_read_powers(make):
    net = make()
    before = copy.deepcopy(net)
    table = simulate_measurements(net, by_phase=False, accuracy_class=0, **FEW)
    assert pp.toolbox.nets_equal(net, before)
    assert table.time.nunique() == 3 and table.value.notna().all()
    metered = of_kind(table, "p").element.unique()
    for name in ("load", "sgen", "gen", "storage", "asymmetric_load", "shunt", "xward"):
        net[name].loc[net[name].bus.isin(metered), "in_service"] = False
    loads = pp.create_loads(net, metered, 0.0)
    for _, step in table.groupby("time"):
        net.load.loc[loads, "p_mw"] = of_kind(step, "p").value.to_numpy()
        net.load.loc[loads, "q_mvar"] = of_kind(step, "q").value.to_numpy()
        v = of_kind(step, "v").set_index("element").value
        for _ in range(5):  # the supply wanders, and may have no meter
            pp.runpp(net, numba=False, tolerance_mva=1e-9)
            net.ext_grid["vm_pu"] += (v - net.res_bus.vm_pu[v.index]).mean()
            if len(before.gen):
                break
        assert np.abs(v - net.res_bus.vm_pu[v.index]).max() < 2e-6
        for name, column in (("trafo", "p_lv_mw"), ("ext_grid", "p_mw")):
            head = of_kind(step, "p", name)
            np.testing.assert_allclose(head.value, net[f"res_{name}"][column][head.element], 1e-4, 1e-6)


@pytest.mark.parametrize("with_motor", [False, True])
def test_runpp_3ph_gives_the_same_voltages_by_phase(with_motor):
    net = nets.unbalanced_feeder(n_delta=1)
    simulated = copy.deepcopy(net)
    if with_motor:
        pp.create_motor(simulated, net.asymmetric_load.bus.iloc[1], 0.004, 0.8)
    table = simulate_measurements(simulated, accuracy_class=0, **FEW)
    step = table[table.time == table.time.max()]
    for name in nets.CUSTOMER_TABLES:
        net[name] = net[name].iloc[:0]
    for bus, rows in step[(step.element_type == "bus") & (step.measurement_type != "v")].groupby("element"):
        unit = {"p": "mw", "q": "mvar"}
        powers = {
            f"{r.measurement_type}_{r.phase}_{unit[r.measurement_type]}": r.value for r in rows.itertuples()
        }
        pp.create_asymmetric_load(net, bus, **powers)
    v = of_kind(step, "v")
    for _ in range(3):
        pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
        error = v.value - [net.res_bus_3ph.at[r.element, f"vm_{r.phase}_pu"] for r in v.itertuples()]
        net.ext_grid["vm_pu"] += error.mean()
    assert np.ptp(v.value) > 2e-3
    assert error.abs().max() < 2e-6
    head = of_kind(step, "p", "trafo").value
    np.testing.assert_allclose(head, net.res_trafo_3ph.filter(regex="p_._lv").iloc[0], atol=2e-6)


def test_meters_err_as_their_class_says():
    net = nets.mv_with_lv_feeders(3, 20)
    exact, read = (simulate_measurements(net, 2, accuracy_class=size) for size in (0, 0.6))
    error = (read.value - exact.value)[read.measurement_type == "v"]
    assert np.sqrt(np.mean(error**2)) == pytest.approx(0.002, rel=0.2)
    assert error.groupby(read.element).std().mean() == pytest.approx(0.0006, rel=0.05)
    pd.testing.assert_frame_equal(read, simulate_measurements(net, 2, accuracy_class=0.6))
    assert not np.allclose(read.value, simulate_measurements(net, 2, 1, accuracy_class=0.6).value)


def test_loads_look_like_homes():
    net = nets.lv_feeder()
    net.sgen["in_service"], net.load["p_mw"] = False, 0.0
    p = of_kind(simulate_measurements(net), "p")
    by_hour = p.value.groupby(p.time.dt.hour).mean()
    assert 17 <= by_hour.idxmax() <= 21 and by_hour.max() > 2 * by_hour.min()
    assert 0.0005 < p.value.mean() < 0.0012 and 4 * p.value.mean() < p.value.max() < 0.0051


def test_the_options_choose_what_is_reported():
    net = nets.unbalanced_feeder(10)
    full = simulate_measurements(net, 1)
    half = simulate_measurements(net, 1, metered_share=0.5, substation=False, reactive=False)
    assert half.element.nunique() == 5 and set(half.measurement_type) == {"v", "p"}
    assert len(half.merge(full.drop(columns="side"))) == len(half)

    exact = simulate_measurements(net, 1, accuracy_class=0)
    coarse = simulate_measurements(
        net, 1, accuracy_class=0, powers="total", voltages="sample", voltage_step_v=1
    )
    totals = of_kind(coarse[coarse.phase.isna()], "p").set_index(["time", "element"]).value
    assert totals.index.get_level_values("element").nunique() >= 2
    np.testing.assert_allclose(
        totals, of_kind(exact, "p").groupby(["time", "element"]).value.sum()[totals.index]
    )
    volts = of_kind(coarse, "v").value * 400 / np.sqrt(3)
    np.testing.assert_allclose(volts, volts.round())
    assert (
        np.std(volts - of_kind(exact, "v").value.to_numpy() * 400 / np.sqrt(3)) > 0.4
    )  # rounding gives 0.29
    assert set(of_kind(coarse, "v").window_s) == {0} and set(of_kind(coarse, "p").window_s) == {900}

    hourly = simulate_measurements(net, 2, interval="1h", start="2026-01-01", by_phase=False)
    assert "phase" not in hourly
    assert list(hourly.time.unique()) == list(pd.date_range("2026-01-01", periods=48, freq="h", tz="UTC"))


def test_the_estimator_finds_the_simulated_net():
    net = nets.lv_feeder(6)
    truth = nets.with_wrong_impedances(net)
    result = estimate_line_params(net, simulate_measurements(truth, 7), progress=False)
    assert result.written and result.proposals.empty
    assert np.abs(net.line.r_ohm_per_km / truth.line.r_ohm_per_km - 1).median() < 0.05


@pytest.mark.parametrize(
    "options",
    [
        *({"days": days} for days in (0, "x", np.nan, 1e9)),
        *({"interval": interval} for interval in (15, "soon", None)),
        *(
            {"seed": -1},
            {"metered_share": 60},
            {"voltages": "rms"},
            {"accuracy_class": -1},
            {"start": "May?"},
        ),
    ],
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(LineIdError, match=next(iter(options))):
        simulate_measurements(nets.gridlab(), **options)


def test_a_net_that_cannot_be_simulated_says_why():
    net = nets.gridlab()
    net.load["p_mw"] = 50.0
    with pytest.raises(LineIdError, match="no solution"):
        simulate_measurements(net, **FEW)
    net.load["in_service"] = False
    with pytest.raises(LineIdError, match="Add its loads"):
        simulate_measurements(net)
