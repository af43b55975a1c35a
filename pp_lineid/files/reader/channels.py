"""From meters' registers to the net's channels: units, signs, netting, and several meters in one place."""

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader import units
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meters import GENERATORS, LOADS, SIDES, Place, key_of
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.shapes import Recording
from pp_lineid.files.reader.vocabulary import UNITS

if TYPE_CHECKING:
    from pandapower import pandapowerNet

POWERS = ("p", "q")
INJECTING = (*LOADS, *GENERATORS, "ext_grid", "shunt", "ward", "xward", "motor")


class Channel(NamedTuple):
    measurement_type: str
    element_type: str
    element: int
    side: str | None = None
    phase: str | None = None


class Meter(NamedTuple):
    """`readings` by quantity and phase, in pandapower's units; at a customer, consumption is positive."""

    label: str
    place: Place
    readings: dict[tuple[str, str | None], pd.Series]


def to_channels(
    recordings: list[Recording], places: dict[str, Place], net: "pandapowerNet", layout: Layout, notes: Notes
) -> dict[Channel, pd.Series]:
    by_meter = defaultdict(list)
    for recording in recordings:
        if recording.label in places:
            by_meter[key_of(recording.label), places[recording.label], recording.identity].append(recording)
    meters = [
        Meter(own[0].label, place, _read_meter(own, place, float(net.bus.vn_kv[place.bus]), layout, notes))
        for (_, place, _), own in _without_needless_identities(by_meter).items()
    ]
    meters = [_with_true_place(meter, meters, net, notes) for meter in meters]
    _sign_supplies(meters, net, notes)
    parts = defaultdict(list)
    for label, place, readings in meters:
        for (quantity, phase), values in readings.items():
            if quantity in ("v", "va"):
                parts[Channel(quantity, "bus", place.bus, None, phase)].append(values)
            elif quantity in POWERS or place.element_type in SIDES:
                sign = -1 if place.element_type in GENERATORS else 1
                parts[Channel(quantity, place.element_type, place.element, place.side, phase)].append(
                    sign * values
                )
            else:
                notes.add(
                    "Currents were left out at {items}: a current is used only at the end of a line or "
                    "transformer.",
                    repr(label),
                )
    return {channel: _joined(channel, series, notes) for channel, series in parts.items()}


def _without_needless_identities(
    by_meter: dict[tuple[str, Place, str], list[Recording]],
) -> dict[tuple[str, Place, str], list[Recording]]:
    """One file may give a meter's serial number beside its label, and another the label alone."""
    identities = defaultdict(set)
    for key, place, identity in by_meter:
        identities[key, place] |= {identity} - {""}
    merged = defaultdict(list)
    for (key, place, identity), own in by_meter.items():
        merged[key, place, identity if len(identities[key, place]) > 1 else ""] += own
    return merged


def _read_meter(
    recordings: list[Recording], place: Place, vn_kv: float, layout: Layout, notes: Notes
) -> dict[tuple[str, str | None], pd.Series]:
    label = repr(recordings[0].label)
    energies = [recording for recording in recordings if _is_energy(recording)]
    cumulative = units.is_cumulative([energy for energy in energies if not energy.meaning.counting])
    registers: dict[tuple[str, str | None], dict[tuple[bool, str | None, str | None], list[pd.Series]]]
    registers = defaultdict(lambda: defaultdict(list))
    for recording in recordings:
        meaning = recording.meaning
        values = _in_pandapower_units(recording, vn_kv, cumulative, layout, notes)
        if (
            meaning.quantity in POWERS
            and layout.generation_positive
            and not (meaning.direction or place.side)
        ):
            values = -values
        register = (_is_energy(recording), meaning.direction, meaning.tariff)
        registers[meaning.quantity, meaning.phase or place.phase][register].append(values)
    readings = {}
    for (quantity, phase), own in registers.items():
        if phase == "between":
            every = pd.concat([values for parts in own.values() for values in parts])
            if quantity == "v" and sum(other == "v" for other, _ in registers) == 1:
                readings["v", None] = every.groupby(level=0).mean().dropna()
                notes.add(
                    "Voltages between phases were averaged into one balanced reading at {items}.", label
                )
            else:
                notes.add("Readings between two phases were left out at {items}.", label)
        elif phase is None and all((quantity, each) in registers for each in "abc"):
            notes.add("Totals were left out where each phase has a reading of its own: {items}.", label)
        else:
            distinct = {register: _one_per_time(parts, label, notes) for register, parts in own.items()}
            readings[quantity, phase] = _netted(distinct, label, notes)
    readings = {key: _resampled(values, layout) for key, values in readings.items() if len(values)}
    return _reversed(readings) if place.reversed else readings


def _is_energy(recording: Recording) -> bool:
    return recording.meaning.unit is not None and UNITS[recording.meaning.unit].is_energy


