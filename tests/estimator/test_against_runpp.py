"""Whatever runpp solves: exact readings from it must give back the true impedances."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.toolbox import reindex_buses, reindex_elements

from pp_lineid import estimate_line_params
from tests.estimator.cases import fit, line_ohm
from tests.truth import balanced, nets
from tests.truth.profiles import make_profiles
from tests.truth.readings import channels, smart_meters

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


def mv_net():
    """110 kV (0), busbar (1), and the cables 1-2, 2-3, 2-4, each with a load at its end."""
    net = pp.create_empty_network(sn_mva=7.0)
    pp.create_ext_grid(net, pp.create_bus(net, 110.0), va_degree=20.0)
    pp.create_buses(net, 4, 20.0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_lines(net, [1, 2, 2], [2, 3, 4], [4.0, 3.0, 5.0], CABLE)
    pp.create_loads(net, [2, 3, 4], p_mw=[2.0, 3.0, 2.5])
    return net


def add_line(net, from_bus, to_bus=None, **options):
    to_bus = pp.create_bus(net, 20.0) if to_bus is None else to_bus
    return pp.create_line(net, from_bus, to_bus, 6.0, CABLE, **options), to_bus


def tap_and_shift(net):
    net.trafo[["tap_pos", "shift_degree"]] = 3, 150.0


def tap_that_runpp_ignores(net):
    net.trafo["tap_pos"], net.trafo["tap_changer_type"] = 3, None


def ring_and_parallel_cables(net):
    add_line(net, 3, 4)
    net.line.loc[0, "parallel"], net.line.loc[1, "df"], net.line["g_us_per_km"] = 2, 0.5, 3.0
    net.f_hz = 60.0


NO_ALPHA = 0.0 if pp.__version__.startswith(("3.3.", "3.4.")) else np.nan  # their runpp fails on a NaN


def temperature_by_user_option(net):
    net.line["temperature_degree_celsius"], net.line["alpha"] = [70.0, 45.0, 80.0], [0.004, 0.0039, NO_ALPHA]
    pp.set_user_pf_options(net, consider_line_temperature=True)


def open_switch_and_dead_parts(net):
    pp.create_switch(net, 4, add_line(net, 3, 4)[0], "l", closed=False)
    add_line(net, 1, 3, in_service=False)
    add_line(net, 3, pp.create_bus(net, 20.0, in_service=False))
    add_line(net, add_line(net, 4)[1])
    add_line(net, pp.create_bus(net, 20.0))


def fused_buses_and_a_resistive_switch(net):
    fused, beyond = pp.create_buses(net, 2, 20.0)
    pp.create_switch(net, 3, fused, "b")
    pp.create_switch(net, 4, beyond, "b", z_ohm=0.4)
    pp.create_loads(net, [fused, beyond], p_mw=1.0)
    add_line(net, 3, fused)


def shunts_and_wards(net):
    pp.create_shunt(net, 3, q_mvar=-0.8, p_mw=0.02, vn_kv=21.0, step=2, max_step=2)
    pp.create_shunt(net, 1, q_mvar=0.5)
    pp.create_ward(net, 4, 0.3, 0.1, 0.4, 0.2)
    pp.create_xward(net, 2, 0.2, 0.1, 0.1, 0.1, 5.0, 40.0, 1.0)


def two_supplies_and_a_generator(net):
    bus = add_line(net, 4)[1]
    pp.create_ext_grid(net, bus, vm_pu=0.99, va_degree=19.0 - net.trafo.shift_degree[0])
    pp.create_gen(net, 3, p_mw=1.0, vm_pu=0.995)


def three_windings_and_an_impedance(net):
    net.trafo["in_service"] = False
    low = pp.create_bus(net, 10.0)
    pp.create_transformer3w(net, 0, 1, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    beyond = pp.create_bus(net, 20.0)
    pp.create_impedance(net, 4, beyond, 0.02, 0.03, 10.0, rtf_pu=0.021, xtf_pu=0.032)
    pp.create_loads(net, [low, beyond], p_mw=[5.0, 1.0])


def gapped_unsorted_indices(net):
    reindex_buses(net, {0: 90, 1: 7, 2: 41, 3: 5, 4: 1000})
    reindex_elements(net, "line", [30, 4, 17])
    net.bus, net.line = net.bus.iloc[[3, 0, 4, 1, 2]], net.line.iloc[[2, 0, 1]]


def scaled_and_voltage_dependent_loads(net):
    net.load["scaling"], net.load["const_z_p_percent"] = [0.5, 1.2, 1.0], [0.0, 40.0, 100.0]


def solved(net, n_steps, meters):
    """Plain runpp calls: a recycled one does not follow every kind of element."""
    profiles, net, values = make_profiles(net, n_steps, supply_std_pu=0.003), copy.deepcopy(net), []
    cells = [(f"res_{meter.element_type}", meter.element, balanced.result_column(meter)) for meter in meters]
    for step in range(n_steps):
        profiles.write_step(net, step)
        pp.runpp(net, numba=False, tolerance_mva=1e-11)
        values.append([net[table].at[element, column] for table, element, column in cells])
    return balanced.standard_table(profiles.time, meters, values).assign(std_dev=1e-9)


def assert_recovered(true_net, readings, n_lines, rtol=1e-5, by="rx", **options):
    net = nets.with_wrong_impedances(true_net, by)
    result = estimate_line_params(net, readings, progress=False, **options)
    estimated = result.lines.status == "estimated"
    assert result.written
    assert estimated.sum() == n_lines
    np.testing.assert_allclose(line_ohm(net)[estimated], line_ohm(true_net)[estimated], rtol=rtol)
    return net, result


@pytest.mark.parametrize(
    ("change", "n_lines"),
    [
        (tap_and_shift, 3),
        (tap_that_runpp_ignores, 3),
        (ring_and_parallel_cables, 4),
        (temperature_by_user_option, 3),
        (open_switch_and_dead_parts, 3),
        (fused_buses_and_a_resistive_switch, 3),
        (shunts_and_wards, 3),
        (two_supplies_and_a_generator, 4),
        (three_windings_and_an_impedance, 3),
        (gapped_unsorted_indices, 3),
        (scaled_and_voltage_dependent_loads, 3),
    ],
)
def test_each_feature_of_runpp_is_modelled(change, n_lines):
    true_net = mv_net()
    change(true_net)
    meters = smart_meters(true_net) + channels("v", "bus", true_net.ext_grid.bus)
    net, result = assert_recovered(true_net, solved(true_net, 12, list(dict.fromkeys(meters))), n_lines, 1e-4)
    assert set(result.findings.kind) <= {"add_meter"}
    assert result.lines.index.equals(net.line.index)
    pp.runpp(net, numba=False)
    pp.runpp(true_net, numba=False)
    np.testing.assert_allclose(
        net.res_bus.vm_pu[net.load.bus], true_net.res_bus.vm_pu[net.load.bus], atol=1e-5
    )


def test_resistance_is_reported_as_the_load_flow_sees_it():
    true_net = mv_net()
    temperature_by_user_option(true_net)
    result = fit(true_net, solved(true_net, 10, smart_meters(true_net)))
    expected = np.real(line_ohm(true_net)) * [1.2, 1 + 0.0039 * 25, 1.0]
    np.testing.assert_allclose(result.lines.r_ohm, expected, rtol=1e-5)


VOLTAGES = channels("v", "bus", [1, 2, 3, 4])
METERINGS = {
    "on loads and generators": channels("v p q", "load", [0, 1, 2])[3:]
    + channels("p q", "sgen", [0])
    + VOLTAGES,
    "a bus and one of its two customers": VOLTAGES
    + channels("p q", "bus", [2, 3, 4])
    + channels("p q", "sgen", [0]),
    "flows only": VOLTAGES + channels("p q", "line", [0, 1], "from") + channels("p q", "line", [2], "to"),
    "a transformer's power for an unmetered bus": VOLTAGES
    + channels("p q", "bus", [2, 4])
    + channels("p q", "trafo", [0], "hv"),
    "the supply's power for an unmetered bus": VOLTAGES + channels("p q", "bus", [0, 2, 4]),
    "the ext_grid's power for an unmetered bus": VOLTAGES
    + channels("p q", "bus", [2, 4])
    + channels("p q", "ext_grid", [0]),
    "currents too": VOLTAGES
    + channels("p q", "bus", [2, 3, 4])
    + channels("i", "line", [0, 2], "to")
    + channels("i", "trafo", [0], "hv"),
    "angles": channels("v va", "bus", [1, 2, 3, 4]) + channels("p q", "bus", [2, 3, 4]),
}


@pytest.fixture(scope="module")
def all_readings():
    net = mv_net()
    pp.create_sgen(net, 3, p_mw=2.0)
    return net, solved(net, 16, list(dict.fromkeys(m for meters in METERINGS.values() for m in meters)))


def chosen(table, meters):
    labels = zip(table.measurement_type, table.element_type, table.element, table.side, strict=True)
    return table[[label in {meter[:4] for meter in meters} for label in labels]]


@pytest.mark.parametrize("name", METERINGS)
def test_every_kind_of_reading_is_used(all_readings, name):
    true_net, table = all_readings
    _, result = assert_recovered(true_net, chosen(table, METERINGS[name]), 3, rtol=1e-4)
    assert set(result.findings.kind) <= {"unmetered"}


def test_one_instant_with_angles_is_enough(all_readings):
    true_net, table = all_readings
    instant = chosen(table[table.time == table.time.iloc[0]], METERINGS["angles"])
    result = fit(nets.with_wrong_impedances(true_net), instant, accuracy_class=1e-6)
    np.testing.assert_allclose(result.lines.r_ohm + 1j * result.lines.x_ohm, line_ohm(true_net), rtol=1e-4)
    assert "too_few_steps" in set(result.findings.kind)


def test_angles_may_turn_against_the_clock(all_readings):
    true_net, table = all_readings
    table = chosen(table, METERINGS["angles"]).copy()
    turned = table.value + 47.0 * pd.factorize(table.time)[0]
    table["value"] = table.value.where(table.measurement_type != "va", (turned + 180) % 360 - 180)
    assert_recovered(true_net, table, 3, rtol=1e-4)


def test_a_length_scales_the_charging_too():
    true_net = mv_net()
    readings = solved(true_net, 10, smart_meters(true_net) + channels("q", "trafo", [0], "lv"))
    net, _ = assert_recovered(true_net, readings, 3, by="length", params="length")
    np.testing.assert_allclose(net.line.length_km, true_net.line.length_km, rtol=1e-5)
    assert net.line.r_ohm_per_km.equals(true_net.line.r_ohm_per_km)


def test_a_heavily_loaded_transmission_grid():
    true_net = pandapower.networks.case14()
    true_net.load[["p_mw", "q_mvar"]] *= 2
    readings = solved(true_net, 24, channels("v p q", "bus", true_net.bus.index))
    net = nets.with_wrong_impedances(true_net, spread=0.15)
    assert estimate_line_params(net, readings, progress=False).written
    np.testing.assert_allclose(line_ohm(net), line_ohm(true_net), rtol=1e-3)
