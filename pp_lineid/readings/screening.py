"""Faults that show in a series of readings alone, before any fit: wrong units, zeros, stuck values."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.errors import MeasurementError, listed
from pp_lineid.findings import Finding
from pp_lineid.grid.model import SIDES, Grid
from pp_lineid.readings.clocks import align_powers
from pp_lineid.readings.model import Channel, Meter, Readings

PLAUSIBLE_PU = (0.5, 1.5)
FEWEST_STEPS = 20  # to call anything in a series unusual


def screen(readings: Readings, grid: Grid) -> tuple[Readings, list[Finding]]:
    """Turn what cannot be a true reading into gaps. The arrays of `readings` are changed in place."""
    readings, findings = _on_energised_elements(readings.without_empty_channels(), grid)
    if not len(readings.columns_of_kind("v")):
        raise MeasurementError(
            "The readings hold no voltage magnitude (measurement_type 'v') at an energised bus. "
            "Impedances show in voltage differences, so at least one is needed."
        )
    _check_voltage_unit(readings, grid)
    findings += _drop(
        readings, _impossible_voltages(readings), "zeros", "readings that are zero or impossible"
    )
    if len(readings) >= FEWEST_STEPS:
        findings += _drop(
            readings, _power_dropouts(readings), "zeros", "powers of exactly zero, unlike its others"
        )
        findings += _drop(readings, _power_spikes(readings), "outliers", "powers far beyond its others")
        findings += _drop(
            readings, _stuck_runs(readings), "stuck_values", "readings that are stuck at one value"
        )
        findings += _allow_for_rounding(readings, grid) + align_powers(readings, grid)
    readings = readings.without_empty_channels()
    if not len(readings.columns_of_kind("v")):
        raise MeasurementError("Every voltage reading is zero or impossible. Check the export of the meters.")
    return readings, findings + _idle_loads(readings, grid) + _gaps(readings)


def _on_energised_elements(readings: Readings, grid: Grid) -> tuple[Readings, list[Finding]]:
    customers = {(customer.element_type, customer.element) for customer in grid.customers}

    def is_energised(meter: Meter) -> bool:
        if meter.element_type in SIDES:
            return meter in grid.terminals
        return meter.element in grid.node_of_bus if meter.element_type == "bus" else meter[:2] in customers

    dead = {meter for meter in readings.columns_of_meter if not is_energised(meter)}
    message = (
        "is out of service or cut off in the net, so its readings are not used. "
        "If it was live, correct in_service and the switches."
    )
    kept = np.array([c for c, channel in enumerate(readings.channels) if channel.meter not in dead], int)
    return readings.with_columns(kept), [meter.finding("unused_readings", message) for meter in sorted(dead)]


def _check_voltage_unit(readings: Readings, grid: Grid) -> None:
    for column in readings.columns_of_kind("v"):
        channel, series = readings.channels[column], readings.value[:, column]
        series = series[series > 0]
        if 2 * np.count_nonzero((series > 0.7) & (series < 1.3)) >= len(series):
            continue
        usual, kv = np.median(series), grid.node_kv[grid.node_of_bus[channel.element]]
        units = {"volts": (450 * kv, 1300 * kv), "kV": (0.45 * kv, 1.3 * kv), "per cent": (70, 130)}
        units |= {"a line-to-neutral voltage over the line-to-line rating": (0.5, 0.66)}
        units |= {"a line-to-line voltage over the line-to-neutral rating": (1.5, 1.95)}
        guess = next((unit for unit, (low, high) in units.items() if low < usual < high), "another unit")
        raise MeasurementError(
            f"{channel.meter} reads {usual:.4g} pu in {len(series)} rows; that looks like {guess}. "
            "Convert to per unit, or read the file with read_measurements and give the unit."
        )


def _drop(readings: Readings, faults: Iterator[tuple[int, Array]], kind: str, what: str) -> list[Finding]:
    steps_of_meter = defaultdict(list)
    for column, steps in list(faults):
        if len(steps):
            readings.value[steps, column] = np.nan
            steps_of_meter[readings.channels[column].meter].append(steps)
    return readings.left_out(kind, f"has {what}", steps_of_meter)


def _powers_beside(readings: Readings, channel: Channel) -> list[int]:
    columns = (readings.column_of.get(channel._replace(kind=kind)) for kind in "pq")
    return [column for column in columns if column is not None]


def _impossible_voltages(readings: Readings) -> Iterator[tuple[int, Array]]:
    for column in readings.columns_of_kind("v"):
        series = readings.value[:, column]
        steps = np.flatnonzero((series < PLAUSIBLE_PU[0]) | (series > PLAUSIBLE_PU[1]))
        if len(steps):
            yield column, steps
            for other in readings.columns_of_meter[readings.channels[column].meter]:
                if readings.channels[other].phase == readings.channels[column].phase:
                    yield other, steps[(readings.value[steps, other] == 0) & (series[steps] == 0)]


def _power_dropouts(readings: Readings) -> Iterator[tuple[int, Array]]:
    """Rare exact zeros in a series that otherwise keeps clear of zero. PV at night fades in and out."""
    for column in readings.columns_of_kind("p"):
        series = readings.value[:, column]
        steps = np.flatnonzero(series == 0)
        if 0 < len(steps) < 0.2 * len(series):
            others = series[np.abs(series) > 0]
            if len(others) and np.min(others * np.sign(others[0])) > 0.02 * np.median(np.abs(others)):
                for power in _powers_beside(readings, readings.channels[column]):
                    yield power, steps[readings.value[steps, power] == 0]


def _power_spikes(readings: Readings) -> Iterator[tuple[int, Array]]:
    """Only those that would derail a load flow. The fit finds smaller ones from the voltages."""
    columns = readings.columns_of_kind("p", "q")
    if len(columns):
        sample = np.abs(np.nan_to_num(readings.value[:: max(1, len(readings) // 1999), columns]))
        high = np.quantile(sample, 0.95, axis=0)
        for column, limit in zip(columns, 30 * np.maximum(high, np.quantile(high, 0.9)), strict=True):
            if limit > 0:
                yield column, np.flatnonzero(np.abs(readings.value[:, column]) > limit)


def _stuck_runs(readings: Readings) -> Iterator[tuple[int, Array]]:
    """Runs of one value, far longer than the series' other repeats make likely."""
    repeats = readings.value[1:] == readings.value[:-1]
    for column in np.flatnonzero(repeats.sum(axis=0) >= 4).tolist():
        channel, series = readings.channels[column], readings.value[:, column]
        run = np.concatenate([[0], np.cumsum(~repeats[:, column])])
        length = np.bincount(run)
        if len(length) < FEWEST_STEPS // 2:
            continue
        chance = (np.count_nonzero(length > 1) + 1) / (len(length) + 2)
        stuck = length[run] >= max(5.0, 2.5 * np.log(1e-3 / len(series)) / np.log(chance))
        if channel.kind == "v":
            for power in _powers_beside(readings, channel):
                frozen = np.append(False, repeats[:, power] & repeats[:, column])
                yield power, np.flatnonzero(stuck & frozen)
        else:  # a customer may truly rest, or run at its limit
            stuck &= (series != 0) & (series != np.nanmax(series)) & (series != np.nanmin(series))
        yield column, np.flatnonzero(stuck)