def _in_pandapower_units(
    recording: Recording, vn_kv: float, cumulative: bool, layout: Layout, notes: Notes
) -> pd.Series:
    meaning, values = recording.meaning, units.on_grid(recording.values, recording.where, notes)
    if meaning.quantity == "v":
        where = f"The meter {recording.label!r} under {recording.where}"
        return values * units.per_unit_factor(values.to_numpy(), meaning.unit, vn_kv, layout, where, notes)
    if meaning.unit is None:
        example = {"p": "kW", "q": "kvar", "i": "A", "va": "deg"}[meaning.quantity]
        raise MeasurementError(
            f"{recording.where} reads as {meaning.describe()}, but has no unit. Put it into the header, or "
            "give it "
            f'like columns={{"its header": "{meaning.describe()} {example}"}}.'
        )
    values = values * UNITS[meaning.unit].factor
    if not _is_energy(recording):
        return values
    counts_up = meaning.counting == "cumulative" if meaning.counting else cumulative
    return units.to_power(recording, values, counts_up, layout, notes)


def _one_per_time(parts: list[pd.Series], label: str, notes: Notes) -> pd.Series:
    values = pd.concat(parts).sort_index(kind="stable")
    notes.count("Blank cells were taken as gaps: {n}, at {items}.", values.isna().sum(), label)
    values = values.dropna()
    if values.index.is_unique:
        return values
    by_time = values.groupby(level=0)
    differing = (by_time.max() != by_time.min()).sum()
    notes.count(
        "Readings that repeat another's time were merged with it: {n}, at {items}.",
        values.index.duplicated().sum(),
        label,
    )
    notes.count("Repeated readings that disagree were averaged: {n} times, at {items}.", differing, label)
    return by_time.mean()


def _netted(
    registers: dict[tuple[bool, str | None, str | None], pd.Series], label: str, notes: Notes
) -> pd.Series:
    """Power is preferred to energy, a signed value to import and export, and a total to its tariffs."""
    if len(registers) == 1:
        (((_, direction, _), values),) = registers.items()
        return -values if direction == "fed" and (values > 0).any() else values
    nets = []
    for is_energy in (False, True):
        flows = {}
        for direction in (None, "drawn", "fed"):
            tariffs = {
                key[2]: values for key, values in registers.items() if key[:2] == (is_energy, direction)
            }
            if tariffs:
                flows[direction] = (
                    tariffs[None] if None in tariffs else _side_by_side(tariffs.values()).sum(axis=1)
                )
        if "fed" in flows and (flows["fed"] <= 0).all():  # already written as a negative number
            flows["fed"] = -flows["fed"]
        if None in flows and "fed" in flows and "drawn" not in flows and (flows[None] >= 0).all():
            flows["drawn"] = flows.pop(None)  # "power" beside "power export"
        if None in flows:
            nets.append(flows.pop(None))
        if len(flows) == 2:
            nets.append(_difference(flows["drawn"], flows["fed"], label, notes))
        elif flows and not nets:
            nets.append(flows["drawn"] if "drawn" in flows else -flows["fed"])
    if len(nets) > 1:
        notes.add(
            "Where a meter gives one flow in two ways, power was preferred to energy, and a signed value to "
            "import and export: {items}.",
            label,
        )
    return reduce(pd.Series.combine_first, nets)


def _side_by_side(series: Iterable[pd.Series]) -> pd.DataFrame:
    return pd.concat(list(series), axis=1, ignore_index=True).sort_index()


def _difference(drawn: pd.Series, fed: pd.Series, label: str, notes: Notes) -> pd.Series:
    """A register that never says zero is silent while the power flows the other way."""
    drawn, fed = drawn.align(fed)
    silent = [own.isna() & other.ne(0) & own.ne(0).all() for own, other in ((drawn, fed), (fed, drawn))]
    net = drawn.mask(silent[0], 0.0) - fed.mask(silent[1], 0.0)
    notes.add("Import and export were netted at {items}.", label)
    notes.count(
        "A missing import or export was taken as zero while the power flowed the other way: {n} times, at "
        "{items}.",
        silent[0].sum() + silent[1].sum(),
        label,
    )
    notes.count(
        "Times with only one of import and export were left out: {n}, at {items}.", net.isna().sum(), label
    )
    return net.dropna()


def _resampled(values: pd.Series, layout: Layout) -> pd.Series:
    if layout.resample is None:
        return values
    if not isinstance(values.index, pd.DatetimeIndex):
        raise MeasurementError(
            "resample= needs time stamps, but the readings have step numbers. Leave it out."
        )
    return values.groupby(values.index.floor(layout.resample)).mean()


