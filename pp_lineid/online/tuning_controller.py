"""Runs an `OnlineTuner` inside pandapower's `run_timeseries`."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, ClassVar, TypeAlias

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control.basic_controller import Controller

from pp_lineid.errors import MeasurementError, OptionError
from pp_lineid.online.tuner import OnlineTuner
from pp_lineid.result import LineIdResult

RESULT_COLUMNS = {"vm_pu": "v", "p_mw": "p", "q_mvar": "q"}
Source: TypeAlias = pd.DataFrame | Callable[[pandapowerNet, Any], pd.DataFrame] | None


class TuningController(Controller):
    """Gathers readings at each step of a time series, and gives them to the tuner when a period is full.

    Parameters
    ----------
    net : pandapowerNet
        The net that `run_timeseries` solves.
    tuner : OnlineTuner
    period_steps : int
        Steps to a period. Those left over at the end wait for the next run.
    measurements : DataFrame or function, optional
        By default `net` plays the real grid, and |V|, P and Q of every bus are read from its results; the
        tuner then has a net of its own. A standard table is replayed: step n gets the rows of time n, or of
        the n-th timestamp. A function `(net, time_step)` returns the rows of one step.
    **kwargs
        For pandapower's `Controller`.

    Attributes
    ----------
    result : LineIdResult or None
        Of the last period.
    findings : DataFrame
        Of all periods, with the `time_step` at which each ended.
    """

    json_excludes: ClassVar[list[str]] = [*Controller.json_excludes, "tuner", "result", "_source", "_rows"]
    tuner: OnlineTuner | None = None
    result: LineIdResult | None = None

    def __init__(
        self,
        net: pandapowerNet,
        tuner: OnlineTuner,
        *,
        period_steps: int = 24,
        measurements: Source = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(tuner, OnlineTuner):
            raise OptionError(f"tuner must be an OnlineTuner, not {type(tuner).__name__}.")
        if not (isinstance(period_steps, int | Integral) and period_steps > 0):
            raise OptionError(f"period_steps must be a whole number above zero, not {period_steps!r}.")
        if measurements is None and tuner.net is net:
            raise OptionError(
                "The tuner would learn from its own net's results. Give it a copy of the net as its model, "
                "or give the controller measurements."
            )
        is_table = isinstance(measurements, pd.DataFrame) and "time" in measurements
        if not (measurements is None or is_table or callable(measurements)):
            raise OptionError(
                "measurements must be the standard table or a function. Read files with read_measurements."
            )
        self.tuner, self.period_steps = tuner, int(period_steps)
        self.findings = pd.DataFrame(columns=["time_step", "kind", "element_type", "element", "message"])
        self._source = _by_step(measurements) if is_table else measurements or _bus_results
        self._rows: list[pd.DataFrame] = []
        super().__init__(net, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    def is_converged(self, net: pandapowerNet) -> bool:
        return True

    def finalize_step(self, net: pandapowerNet, time: Any) -> None:
        if self.tuner is None:
            raise OptionError(
                "A saved net does not hold its tuner. Drop this TuningController, and add a new one with "
                "OnlineTuner.load."
            )
        if isinstance(self._source, dict):
            if time not in self._source:
                raise MeasurementError(f"The measurements have no step {time!r}. Run fewer steps.")
            self._rows.append(self._source[time])
        elif net.converged:
            self._rows.append(self._source(net, time).assign(time=time))
        if len(self._rows) == self.period_steps:
            rows, self._rows = pd.concat(self._rows, ignore_index=True), []
            self.result = self.tuner.update(rows)
            found = self.result.findings.assign(time_step=time)[self.findings.columns]
            self.findings = (
                pd.concat([self.findings, found], ignore_index=True) if len(self.findings) else found
            )


def _by_step(table: pd.DataFrame) -> dict[Any, pd.DataFrame]:
    by_time = dict(iter(table.groupby("time", sort=True)))
    return (
        by_time if pd.api.types.is_numeric_dtype(table.time) else by_time | dict(enumerate(by_time.values()))
    )


def _bus_results(net: pandapowerNet, time: Any) -> pd.DataFrame:
    results = net.res_bus.dropna(subset="vm_pu")[list(RESULT_COLUMNS)].rename(columns=RESULT_COLUMNS)
    rows = results.rename_axis("element").reset_index().melt("element", var_name="measurement_type")
    return rows.assign(element_type="bus")
