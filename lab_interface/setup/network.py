"""The lab's pandapower net, and where in it each device sits."""

import math
from dataclasses import dataclass

import pandapower as pp
import pandas as pd
from pandapower.topology import create_nxgraph, unsupplied_buses

import pp_lineid
from lab_interface.errors import ConfigError
from lab_interface.setup.config import Element, MeterConfig, NetConfig
from lab_interface.setup.lab import Lab
from lab_interface.setup.sites import MeterSite, Sites
from lab_interface.setup.textfiles import nearest

ZERO_SEQUENCE_COLUMNS = ["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]


@dataclass(frozen=True)
class Network(Sites):
    net: pp.pandapowerNet  # as recorded


def build_network(lab: Lab) -> Network:
    config = lab.config
    if config.net.file:
        net = pp_lineid.read_net(lab.folder / config.net.file)
    else:
        net = _listed_net(config.net, config.limits.current_a)
    if lab.per_phase and net.line.reindex(columns=ZERO_SEQUENCE_COLUMNS).isna().any(axis=None):
        wanted = ", ".join(ZERO_SEQUENCE_COLUMNS) if config.net.file else "r0_ohm and x0_ohm"
        raise ConfigError(f"net: a per-phase campaign needs {wanted} for every line. Rough values will do.")
    meters = {name: _site(net, meter, f"meters.{name}") for name, meter in config.meters.items()}
    buses = {name: find(net.bus, e.bus, f"emulators.{name}.bus") for name, e in config.emulators.items()}
    for name, bus in buses.items():
        # To the estimator, a bus without a load draws nothing.
        if bus not in {*net.load.bus[net.load.in_service]}:
            pp.create_load(net, bus, p_mw=0.0, sn_mva=config.emulators[name].rating_kva / 1e3, name=name)
    network = Network(meters, buses, net)
    for name in config.emulators:
        if not lab.profiles[name].read_back and not network.own_meters(name):
            raise ConfigError(
                f"emulators.{name}: its profile has read_back = false, so a meter must vouch for it. "
                "Add one at its bus that measures power and has no line."
            )
    return network


def find(table: pd.DataFrame, element: Element, key: str) -> int:
    """The index of the row with this name, or this index."""
    matches = table.index[table.index == element if isinstance(element, int) else table["name"] == element]
    if len(matches) > 1:
        raise ConfigError(f"{key}: {element!r} is the name of {list(matches)}. Give one of these indices.")
    if matches.empty:
        choices = [str(name) for name in table["name"].dropna()] or [str(index) for index in table.index]
        raise ConfigError(f"{key}: the net has no {element!r}. {nearest(element, choices)}")
    return int(matches[0])


def label(table: pd.DataFrame, index: int) -> str:
    name = table.at[index, "name"]
    return name if isinstance(name, str) and name else str(index)


def _site(net: pp.pandapowerNet, meter: MeterConfig, key: str) -> MeterSite:
    bus = find(net.bus, meter.bus, f"{key}.bus")
    nominal_v = float(net.bus.vn_kv[bus]) * 1e3 / math.sqrt(3)
    if meter.line is None:
        return MeterSite(bus, nominal_v, meter.power)
    line = find(net.line, meter.line, f"{key}.line")
    for side in ("from", "to"):
        if net.line.at[line, f"{side}_bus"] == bus:
            return MeterSite(bus, nominal_v, meter.power, line, side, _fed_only_by(net, line))
    raise ConfigError(f"{key}.line: line {meter.line!r} does not end at the meter's bus {meter.bus!r}.")


def _fed_only_by(net: pp.pandapowerNet, line: int) -> frozenset[int]:
    graph = create_nxgraph(net, include_lines=net.line.index.drop(line))
    return frozenset(map(int, unsupplied_buses(net, mg=graph)))


def _listed_net(config: NetConfig, current_a: float) -> pp.pandapowerNet:
    """Each line is given as 1 km long, so that its ohms per km are its ohms."""
    lines = config.lines or []
    names = list(dict.fromkeys(end for line in lines for end in (line.from_bus, line.to_bus)))
    if config.supply not in names:
        raise ConfigError(f"net.supply: no line ends at {config.supply!r}. {nearest(config.supply, names)}")
    net = pp.create_empty_network()
    buses = dict(zip(names, pp.create_buses(net, len(names), config.vn_kv, name=names), strict=True))
    pp.create_ext_grid(net, buses[config.supply], s_sc_max_mva=1e4, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    for line in lines:
        ends = buses[line.from_bus], buses[line.to_bus]
        index = pp.create_line_from_parameters(
            net, *ends, 1.0, line.r_ohm, line.x_ohm, 0.0, current_a / 1e3, name=line.name
        )
        if line.r0_ohm and line.x0_ohm:
            net.line.loc[index, ZERO_SEQUENCE_COLUMNS] = [line.r0_ohm, line.x0_ohm, 0.0]
    return net
