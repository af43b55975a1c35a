import copy
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, run_control
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from scipy.optimize import brentq

from pp_lineid import LineIdError
from pp_lineid.errors import EstimationError, OptionError
from pp_lineid.online.voltage_controller import VoltageController
from tests.online.closed_loop import blind_record
from tests.truth import nets


@pytest.fixture(scope="module")
def sunny_template():
    net = nets.ieee33_with_pv()
    net.load["scaling"] = 0.25
    return net


@pytest.fixture
def sunny(sunny_template):
    return copy.deepcopy(sunny_template)


@pytest.fixture
def one_plant():
    net = nets.gridlab()
    pp.create_sgen(net, 3, p_mw=0.03)
    return net


def control(net, **options):
    VoltageController(net, **options)
    run_control(net, numba=False)
    return net


def test_it_reaches_the_optimum_of_pandapowers_ac_opf(sunny):
    peer = copy.deepcopy(sunny)
    peer.bus.loc[1:, ["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    peer.sgen = peer.sgen.assign(
        controllable=True, min_p_mw=0.0, max_p_mw=1.0, min_q_mvar=0.0, max_q_mvar=0.0
    )
    peer.ext_grid["min_p_mw"] = -100.0
    peer.line = peer.line.drop(columns="max_loading_percent")
    peer.poly_cost = peer.poly_cost.iloc[:0]
    pp.create_poly_cost(peer, 0, "ext_grid", cp1_eur_per_mw=1.0)  # import = loads - PV + losses
    pp.runopp(peer, init="pf", numba=False)

    control(sunny)
    assert sunny.res_bus.vm_pu.max() == pytest.approx(1.05, abs=2e-5)
    assert sunny.res_sgen.p_mw.sum() < 8
    assert sunny.res_ext_grid.p_mw[0] == pytest.approx(peer.res_ext_grid.p_mw[0], rel=1e-3)


def test_one_plant_behind_a_transformer_feeds_the_most_that_the_limit_allows():
    net = nets.lv_feeder(4)
    net.trafo["vn_lv_kv"] = 0.412
    net.sgen[["p_mw", "q_mvar", "scaling"]] = 0.4, -0.01, 0.5
    trial = copy.deepcopy(net)

    def excess(p_mw):
        trial.sgen["p_mw"] = p_mw
        pp.runpp(trial, numba=False)
        return trial.res_bus.vm_pu.max() - 1.05

    assert control(net).sgen.p_mw[0] == pytest.approx(brentq(excess, 0, 0.4, xtol=1e-6), rel=1e-3)
    assert net.sgen.q_mvar[0] == -0.01


def test_reactive_power_saves_curtailment_and_keeps_the_power_factor(one_plant):
    one_plant.sgen["p_mw"] = 0.05
    plain = control(copy.deepcopy(one_plant)).sgen.p_mw[0]
    plant = control(one_plant, min_power_factor=0.9).sgen.loc[0]
    assert plant.p_mw > 1.1 * plain
    assert plant.p_mw / np.hypot(plant.p_mw, plant.q_mvar) == pytest.approx(0.9, abs=1e-4)
    assert one_plant.res_bus.vm_pu.max() == pytest.approx(1.05, abs=2e-5)


def test_it_acts_on_the_models_impedances_as_they_are_now(sunny):
    model = blind_record(sunny)
    assert control(sunny, model=model).res_bus.vm_pu.max() > 1.06
    model.line = sunny.line.copy()
    run_control(sunny, numba=False)
    assert sunny.res_bus.vm_pu.max() == pytest.approx(1.05, abs=2e-5)


def test_only_the_chosen_plants_in_service_are_curtailed(one_plant):
    pp.create_sgens(one_plant, [3, 3], p_mw=[0.005, 0.005], in_service=[True, False])
    control(one_plant, sgens=[0, 2])
    assert one_plant.sgen.p_mw[0] < 0.03
    assert one_plant.sgen.p_mw[[1, 2]].tolist() == [0.005, 0.005]
    assert one_plant.res_bus.vm_pu.max() == pytest.approx(1.05, abs=2e-5)


def test_a_time_series_offers_each_step_anew_even_where_the_limit_cannot_be_kept(one_plant):
    series = DFData(pd.DataFrame({"pv": [0.03, 0.03, 0.0, 0.01], "supply": [1.0, 1.12, 1.0, 1.0]}))
    ConstControl(one_plant, "sgen", "p_mw", 0, profile_name="pv", data_source=series)
    ConstControl(one_plant, "ext_grid", "vm_pu", 0, profile_name="supply", data_source=series)
    VoltageController(one_plant)
    log = OutputWriter(one_plant, output_path=None, log_variables=[("res_sgen", "p_mw")])
    run_timeseries(one_plant, range(4), verbose=False, numba=False)
    fed = log.output["res_sgen.p_mw"][0]
    assert 0.01 < fed[0] < 0.03
    assert fed[1:].tolist() == pytest.approx([0, 0, 0.01], abs=1e-7)


def test_a_saved_or_copied_net_keeps_its_controller_and_the_available_power(one_plant):
    control(one_plant, model=copy.deepcopy(one_plant))
    for net in (copy.deepcopy(one_plant), pp.from_json_string(pp.to_json(one_plant))):
        net.ext_grid["vm_pu"] = 0.93
        run_control(net, numba=False)
        assert net.sgen.p_mw[0] == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sgens": [7]}, "sgens names 7"),
        ({"sgens": []}, "no plant"),
        ({"max_vm_pu": 253}, "per unit"),
        ({"min_power_factor": 0}, "min_power_factor"),
        ({"model": "net.json"}, "model must be"),
    ],
)
def test_a_wrong_option_is_named_and_adds_no_controller(one_plant, options, message):
    with pytest.raises(OptionError, match=message):
        VoltageController(one_plant, **options)
    assert one_plant.controller.empty


def test_a_meshed_net_a_hopeless_model_and_a_missing_extra_are_explained(one_plant, sunny, monkeypatch):
    sunny.line["in_service"] = True
    with pytest.raises(OptionError, match="radial"):
        VoltageController(sunny)
    with pytest.raises(EstimationError, match="check the model's lines"):
        control(one_plant, model=nets.gridlab(1e3 * nets.GRIDLAB_RECORD_OHM))
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(LineIdError, match=r"pip install .*control"):
        VoltageController(one_plant)
