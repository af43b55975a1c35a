"""Forecasts a study by making it: the estimator itself runs on simulated readings of the recorded net."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_lineid.errors import OptionError
from pp_lineid.estimation import DEFAULT_PRIOR_STD, QUIET_SECONDS, estimate_line_params
from pp_lineid.grid.from_net import build_grid
from pp_lineid.planning.places import promising_buses
from pp_lineid.result import LineIdResult
from pp_lineid.results.views import SIGMAS_95
from pp_lineid.simulation import simulate_measurements

PERIODS_DAYS = (1, 3, 7, 14, 28, 91, 182)
MOST_SHORTER_PERIODS = 3
FEWEST_STEPS = 24


@dataclass(frozen=True)
class Plan:
    """Errors are half of the 95 % interval, in per cent of the record."""

    days: float
    target_percent: float
    metered_buses: list[int]
    lines: pd.DataFrame  # after `days`, and the error of R after each shorter period
    periods: pd.DataFrame  # by days
    meters: pd.DataFrame  # by bus, the best first


def plan_study(
    net: Any,
    days: float = 14,
    *,
    target_percent: float = 10.0,
    tries: int = 6,
    params: str | None = None,
    prior_std: float | None = DEFAULT_PRIOR_STD,
    accuracy_class: float = 0.5,
    progress: bool = True,
    **metering: Any,
) -> Plan:
    """`metering` holds arguments of `simulate_measurements`."""
    if not (isinstance(target_percent, Real) and target_percent > 0):
        raise OptionError(f"target_percent must be above zero, not {target_percent!r}.")
    if not (isinstance(tries, Integral) and tries >= 0):
        raise OptionError(f"tries must be a whole number of 0 or more, not {tries!r}.")
    metering |= {"days": days, "accuracy_class": accuracy_class}
    table = simulate_measurements(net, **metering)
    day = (table.time - table.time.iloc[0]) / pd.Timedelta(days=1)
    steps_a_day = table.time.nunique() / days
    shorter = [period for period in PERIODS_DAYS if FEWEST_STEPS / steps_a_day <= period < days]
    periods = [*shorter[-MOST_SHORTER_PERIODS:], days]
    counter = {"desc": "Planning", "unit": "fit", "delay": QUIET_SECONDS, "leave": False}
    with tqdm(total=len(periods) + tries, disable=not progress, **counter) as bar:

        def fit(readings: pd.DataFrame) -> LineIdResult:
            options: dict[str, Any] = {
                "params": params,
                "prior_std": prior_std,
                "accuracy_class": accuracy_class,
            }
            result = estimate_line_params(net, readings, write=False, progress=False, **options)
            bar.update()
            return result

        results = {period: fit(table[day < period]) for period in periods}
        is_at_bus = table.element_type == "bus"
        metered = sorted(set(table.element[is_at_bus].tolist()))
        grid = build_grid(net)[0]
        places = promising_buses(grid, results[days], metered, tries)
        with_one_more = {}
        if places:  # the meters err as before, so that only the new one makes the difference
            extra = simulate_measurements(net, **metering | {"buses": places})
            for bus in places:
                own = extra[(extra.element_type == "bus") & (extra.element == bus)]
                with_one_more[bus] = fit(pd.concat([table, own], ignore_index=True))

    is_loaded = results[days].lines.index.isin(grid.lines.index[grid.branches.line[grid.branches.line >= 0]])
    lines = _line_table(results, target_percent)
    meters = _figures(with_one_more, is_loaded, target_percent).rename_axis("bus")
    meters["has_customer"] = meters.index.isin([customer.bus for customer in grid.customers])
    by_period = _figures(results, is_loaded, target_percent).rename_axis("days")
    return Plan(days, target_percent, metered, lines, by_period, meters.sort_values("r_error_percent"))


def _error_percent(lines: pd.DataFrame, part: str) -> pd.Series:
    """NaN where the readings say nothing."""
    share = lines[f"{part}_std_ohm"] / lines[f"{part}_ohm"].abs()
    return (100 * SIGMAS_95 * share).where(lines.status.isin(("estimated", "weak")))


def _line_table(results: dict[float, LineIdResult], target_percent: float) -> pd.DataFrame:
    errors = pd.DataFrame({days: _error_percent(result.lines, "r") for days, result in results.items()})
    last = results[max(results)].lines
    stays_within = (errors <= target_percent).iloc[:, ::-1].cummin(axis=1).iloc[:, ::-1].astype(bool)
    table = last[["status", "section", "r_recorded_ohm"]].assign(
        **{
            f"{part}_error_percent": _error_percent(last, part)
            for part in ("r", "x", "r0")
            if f"{part}_ohm" in last
        },
        days_needed=stays_within.idxmax(axis=1).where(stays_within.any(axis=1)),
    )
    return table.join(errors.iloc[:, :-1].rename(columns="r_error_after_{:g}_days_percent".format))


def _figures(results: dict[Any, LineIdResult], is_loaded: Any, target_percent: float) -> pd.DataFrame:
    """`r_error_percent` is that of all lines together. An unseen one counts as wholly unknown at most.

    `path_error_percent` is that of R from the supply to the median meter.
    """
    rows = []
    for result in results.values():
        lines = result.lines[is_loaded]
        error, size_ohm = _error_percent(lines, "r"), lines.r_recorded_ohm.abs()
        is_unseen = error.isna()
        doubt = error.mask(is_unseen, 100 * SIGMAS_95 * lines.r_std_ohm / size_ohm)
        doubt = doubt.mask(lines.status == "fixed", 100 * SIGMAS_95 * DEFAULT_PRIOR_STD).clip(upper=100)
        total = float(np.nansum(doubt * size_ohm) / size_ohm.sum())
        paths = result.paths[result.paths.r_ohm > 0]
        of_paths = float((100 * SIGMAS_95 * paths.r_std_ohm / paths.r_ohm).median())
        rows.append((int((error <= target_percent).sum()), total, of_paths))
    return pd.DataFrame(rows, list(results), ["within_target", "r_error_percent", "path_error_percent"])
