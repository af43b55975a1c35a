"""Readings that a net's meters would give: to try the estimator, and to plan a study."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.errors import NetError, OptionError
from pp_lineid.grid.from_net import UNSUPPORTED_TABLES, build_grid, check_net
from pp_lineid.grid.record import with_stored_matrices
from pp_lineid.readings.model import MOST_READINGS
from pp_lineid.simulation import flow
from pp_lineid.simulation.meters import Metering, Sites, report
from pp_lineid.simulation.profiles import State, draw_states, read_legs


def simulate_measurements(
    net: Any,
    days: float = 14,
    seed: int = 0,
    *,
    by_phase: bool | None = None,
    metered_share: float = 1.0,
    buses: Iterable[int] | None = None,
    interval: str | pd.Timedelta = "15min",
    accuracy_class: float = 0.5,
    voltages: str = "mean",
    powers: str = "phase",
    reactive: bool = True,
    voltage_step_v: float = 0.0,
    substation: bool = True,
    start: str | pd.Timestamp = "2025-05-05",
) -> pd.DataFrame:
    """Simulate what smart meters would read on the net, taking its impedances as the truth.

    Loads behave like households and static generators like PV, each with the net's power as its peak. A load
    without a power is a home of 3 kW. Each metered customer's bus reports its voltage, P and Q. Controllers
    are not run. A net with generators, FACTS or voltage-dependent loads takes one `runpp` for each step.

    Parameters
    ----------
    net : pandapowerNet
        Any net that `runpp` solves. It is not changed.
    days : float
        The length of the period.
    seed : int
        Chooses the loads, the metered customers and the meters' errors.
    by_phase : bool, optional
        Readings for each phase, or balanced ones. By default by phase if the net has asymmetric elements.
    metered_share : float
        The share of the customers' buses that have a meter. The others still draw power.
    buses : indices of `net.bus`, optional
        The buses that have a meter, in place of a share. One without a customer reports only its voltage.
    interval : str or Timedelta
        From one reading to the next. A stamp starts its interval.
    accuracy_class : float
        The meters' error in per cent, as three standard deviations. 91 % of its variance is a fixed gain of
        each meter, and the rest is noise. 0 gives exact readings.
    voltages : {"mean", "sample"}
        The interval's mean, or the value at the stamp. Powers are always means.
    powers : {"phase", "total"}
        By phase, whether a three-phase customer's meter reports each phase's power or only their sum.
    reactive : bool
        Whether the customers' meters report Q.
    voltage_step_v : float
        Voltages are rounded to this step, in volts to neutral.
    substation : bool
        Also meter the voltage and the power at each transformer's low side, or else at the supply.
    start : str or Timestamp
        The first stamp, in UTC unless it names a zone.

    Returns
    -------
    DataFrame
        The standard table, as `estimate_line_params` takes it.

    Raises
    ------
    LineIdError
        If an argument cannot be used, or the net has no customer or no load flow.
    """
    check_net(net)
    metering = Metering(metered_share, accuracy_class, voltages, powers, reactive, voltage_step_v, substation)
    if not (isinstance(seed, Integral) and seed >= 0):
        raise OptionError(f"seed must be a whole number of 0 or more, not {seed!r}.")
    if by_phase is None:
        by_phase = bool(net.asymmetric_load.in_service.any() or net.asymmetric_sgen.in_service.any())
    conductors = 3 if by_phase else 1
    if not by_phase and any(name in net and net[name].in_service.any() for name in UNSUPPORTED_TABLES):
        grid, live_buses = None, flow.energised_buses(net)
    else:
        grid = with_stored_matrices(build_grid(net, conductors)[0], net.line)
        live_buses = list(grid.node_of_bus)
    sites, legs = (
        Sites(net, live_buses, metered_share, buses, int(seed)),
        read_legs(net, live_buses, conductors),
    )
    if not sites.customers:
        raise NetError("The net has no load or generator behind a line, so no current flows. Add its loads.")
    stamps, step_s = _stamps(start, days, interval, 3 * conductors * len(sites.customers))

    def solve(state: State) -> flow.Flow:
        if grid is not None and by_phase:
            if flow.has_only_given_powers(net):
                return flow.solve_or_retreat(flow.Sweep(grid, legs, sites.places), state, legs)
            return flow.solve_or_retreat(flow.SweepAfterRunpp(net, grid, legs, sites.places), state, legs)
        if grid is not None and flow.has_only_given_powers(net):
            solution = flow.Sweep(grid, legs, sites.places)(state)
            if (solution.vm_pu > 0.6).all():  # lower, it may be the collapsed solution
                return solution
        return flow.solve_or_retreat(flow.Runpp(net, legs, sites.places), state, legs)

    mean_state, instant_state = draw_states(legs, stamps, step_s, int(seed))
    means = solve(mean_state)
    vm_pu = (means if voltages == "mean" else solve(instant_state)).vm_pu
    channels, values = report(net, sites, legs, means, vm_pu, metering, int(seed))

    labels = pd.DataFrame(channels).drop(columns="device").rename(columns={"kind": "measurement_type"})
    labels = labels.where(labels != "", None).dropna(axis="columns", how="all")
    if voltages == "sample":
        is_voltage = labels.measurement_type == "v"
        labels["window_s"], labels["stamp"] = np.where(is_voltage, 0.0, step_s), "start"
    columns = {name: np.tile(column.to_numpy(), len(stamps)) for name, column in labels.items()}
    return pd.DataFrame({"time": stamps.repeat(len(labels)), **columns, "value": values.ravel()})


def _stamps(start: Any, days: Any, interval: Any, n_channels: int) -> tuple[pd.DatetimeIndex, float]:
    try:
        step = pd.Timedelta(interval)
    except (TypeError, ValueError):
        step = pd.Timedelta(0)
    if not step >= pd.Timedelta(seconds=1):
        raise OptionError(
            f"interval must be a second or more, with its unit, as in '15min', not {interval!r}."
        )
    step_s = step.total_seconds()
    if not (isinstance(days, Real) and 1 <= (n_steps := float(days) * 86400 / step_s + 1e-9) < np.inf):
        raise OptionError(f"days must be a number that covers at least one interval, not {days!r}.")
    if n_steps * n_channels > MOST_READINGS:
        raise OptionError(
            f"That would be about {n_steps * n_channels:,.0f} readings, and {MOST_READINGS:,} is the limit. "
            "Choose fewer days or a longer interval."
        )
    try:
        stamps = pd.date_range(pd.Timestamp(start), periods=int(n_steps), freq=step)
    except (TypeError, ValueError):
        raise OptionError(f"start must be a date, as in '2025-05-05', not {start!r}.") from None
    return stamps if stamps.tz else stamps.tz_localize("UTC"), step_s
