"""A planner's two load cases, solved by pandapower: all load with no generation, and the reverse."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from pp_lineid.arrays import PHASES
from pp_lineid.grid.from_net import SOLVER_OPTIONS
from pp_lineid.grid.three_phase import ZERO_SEQUENCE_DEFAULTS, numbers, zero_sequence_per_km
from pp_lineid.results.impact.copies import contents, net_from

LOADS, GENERATORS = ("load", "asymmetric_load", "motor"), ("sgen", "asymmetric_sgen")
RATED_BRANCHES = ("line", "trafo")


class Flow(NamedTuple):
    v_pu: pd.DataFrame  # by bus and phase; NaN where there is no solution
    loading: dict[str, pd.Series]  # by table and element, as a share of the rating
    note: str = ""


def heavy_load(net: Any) -> Flow:
    return _solve(net, GENERATORS, "all loads at their power in the net")


def full_generation(net: Any) -> Flow:
    return _solve(net, LOADS, "all generators at their power in the net")


def _solve(net: Any, switched_off: tuple[str, ...], case: str) -> Flow:
    in_service = {name: net[name].in_service.copy() for name in switched_off}
    for name in switched_off:
        net[name]["in_service"] = False
    net.user_pf_options = {key: v for key, v in net.user_pf_options.items() if key not in SOLVER_OPTIONS}
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return _flow(net, case)
    finally:
        for name, column in in_service.items():
            net[name]["in_service"] = column


def _flow(net: Any, case: str) -> Flow:
    note = ""
    if net.asymmetric_load.in_service.any() or net.asymmetric_sgen.in_service.any():
        if flow := _by_phase(net_from(contents(net))):
            return flow
        note = f"runpp_3ph cannot solve the net with {case}, so those voltages are balanced ones."
    try:
        pp.runpp(net, numba=False, max_iteration=30)
    except pp.LoadflowNotConverged:
        note = f"There is no load flow with {case}, so those values are missing. Lower their `scaling`."
        return Flow(pd.DataFrame(np.nan, net.bus.index, list(PHASES)), {}, note)
    loading = {name: net[f"res_{name}"].loading_percent / 100 for name in RATED_BRANCHES}
    return Flow(pd.DataFrame(dict.fromkeys(PHASES, net.res_bus.vm_pu), copy=True), loading, note)


def _by_phase(net: Any) -> Flow | None:
    _fill_zero_sequence(net)
    try:
        pp.runpp_3ph(net, numba=False)
    except Exception:  # it lacks several elements and vector groups, and fails on each in its own way
        return None
    v_pu = pd.DataFrame({phase: net.res_bus_3ph[f"vm_{phase}_pu"] for phase in PHASES})
    loading = {
        name: net[f"res_{name}_3ph"].loading_percent / 100 for name in RATED_BRANCHES if len(net[name])
    }
    return Flow(v_pu, loading) if v_pu.notna().any(axis=None) else None


def _fill_zero_sequence(net: Any) -> None:
    """With the defaults that the estimate used."""
    for column in ZERO_SEQUENCE_DEFAULTS:
        net.line[column] = zero_sequence_per_km(net.line, column)[0]
    for column, default in {"s_sc_max_mva": 1e6, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}.items():
        net.ext_grid[column] = numbers(net.ext_grid, column, default)
    trafo = net.trafo
    trafo["vector_group"] = vector_groups(trafo)
    # runpp_3ph's zigzag model needs a magnetising branch. Without the data, it is a Dyn like any other.
    trafo.loc[np.isnan(numbers(trafo, "vk0_percent")), "vector_group"] = "Dyn"
    defaults: dict[str, Any] = {
        "vk0_percent": numbers(trafo, "vk_percent"),
        "vkr0_percent": numbers(trafo, "vkr_percent"),
        "mag0_percent": 1e8,
        "mag0_rx": 0.0,
        "si0_hv_partial": 0.9,
    }
    for column, default in defaults.items():
        trafo[column] = numbers(trafo, column, default)


def vector_groups(trafo: pd.DataFrame) -> list[str]:
    """Without the clock number, and Dyn where there is none."""
    groups = trafo.get("vector_group", [None] * len(trafo))
    return [(group.rstrip("0123456789") if isinstance(group, str) else "") or "Dyn" for group in groups]
