"""Builds the grid model from a net. This is the one module that knows pandapower's private parts."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import _init_runpp_options, pandapowerNet
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus

from pp_lineid.arrays import Array
from pp_lineid.errors import NetError, listed
from pp_lineid.findings import Finding
from pp_lineid.grid.customers import read_customers
from pp_lineid.grid.model import SIDES, Branches, Grid, Lines, components
from pp_lineid.grid.settings import read_ratios, read_switches
from pp_lineid.grid.three_phase import numbers, with_three_conductors

# Their controls set their power, so to us they are customers with an unknown injection.
CONTROLLED_TABLES = ("xward", "dcline", "svc", "ssc")
UNSUPPORTED_TABLES = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar")
RUNPP_DEFAULTS = {
    "algorithm": "nr",
    "calculate_voltage_angles": True,
    "init": "flat",
    "max_iteration": "auto",
    "tolerance_mva": 1e-8,
    "trafo_model": "t",
    "trafo_loading": "current",
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "check_connectivity": True,
    "voltage_depend_loads": False,
}
SOLVER_OPTIONS = ("init", "init_vm_pu", "init_va_degree", "numba", "lightsim2grid", "recycle", "algorithm")


def check_net(net: Any) -> None:
    if not isinstance(net, pandapowerNet):
        raise NetError(f"net must be a pandapower net, not {type(net).__name__}. Read a file with read_net.")
    if not len(net.line):
        raise NetError("The net has no lines, so there is nothing to estimate.")
    for table in ("bus", "line"):
        if not net[table].index.is_unique:
            twice = net[table].index[net[table].index.duplicated()]
            raise NetError(f"net.{table} has index {listed(twice)} twice. Give each row its own index.")


def build_grid(
    net: pandapowerNet, conductors: int = 1, line: pd.DataFrame | None = None
) -> tuple[Grid, list[Finding]]:
    """The net as `runpp` sees it, with `line` in place of its line table. The net is not changed."""
    line = net.line if line is None else line
    _check_elements(net, line)
    scratch = _scratch_copy(net, line)
    try:
        grid = _balanced_grid(net, scratch, _convert(scratch))
    except NetError:
        _check_lines(line, line.in_service.to_numpy(bool))
        raise
    _check_lines(line, np.isin(np.arange(len(line)), grid.branches.line))
    return (grid, []) if conductors == 1 else with_three_conductors(grid, scratch)


def _check_elements(net: pandapowerNet, line: pd.DataFrame) -> None:
    for table in UNSUPPORTED_TABLES:
        if table in net and net[table].in_service.any():
            raise NetError(
                f"net.{table} has elements in service, which pp-lineid cannot model. "
                "Estimate a part of the net without them (pandapower.toolbox.select_subnet)."
            )
    known = line.from_bus.isin(net.bus.index) & line.to_bus.isin(net.bus.index)
    if not known.all():
        raise NetError(
            f"line {listed(line.index[~known])} ends at a bus that is not in net.bus. Reconnect it."
        )


def _check_lines(line: pd.DataFrame, is_live: Array) -> None:
    length, r, x, parallel = (
        pd.to_numeric(line[column], errors="coerce").to_numpy(float)
        for column in ("length_km", "r_ohm_per_km", "x_ohm_per_km", "parallel")
    )
    faults = {
        "no positive length_km. Give the length, or join the buses with a closed bus-bus switch": ~(
            np.isfinite(length) & (length > 0)
        ),
        "a missing r_ohm_per_km or x_ohm_per_km. Enter a rough value": ~np.isfinite(r + x),
        "zero impedance. Enter a rough value, or use a closed bus-bus switch": (r == 0) & (x == 0),
        "a `parallel` below 1. Enter the number of cables": ~(parallel >= 1),
    }
    for fault, rows in faults.items():
        if (rows := rows & is_live).any():
            raise NetError(f"line {listed(line.index[rows])} has {fault}.") from None


def _scratch_copy(net: pandapowerNet, line: pd.DataFrame) -> pandapowerNet:
    """The conversion writes private keys and fills gaps in tables. A deep copy would take longer than it."""
    scratch = pandapowerNet.__new__(pandapowerNet)
    scratch.__dict__.update(net.__dict__)
    dict.update(scratch, net, line=line)
    for name, table in list(scratch.items()):
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith("res_"):
            scratch[name] = (table.iloc[:0] if name in CONTROLLED_TABLES else table).copy()
    scratch["user_pf_options"] = {
        key: value for key, value in net.get("user_pf_options", {}).items() if key not in SOLVER_OPTIONS
    }
    scratch["_pd2ppc_lookups"] = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc"))
    return scratch


def _convert(scratch: pandapowerNet) -> dict[str, Any]:
    if not (scratch.ext_grid.in_service.any() or (scratch.gen.in_service & scratch.gen.slack).any()):
        raise NetError("The net has no ext_grid in service. Add one where the grid is supplied.")
    try:
        with np.errstate(all="ignore"):
            _init_runpp_options(
                scratch, **RUNPP_DEFAULTS, passed_parameters={}, numba=False, lightsim2grid=False
            )
            return _pd2ppc(scratch)[0]
    except Exception as error:  # pandapower raises UserWarning, KeyError, IndexError and more for bad nets
        raise NetError(
            f"pandapower cannot build a load flow from this net ({type(error).__name__}: {error}). "
            "Mend the net until runpp solves it; pandapower's diagnostic can help."
        ) from error


def _balanced_grid(net: pandapowerNet, scratch: pandapowerNet, case: dict[str, Any]) -> Grid:
    bus = case["bus"].real
    branches, terminals, live = _branches(scratch, case["branch"].real)
    alive = bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE
    live &= alive[branches.ends].all(axis=1)
    supply = np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF)
    island = components(len(bus), branches.ends[live])
    live &= np.isin(island[branches.ends[:, 0]], island[supply])
    broken = live & ~np.isfinite(
        branches.z[:, 0, 0] + branches.y.sum(axis=(1, 2, 3)) + branches.turns[:, 0, 0]
    )
    if broken.any():
        names = zip(branches.element_type[broken], branches.element[broken], strict=True)
        raise NetError(f"{listed(f'{a} {b}' for a, b in names)} has a missing electrical value. Fill it in.")

    buses = scratch.bus.index[scratch.bus.in_service.to_numpy(bool)]
    rows = np.flatnonzero(branches.line >= 0)
    ohm_per_pu = bus[branches.ends[rows, 0], idx_bus.BASE_KV] ** 2 / net.sn_mva
    whole = Grid(
        conductors=1,
        base_mva=float(net.sn_mva),
        node_kv=bus[:, idx_bus.BASE_KV],
        node_of_bus=dict(zip(buses.tolist(), scratch._pd2ppc_lookups["bus"][buses].tolist(), strict=True)),
        shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / net.sn_mva,
        branches=branches,
        terminals=terminals,
        lines=Lines(
            net.line.index,
            branches.z[rows] * ohm_per_pu[:, None, None],
            ohm_per_pu,
            _cable_types(scratch.line),
            branches.buses[rows],
            branches.y[rows, 0],
            numbers(scratch.line, "length_km"),
        ),
        customers=read_customers(net),
        supply_node=supply,
        supply_v=bus[supply, idx_bus.VM] * np.exp(1j * np.radians(bus[supply, idx_bus.VA])),
        supply_z=np.zeros((len(supply), 1, 1), complex),
        switches=read_switches(scratch),
        ratios=read_ratios(net.trafo),
        geo=net.bus.geo.dropna().to_dict() if "geo" in net.bus else {},
        free_bus=int(net.bus.index.max()) + 1,
        free_line=int(net.line.index.max()) + 1,
    )
    return whole.part(np.flatnonzero(live), supply, whole.supply_v, whole.supply_z)


def _branches(
    scratch: pandapowerNet, table: Array
) -> tuple[Branches, dict[tuple[str, int, str], tuple[int, int]], Array]:
    def complex_column(real: int, imag: int) -> Array:
        return table[:, real] + 1j * table[:, imag]

    z = complex_column(idx_brch.BR_R, idx_brch.BR_X)
    z_change = complex_column(idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM)
    y = complex_column(idx_brch.BR_G, idx_brch.BR_B)
    y_to = y + complex_column(idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM)
    ratio = np.where(table[:, idx_brch.TAP] == 0, 1.0, table[:, idx_brch.TAP])

    element_type, element = np.full(len(table), "switch", object), np.full(len(table), -1)
    terminals: dict[tuple[str, int, str], tuple[int, int]] = {}
    buses = np.full((len(table), 2), -1)
    for name, (start, stop) in scratch._pd2ppc_lookups["branch"].items():
        if name in SIDES:
            index = scratch[name].index.tolist()
            element_type[start:stop], element[start:stop] = name, np.resize(index, stop - start)
            for k, side in enumerate(SIDES[name]):
                # The windings of a trafo3w follow each other, and meet at a star node.
                first, end = (start + k * len(index), min(k, 1)) if name == "trafo3w" else (start, k)
                terminals |= {(name, e, side): (first + n, end) for n, e in enumerate(index)}
                buses[first : first + len(index), end] = scratch[name][f"{side}_bus"]
    is_line = element_type == "line"
    branches = Branches(
        ends=table[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int),
        buses=buses,
        z=z[:, None, None],
        y=np.column_stack([y, y_to])[..., None, None] / 2,
        turns=(np.exp(-1j * np.radians(table[:, idx_brch.SHIFT])) / ratio)[:, None, None],
        to_share=np.divide(z, z + z_change, out=np.ones_like(z), where=z_change != 0),
        z_doubt=np.zeros((len(table), 1, 1), complex),
        element_type=element_type,
        element=element,
        line=np.where(is_line, np.cumsum(is_line) - 1, -1),
    )
    return branches, terminals, table[:, idx_brch.BR_STATUS] > 0


def _cable_types(line: pd.DataFrame) -> Array:
    """Lines without a `std_type` are of one type if their values per km are equal."""
    std_type = line.get("std_type", pd.Series("", line.index))
    by_name, names = pd.factorize(std_type.where(std_type != ""))
    per_km = line.r_ohm_per_km.to_numpy(float) + 1j * line.x_ohm_per_km.to_numpy(float)
    return np.where(by_name >= 0, by_name, len(names) + np.unique(per_km, return_inverse=True)[1])
