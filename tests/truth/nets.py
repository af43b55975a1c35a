"""Seeded test grids. The powers in their element tables are peaks, which `profiles` scales down."""

import copy

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

# Grammatikos et al., from the supply outwards: the datasheet (Table I) and their estimate (Table III).
GRIDLAB_RECORD_OHM = np.array([0.4848 + 0.2882j, 0.15 + 0.1414j, 0.15 + 0.1414j])
GRIDLAB_TRUE_OHM = np.array([0.5970 + 0.2962j, 0.1944 + 0.1666j, 0.2509 + 0.1724j])

LV_MAINS = ["NAYY 4x150 SE", "NAYY 4x120 SE"]
LV_SERVICE = "NAYY 4x50 SE"
MV_CABLES = ["NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x185 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"]
CUSTOMER_TABLES = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")
COLUMNS_SCALED_BY = {
    "rx": ["r_ohm_per_km", "x_ohm_per_km"],
    "length": ["length_km"],
    "sequence": ["r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km"],
}


def gridlab(z_ohm=GRIDLAB_RECORD_OHM):
    """A district of the GridLab bench as recorded; `gridlab(GRIDLAB_TRUE_OHM)` is the truth."""
    net = _supplied_net(0.4)
    buses = pp.create_buses(net, 3, 0.4, name=["PM3", "PM2", "PM1"])
    pp.create_lines_from_parameters(
        net, buses - 1, buses, 1.0, z_ohm.real, z_ohm.imag, 0.0, 0.1, name=["Z3-5", "Z2", "Z1"]
    )
    pp.create_loads(net, buses, p_mw=0.004)
    return net


def lv_feeder(n_customers=12, seed=0):
    """A branching cable feeder behind a 20/0.4 kV Dyn transformer; every fourth customer has PV."""
    net = _supplied_net(20.0)
    _add_lv_feeders(net, [0], n_customers, np.random.default_rng(seed))
    _add_zero_sequence(net)
    return net


def ieee33_with_pv(seed=0):
    """The IEEE 33-bus feeder with ten PV plants of 1 MWp."""
    net = pandapower.networks.case33bw()
    buses = np.random.default_rng(seed).choice(net.load.bus, 10, replace=False)
    pp.create_sgens(net, buses, p_mw=1.0)
    return net


