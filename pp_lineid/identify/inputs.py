"""From a net and its measurements to arrays, for the functions of this package."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_lineid.errors import OptionError
from pp_lineid.files.measurements import read_measurements
from pp_lineid.findings import Finding
from pp_lineid.grid.from_net import build_grid, check_net
from pp_lineid.methods.base import Task
from pp_lineid.readings.from_table import readings_from_table
from pp_lineid.readings.screening import screen


def balanced_task(
    net: pandapowerNet, measurements: Any, accuracy_class: float, caller: str
) -> tuple[Task, list[Finding]]:
    check_net(net)
    if not (isinstance(accuracy_class, Real) and 0 < accuracy_class < np.inf):
        raise OptionError(f"accuracy_class is {accuracy_class!r}. Give a positive per cent, such as 0.5.")
    readings, findings = readings_from_table(read_measurements(measurements, net), net, accuracy_class)
    if readings.conductors > 1:
        raise OptionError(f"{caller} takes balanced readings. For per-phase ones use estimate_line_params.")
    grid, _ = build_grid(net)
    readings, screened = screen(readings, grid)
    return Task(grid, readings, "rx", np.full(len(grid.lines), np.inf), accuracy_class), findings + screened


def findings_table(findings: list[Finding]) -> pd.DataFrame:
    table = pd.DataFrame(findings, columns=Finding._fields).astype({"element": "Int64"})
    return table[["kind", "element_type", "element", "message"]]
