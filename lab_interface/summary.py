"""A run's result as text for the terminal."""

from typing import Any

import pandapower as pp
import pandas as pd

from lab_interface.network import label

_Z_95 = 1.96


def summarise(result: Any, net: pp.pandapowerNet, true_net: pp.pandapowerNet | None) -> str:
    """`true_net` is the simulated bench's, if the run was simulated."""
    lines = []
    for index, line in result.lines.iterrows():
        for name in "rx":
            value, margin = line[f"{name}_ohm"], _Z_95 * line[f"{name}_std_ohm"]
            row = {
                "line": label(net.line, index),
                "mOhm": name.upper(),
                "datasheet": f"{1e3 * line[f'{name}_recorded_ohm']:.1f}",
                "estimate": f"{1e3 * value:.1f}",
                "95 % interval": f"{1e3 * (value - margin):.1f} to {1e3 * (value + margin):.1f}",
                "status": line["status"],
            }
            if true_net is not None:
                truth = true_net.line.loc[index]
                true_ohm = truth[f"{name}_ohm_per_km"] * truth.length_km / truth.parallel
                row |= {"simulated truth": f"{1e3 * true_ohm:.1f}", "off by": f"{value / true_ohm - 1:+.1%}"}
            lines.append(row)
    meters = [
        {
            "bus": label(net.bus, row.bus) + (f" {row.phase}" if isinstance(row.phase, str) else ""),
            "datasheet": f"{row.before_pu:.5f}",
            "estimate": f"{row.after_pu:.5f}",
            "error reduction": f"{row.reduction_percent:.0f} %",
        }
        for row in result.validation.itertuples()
    ]
    parts = [_text(lines)]
    if meters:
        parts.append(f"Voltage error in pu, on setpoints kept out of the fit:\n{_text(meters)}")
    return "\n\n".join([*parts, *result.findings["message"], result.verdict])


def _text(rows: list[dict[str, str]]) -> str:
    table = pd.DataFrame(rows)
    return table.to_string(index=False, col_space={name: len(name) + 2 for name in table})
