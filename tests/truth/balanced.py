"""Exact balanced readings: from runpp for any net, and from its Ybus for long series and large nets."""

import copy

import numpy as np
import pandapower as pp
from scipy.sparse.linalg import splu

from tests.truth.nets import customer_buses
from tests.truth.readings import SIDES, channels, rms_difference, smart_meters, standard_table

RESULT_COLUMNS = {"v": "vm{}_pu", "va": "va{}_degree", "p": "p{}_mw", "q": "q{}_mvar", "i": "i{}_ka"}
RECYCLE = {"bus_pq": True, "gen": True, "trafo": False}
BEYOND_FAST_FLOW = ("gen", "shunt", "ward", "xward", "storage", "motor", "asymmetric_load", "asymmetric_sgen")


def simulate(net, profiles, meters=None):
    """The standard table from one runpp per step. `meters` defaults to `smart_meters(net)`."""
    meters = meters or smart_meters(net)
    cells = [(f"res_{meter.element_type}", meter.element, result_column(meter)) for meter in meters]
    values = [
        [solved[table].at[element, column] for table, element, column in cells]
        for solved in solved_steps(net, profiles)
    ]
    return standard_table(profiles.time, meters, values)


def solved_steps(net, profiles, tolerance_mva=1e-10):
    """Yield one copy of the net again and again, solved for each step by a recycled runpp."""
    net = copy.deepcopy(net)
    for step in range(len(profiles)):
        profiles.write_step(net, step)
        pp.runpp(net, numba=False, tolerance_mva=tolerance_mva, recycle=RECYCLE if step else None)
        yield net


def simulate_fast(net, profiles, meters=None):
    """The same table as `simulate`, all steps at once. For nets of constant-power loads and sgens only."""
    meters = meters or smart_meters(net)
    flow = _FixedPointFlow(net, profiles)
    return standard_table(profiles.time, meters, np.column_stack([flow.read(meter) for meter in meters]))


def voltage_error_pu(net, true_net, profiles, simulator=simulate_fast):
    """Root-mean-square error of the voltages that `net` predicts at the customers."""
    meters = channels("v", "bus", customer_buses(true_net))
    return rms_difference(simulator(net, profiles, meters), simulator(true_net, profiles, meters))


def result_column(meter):
    return RESULT_COLUMNS[meter.measurement_type].format(f"_{meter.side}" if meter.side else "")


class _FixedPointFlow:
    """Arrays are by Ybus row and step, in per unit."""

    def __init__(self, net, profiles):
        voltage_dependent = net.load.filter(like="const_").to_numpy().any()
        if voltage_dependent or any(len(net[table]) for table in BEYOND_FAST_FLOW):
            raise ValueError("the fast load flow knows constant-power loads and sgens only; use simulate")
        self.net, self.profiles = next(solved_steps(net, profiles, tolerance_mva=1e-8)), profiles
        self.model = self.net._ppc["internal"]
        self.row_of_bus = self.net._pd2ppc_lookups["bus"]
        self.element_mva = {
            table: power * (net[table].scaling * net[table].in_service).to_numpy()
            for table, power in profiles.power_mva.items()
        }
        self.drawn_mva = np.zeros((len(net.bus), len(profiles)), complex)
        for table, power in self.element_mva.items():
            sign = 1 if table == "load" else -1
            np.add.at(self.drawn_mva, net.bus.index.get_indexer(net[table].bus), sign * power.T)
        self.v = self._solve()

    def _solve(self):
        y, free = self.model["Ybus"].tocsr(), self.model["pq"]
        rows, slack = self.row_of_bus[self.net.bus.index], self.row_of_bus[self.net.ext_grid.bus]
        v, drawn = np.zeros((2, y.shape[0], len(self.profiles)), complex)
        np.add.at(drawn, rows[rows < len(v)], self.drawn_mva[rows < len(v)] / self.net.sn_mva)
        v[slack] = (self.profiles.supply_pu * np.exp(1j * np.radians(self.net.ext_grid.va_degree.values))).T
        solve = splu(y[free][:, free].tocsc()).solve
        v[free] = no_load = solve(-(y[free] @ v))
        for _ in range(200):
            previous = v[free]
            v[free] = no_load - solve(np.conj(drawn[free] / previous))
            if np.abs(v[free] - previous).max() < 1e-12:
                return v
        raise RuntimeError("the fast load flow did not converge")

    def read(self, meter):
        if meter.element_type in SIDES:
            return self._read_branch(meter)
        if meter.element_type != "bus":
            position = self.net[meter.element_type].index.get_loc(meter.element)
            s_mva = self.element_mva[meter.element_type][:, position]
            return {"p": s_mva.real, "q": s_mva.imag}[meter.measurement_type]
        row = self.row_of_bus[meter.element]
        if meter.measurement_type in ("v", "va"):
            return np.abs(self.v[row]) if meter.measurement_type == "v" else np.angle(self.v[row], deg=True)
        s_mva = self.drawn_mva[self.net.bus.index.get_loc(meter.element)]
        if meter.element in self.net.ext_grid.bus.values:
            s_mva = -self.v[row] * np.conj(self.model["Ybus"][[row]] @ self.v)[0] * self.net.sn_mva
        return {"p": s_mva.real, "q": s_mva.imag}[meter.measurement_type]

    def _read_branch(self, meter):
        table, end = self.net[meter.element_type], SIDES[meter.element_type].index(meter.side)
        first, _ = self.net._pd2ppc_lookups["branch"][meter.element_type]
        position = first + table.index.get_loc(meter.element)
        if not self.model["branch_is"][position]:
            return np.zeros(len(self.profiles))
        branch = self.model["branch_is"][:position].sum()
        current = (self.model[("Yf", "Yt")[end]][[branch]] @ self.v)[0] * self.net.sn_mva
        s_mva = self.v[int(self.model["branch"][branch, end].real)] * np.conj(current)
        vn_kv = self.net.bus.vn_kv[table.at[meter.element, f"{meter.side}_bus"]]
        i_ka = np.abs(current) / (np.sqrt(3) * vn_kv)
        return {"p": s_mva.real, "q": s_mva.imag, "i": i_ka}[meter.measurement_type]