def meshed_mv(n_buses=100, seed=0):
    """Closed 20 kV cable rings, tied to each other, behind one 110/20 kV transformer."""
    rng = np.random.default_rng(seed)
    net, busbar = _substation()
    stations = pp.create_buses(net, n_buses - 2, 20.0)
    rings = np.array_split(stations, max(1, round(len(stations) / 20)))
    ends = [pair for ring in rings for pair in zip([busbar, *ring], [*ring, busbar], strict=True)]
    ends += [
        (rings[k][len(rings[k]) // 2], rings[k + 1][len(rings[k + 1]) // 3]) for k in range(len(rings) - 1)
    ]
    _add_cables(net, ends, rng.uniform(0.6, 2.5, len(ends)), rng.choice(MV_CABLES, len(ends)))
    pp.create_loads(net, stations, p_mw=rng.uniform(0.15, 0.6, len(stations)))
    pp.create_sgens(net, stations[2::5], p_mw=rng.uniform(0.3, 1.5, len(stations[2::5])))
    return net


def mv_with_lv_feeders(n_feeders, n_customers=24, seed=0):
    """A radial 20 kV grid with an LV feeder at each station: 50 buses a feeder, by default."""
    rng = np.random.default_rng(seed)
    net, busbar = _substation()
    stations = pp.create_buses(net, n_feeders, 20.0)
    upstream = np.where(np.arange(n_feeders) % 10 == 0, busbar, stations - 1)
    ends = np.column_stack([upstream, stations])
    _add_cables(net, ends, rng.uniform(0.8, 2.5, n_feeders), rng.choice(MV_CABLES, n_feeders))
    _add_lv_feeders(net, stations, n_customers, rng)
    return net


def unbalanced_feeder(
    n_customers=6, seed=0, *, transformer=True, n_three_phase=2, n_delta=0, meshed=False, n_feeders=1
):
    """An LV feeder of asymmetric loads: first the delta ones, then three-phase wye, then single-phase."""
    rng = np.random.default_rng(seed)
    net = _supplied_net(20.0 if transformer else 0.4)
    head = _add_transformers(net, [0]) if transformer else np.array([0])
    junctions, customers = _add_lv_cables(net, np.repeat(head, n_feeders), n_customers // n_feeders, rng)
    if meshed:
        _add_cables(net, [(head[0], junctions[-1])], [0.25], LV_MAINS[:1])
    for k, bus in enumerate(customers):
        connected = np.ones(3) if k < n_delta + n_three_phase else np.eye(3)[k % 3]
        p_a, p_b, p_c = connected * rng.uniform(0.004, 0.012, 3)
        pp.create_asymmetric_load(net, bus, p_a, p_b, p_c, type="delta" if k < n_delta else "wye")
    _add_zero_sequence(net)
    return net


def european_lv(peak_mw=0.003):
    """The IEEE European LV feeder, its 55 single-phase customers all given the same peak."""
    net = pandapower.networks.ieee_european_lv_asymmetric()
    columns = ["p_a_mw", "p_b_mw", "p_c_mw"]
    net.asymmetric_load[columns] = peak_mw * np.eye(3)[net.asymmetric_load[columns].to_numpy().argmax(axis=1)]
    net.asymmetric_load[["q_a_mvar", "q_b_mvar", "q_c_mvar"]] = 0.0
    return net


def with_wrong_impedances(net, by="rx", spread=0.25, seed=0):
    """A copy with log-normal errors: one factor per series section for each column that `by` names."""
    rng = np.random.default_rng(seed)
    wrong = copy.deepcopy(net)
    section = series_sections(net).to_numpy()
    for column in COLUMNS_SCALED_BY[by]:
        factor = rng.lognormal(0.0, spread, section.max() + 2)
        wrong.line[column] = wrong.line[column].astype(float) * factor[section]
    return wrong


def series_sections(net):
    """Number each run of lines with nothing between them; -1 marks lines that lead to nothing."""
    occupied = {*net.ext_grid.bus, *net.trafo.hv_bus, *net.trafo.lv_bus, *net.gen.bus, *net.shunt.bus}
    occupied |= {*customer_buses(net), *net.switch.bus, *net.switch.element[net.switch.et == "b"]}
    live = net.line[net.line.in_service]
    grid = nx.MultiGraph()
    grid.add_edges_from(zip(live.from_bus, live.to_bus, live.index, strict=True))
    while dead_ends := [bus for bus, degree in grid.degree if degree <= 1 and bus not in occupied]:
        grid.remove_nodes_from(dead_ends)
    joints = nx.Graph()
    joints.add_nodes_from(line for *_, line in grid.edges(keys=True))
    for bus, degree in grid.degree:
        if degree == 2 and bus not in occupied:
            joints.add_edge(*(line for *_, line in grid.edges(bus, keys=True)))
    runs = sorted(nx.connected_components(joints), key=min)
    section = pd.Series({line: k for k, run in enumerate(runs) for line in run})
    return section.reindex(net.line.index, fill_value=-1)


def customer_buses(net):
    return sorted({int(bus) for table in CUSTOMER_TABLES for bus in net[table].bus})


def busbars(net):
    """Where feeders start: the low side of each transformer, or else the supply."""
    return sorted({int(bus) for bus in (net.trafo.lv_bus if len(net.trafo) else net.ext_grid.bus)})


def _supplied_net(vn_kv):
    """The source is stiff in every sequence, so that runpp_3ph and OpenDSS solve the same circuit."""
    net = pp.create_empty_network()
    bus = pp.create_bus(net, vn_kv, name="supply")
    pp.create_ext_grid(net, bus, s_sc_max_mva=1e8, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    return net


def _substation():
    net = _supplied_net(110.0)
    busbar = pp.create_bus(net, 20.0, name="busbar")
    pp.create_transformer(net, 0, busbar, "40 MVA 110/20 kV")
    return net, busbar


def _add_transformers(net, mv_buses):
    """Dyn5 without a magnetising branch in any sequence, which each simulator places differently."""
    lv_buses = pp.create_buses(net, len(mv_buses), 0.4)
    positive = {
        "vk_percent": 4.0,
        "vkr_percent": 1.2,
        "pfe_kw": 0.0,
        "i0_percent": 0.0,
        "shift_degree": 150.0,
    }
    zero = {
        "vk0_percent": 4.0,
        "vkr0_percent": 1.2,
        "mag0_percent": 1e8,
        "mag0_rx": 0.0,
        "si0_hv_partial": 0.9,
    }
    pp.create_transformers_from_parameters(
        net, mv_buses, lv_buses, 0.4, 20.0, 0.4, vector_group="Dyn", **positive, **zero
    )
    return lv_buses


def _add_lv_feeders(net, mv_buses, n_customers, rng):
    _, customers = _add_lv_cables(net, _add_transformers(net, mv_buses), n_customers, rng)
    pp.create_loads(net, customers, p_mw=rng.uniform(0.006, 0.016, len(customers)))
    pp.create_sgens(net, customers[2::4], p_mw=rng.uniform(0.005, 0.015, len(customers[2::4])), type="wye")


def _add_lv_cables(net, lv_busbars, n_customers, rng):
    """A tree of mains from each busbar, and a service cable from each of its junctions to a customer."""
    count = len(lv_busbars) * n_customers
    junctions, customers = pp.create_buses(net, count, 0.4), pp.create_buses(net, count, 0.4)
    steps_back = rng.choice([1, 2, 3], count, p=[0.6, 0.2, 0.2])
    from_busbar = steps_back > np.arange(count) % n_customers
    upstream = np.where(from_busbar, np.repeat(lv_busbars, n_customers), junctions - steps_back)
    mains, services = np.column_stack([upstream, junctions]), np.column_stack([junctions, customers])
    _add_cables(net, mains, rng.uniform(0.03, 0.09, count), rng.choice(LV_MAINS, count))
    _add_cables(net, services, rng.uniform(0.02, 0.05, count), [LV_SERVICE] * count)
    return junctions, customers


def _add_cables(net, ends, length_km, std_types):
    from_buses, to_buses = np.transpose(ends)
    pp.create_lines(net, from_buses, to_buses, length_km, [str(name) for name in std_types])


def _add_zero_sequence(net):
    net.line["r0_ohm_per_km"] = 4.0 * net.line.r_ohm_per_km
    net.line["x0_ohm_per_km"] = 3.5 * net.line.x_ohm_per_km
    net.line["c0_nf_per_km"] = 0.6 * net.line.c_nf_per_km