def _allow_for_rounding(readings: Readings, grid: Grid) -> list[Finding]:
    rounded = {}
    for column in readings.columns_of_kind("v"):
        channel, sample = readings.channels[column], readings.value[:500, column]
        sample = sample[~np.isnan(sample)]
        gaps = np.diff(np.unique(sample))
        # A simulated supply may take a few evenly spaced values without being rounded.
        if not 2 <= len(gaps) < 0.5 * len(sample) or grid.node_of_bus[channel.element] in grid.supply_node:
            continue
        multiples, std = gaps / gaps.min(), readings.std[:, column]
        if np.allclose(multiples, multiples.round(), atol=0.02) and gaps.min() > 0.5 * np.median(std):
            std[:] = np.hypot(std, gaps.min() / np.sqrt(12))
            rounded[channel.meter] = gaps.min()
    if not rounded:
        return []
    message = (
        f"The voltages of {listed(rounded)} are rounded to steps of {max(rounded.values()):.2%}. "
        "They count for less. An export with more decimals would narrow the intervals."
    )
    return [Finding("rounded_values", message)]


def _idle_loads(readings: Readings, grid: Grid) -> list[Finding]:
    """An empty house and a dead current transformer read the same."""
    if len(readings) < FEWEST_STEPS:
        return []
    loads = [customer for customer in grid.customers if customer.element_type.endswith("load")]
    places = {load[:2] for load in loads} | {("bus", load.bus) for load in loads}
    is_power = np.array([channel.kind == "p" for channel in readings.channels])
    is_live = is_power & ((readings.value > 0) | (readings.value < 0)).any(axis=0)
    idle = [
        meter
        for meter, columns in readings.columns_of_meter.items()
        if meter[:2] in places and is_power[columns].any() and not is_live[columns].any()
    ]
    message = (
        f"The power of {listed(idle)} is exactly zero throughout, and was believed. If any is drawn there, "
        "leave those readings out, so that it counts as unknown."
    )
    return [Finding("zeros", message)] if idle else []


def _gaps(readings: Readings) -> list[Finding]:
    share = np.isnan(readings.value).mean(axis=0)
    if not share.any():
        return []
    worst = readings.channels[int(share.argmax())].meter
    message = (
        f"{share.mean():.1%} of the readings are missing or left out, most at {worst} ({share.max():.0%}). "
        "The other readings of those steps are used."
    )
    return [Finding("gaps", message)]
