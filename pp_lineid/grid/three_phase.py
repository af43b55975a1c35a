"""Adds the zero and negative sequences to a balanced grid, which gives three conductors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from pp_lineid.arrays import Array, from_sequences
from pp_lineid.errors import listed
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Grid

# For lines without zero-sequence data: a four-core cable whose neutral is as thick as its phases.
ZERO_SEQUENCE_DEFAULTS = {
    "r0_ohm_per_km": ("r_ohm_per_km", 4.0),
    "x0_ohm_per_km": ("x_ohm_per_km", 4.0),
    "c0_nf_per_km": ("c_nf_per_km", 1.0),
}
# Before 3.4, pandapower took mag0_percent as a plain ratio.
MAG0_UNIT = 1.0 if pandapower.__version__.startswith("3.3.") else 0.01


def numbers(table: pd.DataFrame, column: str, default: Array | float = np.nan) -> Array:
    """A column as floats, with `default` where it or a value is missing."""
    if column not in table:
        return np.full(len(table), default, float)
    values = table[column].to_numpy()
    if values.dtype.kind not in "fiu":
        values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values).astype(float, copy=False)


def zero_sequence_per_km(line: pd.DataFrame, column: str) -> tuple[Array, Array]:
    """The column's values with defaults filled in, and where those are."""
    source, factor = ZERO_SEQUENCE_DEFAULTS[column]
    values = numbers(line, column)
    missing = np.isnan(values) if column.startswith("c") else ~(values > 0)
    return np.where(missing, factor * numbers(line, source), values), missing


def line_zero_sequence_ohm(line: pd.DataFrame) -> Array:
    (r0, _), (x0, _) = (zero_sequence_per_km(line, f"{part}0_ohm_per_km") for part in "rx")
    return (r0 + 1j * x0) * numbers(line, "length_km") / np.fmax(numbers(line, "parallel"), 1)


def with_three_conductors(grid: Grid, net: Any) -> tuple[Grid, list[Finding]]:
    branches, lines = grid.branches, grid.lines
    z1, y1, turns1 = branches.z[:, 0, 0], branches.y[..., 0, 0], branches.turns[:, 0, 0]
    z0, y0, turns0, z0_doubt = z1.copy(), y1.copy(), turns1.copy(), np.zeros_like(z1)

    is_line = branches.line >= 0
    line = branches.line[is_line]
    line_z0_ohm = line_zero_sequence_ohm(net.line)
    z0[is_line] = (line_z0_ohm / lines.ohm_per_pu)[line]
    farad = 1e-9 * zero_sequence_per_km(net.line, "c0_nf_per_km")[0] * numbers(net.line, "length_km")
    line_y0 = 1j * np.pi * net.f_hz * farad * numbers(net.line, "parallel") * lines.ohm_per_pu
    y0[is_line] = line_y0[line, None]

    y0[branches.is_transformer] = turns0[branches.is_transformer] = 0
    is_trafo = branches.element_type == "trafo"
    if is_trafo.any():
        trafo = net.trafo.loc[branches.element[is_trafo]]
        ohm_per_pu = grid.node_kv[branches.ends[is_trafo]] ** 2 / grid.base_mva
        z0[is_trafo], z0_doubt[is_trafo], passes = _trafo_zero_sequence(trafo, z1[is_trafo], ohm_per_pu)
        turns0[is_trafo] = passes * np.abs(turns1[is_trafo])

    three = replace(
        grid,
        conductors=3,
        base_mva=grid.base_mva / 3,
        branches=replace(
            branches,
            z=from_sequences(z0, z1),
            y=from_sequences(y0.ravel(), y1.ravel()).reshape(-1, 2, 3, 3),
            turns=np.where(is_line[:, None, None], np.eye(3), from_sequences(turns0, turns1, turns1.conj())),
            z_doubt=from_sequences(z0_doubt, np.zeros_like(z1)),
        ),
        lines=replace(
            lines,
            z_ohm=from_sequences(line_z0_ohm, lines.z_ohm[:, 0, 0]),
            y=from_sequences(line_y0, lines.y[:, 0, 0]),
        ),
        supply_z=_source_impedance(grid, net),
    )
    return three, _default_findings(net)


