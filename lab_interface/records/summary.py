"""A run's result as text for the terminal."""

from collections.abc import Iterator

import pandapower as pp
import pandas as pd

from lab_interface.setup.network import label
from pp_lineid import LineIdResult

_Z_95 = 1.96


def summarise(result: LineIdResult, net: pp.pandapowerNet, true_net: pp.pandapowerNet | None) -> str:
    """`true_net` is the simulated bench's, if the run was simulated."""
    lines = []
    for index in result.lines.index:
        for name, ohm, interval in _estimates(result, index):
            row = {
                "line": label(net.line, index),
                "mOhm": name.upper(),
                "datasheet": f"{1e3 * _ohm(net, index, name):.1f}",
                "estimate": f"{1e3 * ohm:.1f}",
                "95 % interval": interval,
                "status": result.lines.status[index],
            }
            if true_net is not None:
                true_ohm = _ohm(true_net, index, name)
                row |= {"simulated truth": f"{1e3 * true_ohm:.1f}", "off by": f"{ohm / true_ohm - 1:+.1%}"}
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
        parts.append(f"Voltage error in pu:\n{_text(meters)}")
    findings = result.findings[result.findings.kind != "not_written"]  # the verdict says it
    return "\n\n".join([*parts, *findings["message"], result.verdict])


def _estimates(result: LineIdResult, index: int) -> Iterator[tuple[str, float, str]]:
    line = result.lines.loc[index]
    for name in "rx":
        ohm, margin = line[f"{name}_ohm"], _Z_95 * line[f"{name}_std_ohm"]
        yield name, ohm, f"{1e3 * (ohm - margin):.1f} to {1e3 * (ohm + margin):.1f}"
    if result.params == "sequence":
        zero_sequence_ohm = result.z_matrix(index).sum() / 3
        yield "r0", zero_sequence_ohm.real, ""
        yield "x0", zero_sequence_ohm.imag, ""


def _ohm(net: pp.pandapowerNet, index: int, name: str) -> float:
    line = net.line.loc[index]
    return line[f"{name}_ohm_per_km"] * line.length_km / line.parallel


def _text(rows: list[dict[str, str]]) -> str:
    table = pd.DataFrame(rows)
    return table.to_string(index=False, col_space={name: max(10, len(name) + 2) for name in table})
