"""The model-based voltage controller, as a pandapower controller."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control.basic_controller import Controller

from pp_lineid.arrays import Array, sum_by
from pp_lineid.errors import OptionError, import_extra, listed
from pp_lineid.grid.from_net import build_grid, check_net
from pp_lineid.grid.model import Grid
from pp_lineid.online.curtailment import Curtailment, Limits

IMPEDANCE_COLUMNS = ("r_ohm_per_km", "x_ohm_per_km", "length_km", "parallel")
SETPOINT_TOLERANCE = 1e-4  # of the largest plant's available power


class VoltageController(Controller):
    """Keeps the voltages of a radial net within limits, with the least PV curtailment and losses.

    It takes each plant's `p_mw` as the available power and replaces it with a setpoint. In `run_timeseries`
    the available power is put back after each step. It needs the extra "control".

    Parameters
    ----------
    net : pandapowerNet
        The net that is controlled.
    model : pandapowerNet, optional
        The net whose line impedances the controller believes, read anew at every step. By default `net`.
    sgens : indices of `net.sgen`, optional
        The plants that may be curtailed. By default all.
    min_vm_pu, max_vm_pu : float
        The limits at every bus. Where they cannot be kept, they are broken as little as possible.
    min_power_factor : float
        Below 1, the controller also sets the plants' `q_mvar`, down to this factor.
    **kwargs
        For pandapower's `Controller`, such as `order` and `level`.
    """

    json_excludes: ClassVar[list[str]] = [*Controller.json_excludes, "_compiled"]
    _compiled: tuple[bytes, Curtailment] | None = None

    def __init__(
        self,
        net: pandapowerNet,
        *,
        model: pandapowerNet | None = None,
        sgens: Iterable[int] | None = None,
        min_vm_pu: float = 0.95,
        max_vm_pu: float = 1.05,
        min_power_factor: float = 1.0,
        **kwargs: Any,
    ) -> None:
        import_extra("cvxpy", "control")
        check_net(net)
        self.model = None if model is net else model
        self.sgens = _checked_plants(net, sgens)
        self.limits = _checked_limits(min_vm_pu, max_vm_pu, min_power_factor)
        self._offered: list[list[float]] = []  # by plant: p_mw and q_mvar before the controller acted
        self._written: list[list[float]] = []
        self._wanted: list[list[float]] = []
        self._problem_for(net)  # refuses a net that cannot be served before the net is changed
        super().__init__(net, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_compiled"}

    def is_converged(self, net: pandapowerNet) -> bool:
        present = self._setpoints(net)
        if self._written:  # whatever differs from our own setpoint is a new offer
            is_ours = np.isclose(present, self._written, rtol=0, atol=1e-14)  # to_json keeps 15 decimals
            self._offered = np.where(is_ours, self._offered, present).tolist()
        else:
            self._offered = present.tolist()
        self._written = present.tolist()
        wanted = self._plan(net, np.array(self._offered))
        self._wanted = wanted.tolist()
        return bool(np.abs(wanted - present).max() <= SETPOINT_TOLERANCE * np.abs(self._offered).max())

    def control_step(self, net: pandapowerNet) -> None:
        net.sgen.loc[self.sgens, ["p_mw", "q_mvar"]] = self._written = self._wanted

    def finalize_step(self, net: pandapowerNet, time: Any) -> None:
        if self._written:
            net.sgen.loc[self.sgens, ["p_mw", "q_mvar"]] = self._offered
            self._written = []

    def _setpoints(self, net: pandapowerNet) -> Array:
        return net.sgen.loc[self.sgens, ["p_mw", "q_mvar"]].to_numpy(float)

    def _plan(self, net: pandapowerNet, offered: Array) -> Array:
        """Loads and the supply voltage come from the last load flow, as a real controller measures them."""
        grid, plant_node, problem = self._problem_for(net)
        plants, fed_now = net.sgen.loc[self.sgens], net.res_sgen.loc[self.sgens].fillna(0.0)
        scaling = plants.scaling.to_numpy(float)
        is_active = plants.in_service.to_numpy(bool) & plants.bus.isin(grid.node_of_bus).to_numpy()
        is_active &= (scaling > 0) & (offered[:, 0] >= 0)
        sets_q = self.limits[2] < 1

        buses, nodes = net.res_bus.loc[list(grid.node_of_bus)], np.array(list(grid.node_of_bus.values()))
        drawn = sum_by(nodes, (buses.p_mw + 1j * buses.q_mvar).to_numpy(), grid.n_nodes)
        ours = (fed_now.p_mw + 1j * sets_q * fed_now.q_mvar).to_numpy() * is_active
        drawn += sum_by(plant_node, ours, grid.n_nodes)
        supply_vm_pu = net.res_bus.vm_pu[[grid.bus_of_node[node] for node in grid.supply_node]].to_numpy()
        available = offered[:, 0] * scaling * is_active / grid.base_mva
        fed = problem.plan(drawn / grid.base_mva, available, supply_vm_pu).fed

        wanted, per_scaling = offered.copy(), grid.base_mva / np.where(is_active, scaling, 1.0)
        is_curtailed = fed.real < available
        wanted[is_curtailed, 0] = (fed.real * per_scaling)[is_curtailed]
        if sets_q:
            wanted[is_active, 1] = (fed.imag * per_scaling)[is_active]
        return wanted

    def _problem_for(self, net: pandapowerNet) -> tuple[Grid, Array, Curtailment]:
        grid, _ = build_grid(net, line=self._believed_lines(net))
        plant_node = np.array([grid.node_of_bus.get(bus, 0) for bus in net.sgen.bus[self.sgens]])
        branches = grid.branches
        shape = (branches.ends, branches.z, branches.y, branches.turns, grid.supply_node, plant_node)
        key = b"".join(array.tobytes() for array in (*shape, np.array(self.limits)))
        if self._compiled is None or self._compiled[0] != key:
            self._compiled = key, Curtailment(grid, plant_node, Limits(*self.limits))
        return grid, plant_node, self._compiled[1]

    def _believed_lines(self, net: pandapowerNet) -> pd.DataFrame:
        if self.model is None:
            return net.line
        if not isinstance(self.model, pandapowerNet):
            raise OptionError(f"model must be a pandapower net, not {type(self.model).__name__}.")
        if len(missing := net.line.index.difference(self.model.line.index)):
            raise OptionError(f"The model has no line {listed(missing)}. Give a model with the lines of net.")
        return net.line.assign(**{column: self.model.line[column] for column in IMPEDANCE_COLUMNS})


def _checked_plants(net: pandapowerNet, sgens: Iterable[int] | None) -> list[int]:
    chosen = net.sgen.index if sgens is None else pd.Index([sgens] if np.isscalar(sgens) else list(sgens))
    if len(unknown := chosen.difference(net.sgen.index)):
        raise OptionError(f"sgens names {listed(unknown)}, which is not in net.sgen. Give its indices.")
    if not len(chosen):
        raise OptionError("The voltage controller has no plant to control. Add the PV plants to net.sgen.")
    return [int(index) for index in chosen.unique()]


def _checked_limits(low: float, high: float, power_factor: float) -> list[float]:
    if not (isinstance(low, Real) and isinstance(high, Real) and 0 <= low < high < 2):
        raise OptionError(
            f"min_vm_pu and max_vm_pu must be per unit and rising, like 0.95 and 1.05, "
            f"not {low!r} and {high!r}."
        )
    if not (isinstance(power_factor, Real) and 0 < power_factor <= 1):
        raise OptionError(f"min_power_factor must be above 0 and at most 1, not {power_factor!r}.")
    return [float(low), float(high), float(power_factor)]
