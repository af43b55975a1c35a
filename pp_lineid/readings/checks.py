"""Checks whether readings can say anything about the lines at all."""

import numpy as np

from pp_lineid.arrays import Array, positive_sequence
from pp_lineid.errors import MeasurementError, listed
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Grid
from pp_lineid.readings.model import Meter, Readings

SAMPLED_STEPS = 2000


def check_readings(readings: Readings, grid: Grid, fits_r_and_x: bool) -> list[Finding]:
    if not len(readings.columns_of_kind("p")):
        raise MeasurementError(
            "The readings hold no active power (measurement_type 'p'). A voltage drop gives an impedance "
            "only together with the power that causes it, so add the customers' or the lines' powers."
        )
    sample = readings.at_steps(slice(None, None, 2 * (len(readings) // SAMPLED_STEPS) + 1))
    _check_power_unit(sample, grid)
    return _no_variation(sample) + (_constant_power_factor(sample) if fits_r_and_x else [])


def _check_power_unit(readings: Readings, grid: Grid) -> None:
    """A power is in the wrong unit if it dwarfs its rating, and no line at its bus could carry it."""
    ends, z = grid.branches.ends, np.abs(positive_sequence(grid.branches.z))
    least_z = np.full(grid.n_nodes, np.inf)
    np.minimum.at(least_z, ends.ravel(), np.repeat(z, 2))
    rating_mva = dict.fromkeys(grid.node_of_bus, 0.0)
    for customer in grid.customers:
        rating_mva[customer.bus] += sum(customer.rating) * grid.base_mva * grid.conductors
    whole_mva = sum(rating_mva.values())
    too_large: dict[Meter, float] = {}
    for column in readings.columns_of_kind("p", "q"):
        channel, size = readings.channels[column], np.abs(readings.value[:, column])
        if channel.side or not np.isfinite(size).any():
            continue
        bus = channel.element if channel.element_type == "bus" else grid.bus_of_customer[channel.meter[:2]]
        high, node = float(np.sort(size)[int(0.9 * (np.isfinite(size).sum() - 1))]), grid.node_of_bus[bus]
        drop_pu = 0.0 if node in grid.supply_node else high / grid.base_mva * least_z[node]
        beyond_rating = 0 < 30 * rating_mva[bus] < high and (high > 2 * whole_mva or drop_pu > 0.3)
        if (beyond_rating and drop_pu > 0.02) or (not rating_mva[bus] and drop_pu > 1):
            too_large[channel.meter] = max(high, too_large.get(channel.meter, 0.0))
    if too_large:
        worst = max(too_large, key=lambda meter: too_large[meter])
        others = f" So does {listed(m for m in too_large if m != worst)}." if len(too_large) > 1 else ""
        raise MeasurementError(
            f"{worst} reads about {too_large[worst]:.4g} MW, far beyond its rating and its lines; that looks "
            f"like kW or W.{others} Convert to MW and Mvar, or read the file with read_measurements and give "
            "the unit."
        )


def _no_variation(readings: Readings) -> list[Finding]:
    columns = readings.columns_of_kind("p", "q")
    value, std = np.ma.masked_invalid(readings.value[:, columns]), np.median(readings.std[:, columns], axis=0)
    if len(readings) < 2 or np.ma.any(value.std(axis=0) > 2 * std):
        return []
    message = (
        "No power varies by more than its noise, so all steps show one operating point, and a meter's fixed "
        "error cannot be told from a line's impedance. Use a period in which the load varies."
    )
    return [Finding("no_load_variation", message)]


def _constant_power_factor(readings: Readings) -> list[Finding]:
    """Q that is a fixed multiple of P, at every meter, shows only R + X tan(phi)."""
    pairs = [
        (column, readings.column_of[q])
        for column in readings.columns_of_kind("p")
        if (q := readings.channels[column]._replace(kind="q")) in readings.column_of
    ]
    if not pairs or len(readings) < 2 or len(readings.columns_of_kind("va")):
        return []
    p_columns, q_columns = np.transpose(pairs)
    both = np.isfinite(readings.value[:, p_columns] + readings.value[:, q_columns])
    p, q = (np.where(both, readings.value[:, columns], 0) for columns in (p_columns, q_columns))
    along, across = _principal_squares(p, q)
    noise = np.sum(both * np.maximum(readings.std[:, p_columns], readings.std[:, q_columns]) ** 2, axis=0)
    loaded = along > 10 * noise
    if not loaded.any() or (across > np.maximum(2 * noise, 1e-5 * along))[loaded].any():
        return []
    message = (
        "Every meter keeps one power factor, so the voltages show only R + X·tan φ. How that splits into R "
        "and X rests on the record, and without it the two can be swapped. Add steps with another ratio of "
        "Q to P, or use params='length'."
    )
    return [Finding("constant_power_factor", message)]


def _principal_squares(p: Array, q: Array) -> tuple[Array, Array]:
    pp, qq, pq = np.sum(p * p, axis=0), np.sum(q * q, axis=0), np.sum(p * q, axis=0)
    half_gap = np.hypot((pp - qq) / 2, pq)
    return (pp + qq) / 2 + half_gap, (pp + qq) / 2 - half_gap
