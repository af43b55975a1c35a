"""Reads what a crew can set in a net: its switches, and its transformers' taps."""

from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.grid.model import Ratio, Switch
from pp_lineid.grid.three_phase import numbers


def read_switches(net: Any) -> tuple[Switch, ...]:
    """Those of lines and between buses, and then the lines that are out of service."""
    line, switch, found = net.line, net.switch, []
    ends = dict(zip(line.index.tolist(), line[["from_bus", "to_bus"]].to_numpy().tolist(), strict=True))
    columns = [switch[name].tolist() for name in ("et", "bus", "element", "closed")]
    has_impedance = numbers(switch, "z_ohm", 0.0) > 0
    for index, kind, bus, element, closed, is_branch in zip(
        switch.index, *columns, has_impedance, strict=True
    ):
        if kind == "l" and bus in ends.get(element, ()):
            found.append(Switch("switch", int(index), bus, sum(ends[element]) - bus, element, bool(closed)))
        elif kind == "b" and not is_branch:
            found.append(Switch("switch", int(index), bus, element, -1, bool(closed)))
    for index in line.index[~line.in_service.to_numpy(bool)].tolist():
        found.append(Switch("line", index, ends[index][0], ends[index][1], index, False))
    return tuple(found)


def read_ratios(trafo: pd.DataFrame) -> dict[int, Ratio]:
    position, neutral, low, high = (
        numbers(trafo, f"tap_{name}") for name in ("pos", "neutral", "min", "max")
    )
    step = numbers(trafo, "tap_step_percent", 0.0) / 100
    no_text = [""] * len(trafo)
    kinds, sides = list(trafo.get("tap_changer_type", no_text)), list(trafo.get("tap_side", no_text))
    # Only a plain ratio changer has positions whose effect needs no load flow.
    is_plain = np.isfinite(position + neutral + low + high) & (step != 0)
    is_plain &= (numbers(trafo, "tap_step_degree", 0.0) == 0) & (
        numbers(trafo, "tap_dependency_table", 0.0) == 0
    )
    ratios = {}
    for row, (index, vn_lv_kv) in enumerate(
        zip(trafo.index.tolist(), numbers(trafo, "vn_lv_kv"), strict=True)
    ):
        gains = {}
        if is_plain[row] and str(kinds[row]) == "Ratio" and str(sides[row]) in ("hv", "lv"):
            taps = np.arange(np.ceil(low[row]), high[row] + 0.5).astype(int)
            turns = (1 + (taps - neutral[row]) * step[row]) / (1 + (position[row] - neutral[row]) * step[row])
            gains = dict(
                zip(taps.tolist(), (turns if sides[row] == "lv" else 1 / turns).tolist(), strict=True)
            )
        ratios[index] = Ratio(float(vn_lv_kv), float(position[row]), gains)
    return ratios
