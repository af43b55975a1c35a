"""Makes gaps of what cannot be a true reading: of dead, frozen or absent meters. It sees no fit."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.errors import MeasurementError, listed
from pp_lineid.findings import Finding
from pp_lineid.grid.model import SIDES, Grid
from pp_lineid.readings.model import Channel, Meter, Readings, Series
from pp_lineid.thresholds import FEWEST_STEPS_FOR_A_SERIES as FEWEST_STEPS
from pp_lineid.thresholds import PLAUSIBLE_VOLTAGE_PU

HOLD_THEIR_VOLTAGE = ("ext_grid", "gen", "xward", "svc", "ssc", "dcline")
MOST_RUNS_AT_A_STUCK_VALUE = 3


def screen(series: list[Series], grid: Grid) -> tuple[list[Series], list[Finding]]:
    """The arrays of `series` are changed in place."""
    live, findings = [], []
    for readings, windows in series:
        readings, unused = _on_energised_elements(readings.without_empty_channels(), grid)
        live.append(Series(readings, windows))
        findings += unused
    if not any(len(part.readings.columns_of_kind("v")) for part in live):
        raise MeasurementError(
            "The readings hold no voltage magnitude (measurement_type 'v') at an energised bus. "
            "Impedances show in voltage differences, so at least one is needed."
        )
    screened = []
    for readings, windows in live:
        findings += _screen(readings, grid)
        if len((readings := readings.without_empty_channels()).labels):
            screened.append(Series(readings, {label: windows[label] for label in readings.labels}))
            findings += _idle_loads(readings, grid)
    if not any(len(part.readings.columns_of_kind("v")) for part in screened):
        raise MeasurementError("Every voltage reading is zero or impossible. Check the export of the meters.")
    return screened, findings + _gaps([part.readings for part in screened])


def _screen(readings: Readings, grid: Grid) -> list[Finding]:
    findings = _drop(
        readings, _frozen_meters(readings, grid), "stuck_values", "one value only, like a frozen meter,"
    )
    _check_voltage_unit(readings, grid)
    findings += _drop(
        readings, _impossible_voltages(readings, grid), "zeros", "readings that are zero or impossible"
    )
    if len(readings) >= FEWEST_STEPS:
        findings += _drop(
            readings, _power_dropouts(readings), "zeros", "powers of exactly zero, unlike its others"
        )
        findings += _drop(readings, _power_spikes(readings), "outliers", "powers far beyond its others")
        findings += _drop(
            readings, _stuck_runs(readings, grid), "stuck_values", "readings that are stuck at one value"
        )
        findings += _allow_for_rounding(readings, grid)
    return findings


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
    """A level that fits no unit is a dead meter's, as long as most others are sound."""
    columns = readings.columns_of_kind("v")
    value = readings.value[:, columns]
    is_sound = 2 * np.sum((value > 0.7) & (value < 1.3), axis=0) >= np.sum(value > 0, axis=0)
    for column in columns[~is_sound]:
        channel, series = readings.channels[column], readings.value[:, column]
        series = series[series > 0]
        usual, kv = np.median(series), grid.node_kv[grid.node_of_bus[channel.element]]
        units = {"volts": (450 * kv, 1300 * kv), "kV": (0.45 * kv, 1.3 * kv), "per cent": (70, 130)}
        units |= {"a line-to-neutral voltage over the line-to-line rating": (0.5, 0.66)}
        units |= {"a line-to-line voltage over the line-to-neutral rating": (1.5, 1.95)}
        guess = next((unit for unit, (low, high) in units.items() if low < usual < high), "")
        if guess or is_sound.mean() < 0.5:
            raise MeasurementError(
                f"{channel.meter} reads {usual:.4g} pu in {len(series)} rows; that looks like "
                f"{guess or 'another unit'}. Convert to per unit, or read the file with read_measurements "
                "and give the unit."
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


def _powers_of(readings: Readings, voltage: Channel, grid: Grid) -> list[int]:
    """Those that the same device reads: of its bus, or of the customers there."""
    meters = [voltage.meter, *(Meter(*c[:2]) for c in grid.customers if c.bus == voltage.element)]
    columns = (column for meter in meters for column in readings.columns_of_meter.get(meter, ()))
    return [
        column
        for column in columns
        if (channel := readings.channels[column]).kind in ("p", "q")
        and channel.phase in (voltage.phase, "")
        and channel.device == voltage.device
    ]


def _frozen_meters(readings: Readings, grid: Grid) -> Iterator[tuple[int, Array]]:
    """A voltage that never moves while most others do, and the powers that stand still with it."""
    columns = readings.columns_of_kind("v")
    if len(readings) < FEWEST_STEPS or not len(columns):
        return
    swing = np.fmax.reduce(readings.value, axis=0) - np.fmin.reduce(readings.value, axis=0)
    if np.median(swing[columns]) < thresholds.SWING_THAT_NO_METER_MISSES_PU:
        return
    for column in columns[swing[columns] == 0].tolist():
        channel, every_step = readings.channels[column], np.flatnonzero(~np.isnan(readings.value[:, column]))
        is_held = any(
            c.bus == channel.element and c.element_type in HOLD_THEIR_VOLTAGE for c in grid.customers
        )
        is_impossible = readings.value[every_step[0], column] < PLAUSIBLE_VOLTAGE_PU[0]
        if (
            len(every_step) >= FEWEST_STEPS
            and readings.value[every_step[0], column]
            and (is_impossible or not is_held)
        ):
            yield column, every_step
            for power in _powers_of(readings, channel, grid):
                yield power, every_step[: len(every_step) * (swing[power] == 0)]


def _impossible_voltages(readings: Readings, grid: Grid) -> Iterator[tuple[int, Array]]:
    columns = readings.columns_of_kind("v")
    value = readings.value[:, columns]
    is_impossible = (value < PLAUSIBLE_VOLTAGE_PU[0]) | (value > PLAUSIBLE_VOLTAGE_PU[1])
    for n in np.flatnonzero(is_impossible.any(axis=0)):
        channel, steps = readings.channels[columns[n]], np.flatnonzero(is_impossible[:, n])
        yield columns[n], steps
        angle = readings.column_of.get(channel._replace(kind="va"))
        for other in [*_powers_of(readings, channel, grid), *([] if angle is None else [angle])]:
            yield (
                other,
                steps[(readings.value[steps, other] == 0) & (value[steps, n] < PLAUSIBLE_VOLTAGE_PU[0])],
            )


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


def _stuck_runs(readings: Readings, grid: Grid) -> Iterator[tuple[int, Array]]:
    """Runs of one value, far longer than the series' other repeats make likely."""
    repeats = readings.value[1:] == readings.value[:-1]
    for column in np.flatnonzero(repeats.sum(axis=0) >= 4).tolist():
        channel, series = readings.channels[column], readings.value[:, column]
        run = np.concatenate([[0], np.cumsum(~repeats[:, column])])
        length = np.bincount(run)
        if len(length) < FEWEST_STEPS // 2:
            continue
        chance = (np.count_nonzero(length > 1) + 1) / (len(length) + 2)
        is_long = length >= max(5.0, 2.5 * np.log(1e-3 / len(series)) / np.log(chance))
        if not is_long.any():
            continue
        stuck = is_long[run]
        if channel.kind == "v":
            for power in _powers_of(readings, channel, grid):
                frozen = np.append(False, repeats[:, power] & repeats[:, column])
                yield power, np.flatnonzero(stuck & frozen)
        else:  # a customer may truly run at its limit, or rest at a level that it keeps coming back to
            level = np.unique(series[np.append(True, ~repeats[:, column])], return_inverse=True)[1]
            stuck &= np.bincount(level)[level][run] <= MOST_RUNS_AT_A_STUCK_VALUE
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


def _gaps(parts: list[Readings]) -> list[Finding]:
    share = np.concatenate([np.isnan(readings.value).mean(axis=0) for readings in parts])
    if not share.any():
        return []
    worst = [channel for readings in parts for channel in readings.channels][int(share.argmax())].meter
    message = (
        f"{share.mean():.1%} of the readings are missing or left out, most at {worst} ({share.max():.0%}). "
        "The other readings of those steps are used."
    )
    return [Finding("gaps", message)]
