"""What the meters would show at a setpoint, by pandapower's load flow."""

import copy
import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import NDArray

from lab_interface.errors import ConfigError
from lab_interface.setup.lab import Lab, Setpoint
from lab_interface.setup.network import Network

_CUSTOMER_TABLES = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")
_ONLY_INJECTIONS_CHANGE = {"bus_pq": True, "gen": True, "trafo": False, "Ybus": True}


class NoSolutionError(Exception):
    """The net cannot carry the setpoint."""


@dataclass(frozen=True)
class Flow:
    """The last axis holds the three phases, or in a balanced lab one voltage, current or total power."""

    meter_v_pu: NDArray[np.complex128]
    meter_kva: NDArray[np.complex128]
    bus_v_pu: NDArray[np.complex128]  # NaN where a bus is dead
    line_a: NDArray[np.complex128]  # at the from end
    loading_percent: dict[str, pd.Series]  # by table


class LoadFlow:
    """Works on its own copy of the net, in which an emulator replaces the loads at its bus."""

    def __init__(self, lab: Lab, network: Network) -> None:
        self.lab, self.network = lab, network
        self._net = net = copy.deepcopy(network.net)
        for table in _CUSTOMER_TABLES:
            net[table] = net[table][~net[table].bus.isin(network.emulator_buses.values())]
        self._channel_buses = np.array([network.emulator_buses[c.emulator] for c in lab.channels])
        self._buses = sorted({*self._channel_buses, *(site.bus for site in network.meters.values())})
        self._table = "asymmetric_load" if lab.per_phase else "load"
        create = (
            pp.create_asymmetric_load if lab.per_phase else lambda net, bus: pp.create_load(net, bus, 0.0)
        )
        self._loads = [create(net, bus) for bus in self._buses]
        self._supply_pu = net.ext_grid.vm_pu.copy()
        self._can_recycle = False
        self._predictions: dict[bytes, Flow] = {}
        self._refuse_dead_buses()

    def predict(self, setpoint: Setpoint) -> Flow:
        """At the recorded supply voltage. Each setpoint is solved once."""
        key = (setpoint + 0).tobytes()
        if key not in self._predictions:
            self._predictions[key] = self.solve(setpoint)
        return self._predictions[key]

    def solve(self, setpoint: Setpoint, supply_factor: float = 1.0) -> Flow:
        at_bus = np.equal.outer(self._buses, self._channel_buses)
        return self._run(at_bus @ (setpoint[:, None] * self.lab.shares), supply_factor)

    def with_load_at(self, bus: int, kw: float) -> Flow:
        """With idle emulators, and a balanced load at the bus of one device."""
        kva = np.zeros((len(self._buses), len(self.lab.suffixes)), complex)
        kva[self._buses.index(bus)] = kw / kva.shape[1]
        return self._run(kva, 1.0)

    def _run(self, kva: NDArray[np.complex128], supply_factor: float) -> Flow:
        net = self._net
        for suffix, column in zip(self.lab.suffixes, kva.T, strict=True):
            net[self._table].loc[self._loads, f"p{suffix}_mw"] = column.real / 1e3
            net[self._table].loc[self._loads, f"q{suffix}_mvar"] = column.imag / 1e3
        net.ext_grid["vm_pu"] = self._supply_pu * supply_factor
        recycle, self._can_recycle = _ONLY_INJECTIONS_CHANGE if self._can_recycle else None, False
        try:
            with warnings.catch_warnings(action="ignore"):  # a diverging solve warns before it raises
                (pp.runpp_3ph if self.lab.per_phase else pp.runpp)(net, numba=False, recycle=recycle)
        except pp.LoadflowNotConverged:
            raise NoSolutionError from None
        flow = self._flow()
        if np.isnan(flow.bus_v_pu).all():
            raise NoSolutionError
        # runpp_3ph tests only |S|, so from the last solution it stops early at a setpoint of the same size.
        self._can_recycle = not self.lab.per_phase
        return flow

    def _flow(self) -> Flow:
        net, sites = self._net, self.network.meters.values()
        angle = np.radians(self._results("bus", "va{}_degree"))
        v_pu = np.asarray(self._results("bus", "vm{}_pu") * np.exp(1j * angle), complex)
        bus_kva = self._kva("bus", "")
        line_kva = {side: self._kva("line", f"_{side}") for side in ("from", "to")}
        rows = net.bus.index.get_indexer([site.bus for site in sites])
        meter_kva = [
            line_kva[site.side][net.line.index.get_loc(site.line)] if site.side else bus_kva[row]
            for site, row in zip(sites, rows, strict=True)
        ]
        starts = net.bus.index.get_indexer(net.line.from_bus)
        phases_per_column = 3 / len(self.lab.suffixes)
        start_kv = v_pu[starts] * net.bus.vn_kv.to_numpy()[starts, None] / math.sqrt(3)
        with np.errstate(invalid="ignore"):
            line_a = np.nan_to_num(np.conj(line_kva["from"] / phases_per_column / start_kv))
        loading = {t: self._result_table(t).loading_percent.copy() for t in ("line", "trafo") if len(net[t])}
        return Flow(v_pu[rows], np.array(meter_kva), v_pu, line_a, loading)

    def _kva(self, element: str, side: str) -> NDArray[np.complex128]:
        p_mw, q_mvar = (self._results(element, name) for name in (f"p{{}}{side}_mw", f"q{{}}{side}_mvar"))
        return np.asarray(1e3 * (p_mw + 1j * q_mvar), complex)

    def _results(self, element: str, column: str) -> NDArray[np.float64]:
        table = self._result_table(element)
        return np.column_stack([table[column.format(end)].to_numpy(float) for end in self.lab.suffixes])

    def _result_table(self, element: str) -> pd.DataFrame:
        return self._net[f"res_{element}_3ph" if self.lab.per_phase else f"res_{element}"]

    def _refuse_dead_buses(self) -> None:
        try:
            idle = self.predict(self.lab.zero())
        except Exception as error:  # pandapower raises many kinds for a net that it cannot solve
            raise ConfigError(
                f"net: pandapower cannot solve it even with idle emulators ({error!r}). "
                f"Make {'runpp_3ph' if self.lab.per_phase else 'runpp'} work on it first."
            ) from error
        buses = {name: site.bus for name, site in self.network.meters.items()} | self.network.emulator_buses
        for name, bus in buses.items():
            if not (np.abs(idle.bus_v_pu[self._net.bus.index.get_loc(bus)]) > 0).all():
                raise ConfigError(f"{self.lab.config.key_of(name)}.bus: no line connects it to the supply.")