def _with_true_place(meter: Meter, meters: list[Meter], net: "pandapowerNet", notes: Notes) -> Meter:
    """A meter's name gives its bus or load, but what its power covers follows from what else is on that bus."""
    label, place, readings = meter
    active = [values for (quantity, _), values in readings.items() if quantity == "p" and values.any()]
    if not active or place.side:
        return meter
    present = [
        table for table in INJECTING for _ in np.flatnonzero(net[table]["bus"].to_numpy() == place.bus)
    ]
    if place.element_type in GENERATORS and sum(values.sum() for values in active) > 0 and not place.reversed:
        notes.add("Positive power was read as generation at the generators {items}.", repr(label))
        return meter._replace(readings=_reversed(readings))
    if place.element_type in LOADS:
        is_alone = sum(other.place.bus == place.bus for other in meters) == 1
        has_generator = any(table in GENERATORS for table in present)
        is_only_load = sum(table not in GENERATORS for table in present) == 1
        if is_alone and has_generator and is_only_load and any((values < 0).any() for values in active):
            notes.add(
                "Since they export, these meters were taken to cover their bus's generators too: {items}.",
                repr(label),
            )
            return meter._replace(place=place._replace(element_type="bus", element=place.bus))
    feeding = net.trafo.index[(net.trafo.lv_bus == place.bus) & net.trafo.in_service]
    if place.element_type == "bus" and not present and len(feeding) == 1:
        notes.add(
            "Power at a busbar without a load was taken as its transformer's: {items}. If it is that of one "
            'feeder, place the meter like "line 0 from" in meters=.',
            repr(label),
        )
        return meter._replace(place=place._replace(element_type="trafo", element=int(feeding[0]), side="lv"))
    return meter


def _reversed(readings: dict[tuple[str, str | None], pd.Series]) -> dict[tuple[str, str | None], pd.Series]:
    return {key: -values if key[0] in POWERS else values for key, values in readings.items()}


def _sign_supplies(meters: list[Meter], net: "pandapowerNet", notes: Notes) -> None:
    """A substation's meter mostly counts what it delivers as positive, where pandapower counts it as negative."""

    def is_supply(place: Place) -> bool:
        at_source = place.element_type == "bus" and place.bus in net.ext_grid.bus.to_numpy()
        return at_source or place.side == "lv"

    def active_power(own: Iterable[Meter]) -> pd.Series:
        series = [
            values for meter in own for (quantity, _), values in meter.readings.items() if quantity == "p"
        ]
        return (
            reduce(lambda total, values: total.add(values, fill_value=0), series)
            if series
            else pd.Series(dtype=float)
        )

    supplies = [meter for meter in meters if is_supply(meter.place) and not meter.place.reversed]
    if not any(quantity == "p" for meter in supplies for quantity, _ in meter.readings):
        return
    demand = active_power(meter for meter in meters if not is_supply(meter.place) and not meter.place.side)
    for meter in supplies:
        supplied, drawn = active_power([meter]).align(demand, join="inner")
        if len(supplied) > 2 and supplied.std() * drawn.std() > 0 and supplied.corr(drawn) > 0.3:
            meter.readings.update(_reversed(meter.readings))
            notes.add(
                "Positive power was read as delivered, since it follows the customers' demand: {items}.",
                repr(meter.label),
            )


def _joined(channel: Channel, series: list[pd.Series], notes: Notes) -> pd.Series:
    """Meters side by side add up, at the times that all of them have. One that replaced another continues it."""
    if len(series) == 1:
        return series[0]
    place = f"{channel.element_type} {channel.element}"
    if channel.measurement_type not in POWERS:
        notes.add("Several meters' voltages were averaged at {items}.", place)
        return _side_by_side(series).mean(axis=1)
    series = sorted(series, key=lambda values: values.index[0])
    if all(earlier.index[-1] < later.index[0] for earlier, later in pairwise(series)):
        notes.add("One meter was taken to have replaced another at {items}.", place)
        return pd.concat(series)
    total = _side_by_side(series).sum(axis=1, skipna=False)
    notes.add("Several meters' powers were added at {items}.", place)
    notes.count(
        "Times that not all meters in one place have were left out: {n}, at {items}.",
        total.isna().sum(),
        place,
    )
    return total.dropna()


def with_phases_as_powers_have(channels: dict[Channel, pd.Series], notes: Notes) -> dict[Channel, pd.Series]:
    """Many meters give each phase's voltage but only the total power. Then the voltages are averaged."""
    powers = [channel for channel in channels if channel.measurement_type == "p"]
    if not powers or any(channel.phase for channel in powers):
        return channels
    parts = defaultdict(list)
    for channel, values in channels.items():
        if channel.measurement_type == "va" and channel.phase:
            notes.add("Angles of single phases were left out, since no power is given by phase.")
            continue
        if channel.phase:
            notes.add("Readings of single phases were combined, since no active power is given by phase.")
        parts[channel._replace(phase=None)].append(values)
    combined = {}
    for channel, series in parts.items():
        frame = _side_by_side(series)
        values = (
            frame.sum(axis=1, skipna=False)
            if channel.measurement_type == "q"
            else frame.mean(axis=1, skipna=False)
        )
        combined[channel] = values.dropna()
    return combined