def _trafo_zero_sequence(trafo: pd.DataFrame, z1: Array, ohm_per_pu: Array) -> tuple[Array, Array, Array]:
    """The nameplate's impedance; how pandapower's T model differs; whether zero sequence passes through.

    `ohm_per_pu` is by transformer and side.
    """

    def percent(vk: Array, vkr: Array) -> Array:
        return vkr + 1j * np.sqrt(np.maximum(vk**2 - vkr**2, 0))

    vk, vkr = numbers(trafo, "vk_percent"), numbers(trafo, "vkr_percent")
    vk0, vkr0 = numbers(trafo, "vk0_percent", 0.0), numbers(trafo, "vkr0_percent", 0.0)
    z0 = z1 * percent(np.where(vk0 > 0, vk0, vk), np.where(vkr0 > 0, vkr0, vkr)) / percent(vk, vkr)
    passes = np.array(
        [str(group).lower().startswith("ynyn") for group in trafo.get("vector_group", [""] * len(z1))]
    )
    # The star point's earthing carries the current of all three phases, yet runpp_3ph counts it only once.
    # The other two thirds are part of the doubt.
    earthing_ohm = numbers(trafo, "rn_ohm", 0.0) + 1j * numbers(trafo, "xn_ohm", 0.0)
    earthing = earthing_ohm / np.where(passes, *ohm_per_pu.T)
    z0 += earthing
    mag0_rx, hv_share = numbers(trafo, "mag0_rx", 0.0), numbers(trafo, "si0_hv_partial", 0.9)
    z_mag = (
        np.abs(z0) * numbers(trafo, "mag0_percent", 1e12) * MAG0_UNIT * (mag0_rx + 1j) / np.hypot(mag0_rx, 1)
    )
    doubt = -((hv_share * z0) ** 2) / (hv_share * z0 + z_mag + 1e-30)
    return z0, np.where(passes | (np.abs(doubt) < 1e-4 * np.abs(z0)), 0, doubt) + 2 * earthing, passes


def _source_impedance(grid: Grid, net: Any) -> Array:
    """As in runpp_3ph. Without short-circuit data the source is stiff."""
    z2, z0 = np.zeros((2, len(grid.supply_node)), complex)
    source = net.ext_grid
    rx = numbers(source, "rx_max", 0.1)
    x2 = 1.1 * net.sn_mva / np.fmax(numbers(source, "s_sc_max_mva", np.inf), 1e-3) / np.hypot(rx, 1)
    x0 = x2 * numbers(source, "x0x_max", 1.0)
    for row, bus in enumerate(source.bus):
        here = grid.supply_node == grid.node_of_bus.get(bus, -1)
        z2[here] = x2[row] * (rx[row] + 1j)
        z0[here] = x0[row] * (numbers(source, "r0x0_max", 0.1)[row] + 1j)
    return from_sequences(z0, np.zeros_like(z0), z2)


def _default_findings(net: Any) -> list[Finding]:
    findings = []
    missing = (
        zero_sequence_per_km(net.line, "r0_ohm_per_km")[1]
        | zero_sequence_per_km(net.line, "x0_ohm_per_km")[1]
    )
    if missing.any():
        message = (
            f"line {listed(net.line.index[missing])} has no zero-sequence data, so R0 = 4 R1, X0 = 4 X1 and "
            "C0 = C1 stand in for the record. Enter r0_ohm_per_km and x0_ohm_per_km if you have them."
        )
        findings.append(Finding("zero_sequence_default", message, "line"))
    if len(net.trafo) and (missing := np.isnan(numbers(net.trafo, "vk0_percent"))).any():
        message = (
            f"trafo {listed(net.trafo.index[missing])} has no zero-sequence data, so it is taken as Dyn with "
            "Z0 = Z1. Enter vector_group, vk0_percent and vkr0_percent if it is not."
        )
        findings.append(Finding("zero_sequence_default", message, "trafo"))
    return findings
