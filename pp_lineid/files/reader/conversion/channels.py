"""From meters to the net's channels: what each meter covers, its sign, and several meters in one place."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.files.reader.conversion.alignment import aligned
from pp_lineid.files.reader.conversion.choices import LONE, POWERS
from pp_lineid.files.reader.conversion.netting import side_by_side
from pp_lineid.files.reader.conversion.physics import Readings
from pp_lineid.files.reader.conversion.registers import MeterReader, reversed_powers
from pp_lineid.files.reader.conversion.windows import Window
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.meters import GENERATORS, LOADS, Place, key_of
from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.notes import Notes

if TYPE_CHECKING:
    from pandapower import pandapowerNet

INJECTING = (*LOADS, *GENERATORS, "ext_grid", "shunt", "ward", "xward", "motor")
FOLLOWS_DEMAND = 0.3  # a correlation


class Channel(NamedTuple):
    measurement_type: str
    element_type: str
    element: int
    side: str | None = None
    phase: str | None = None
    meter: str | None = None

    @property
    def source(self) -> "Channel":
        """What its windows are kept under."""
        return self._replace(phase=None)


class Meter(NamedTuple):
    label: str
    place: Place
    readings: Readings
    windows: dict[str, list[Window]]
    name: str


def read_meters(
    recordings: list[Recording], places: dict[str, Place], net: "pandapowerNet", layout: Layout, notes: Notes
) -> list[Meter]:
    """Empties `recordings`, so that a year's readings are not held twice."""
    placed = aligned([recording for recording in recordings if recording.label in places], layout, notes)
    # A counter is read at an instant, so its rise can take whichever stamp the voltages have.
    ends = [recording.stamped_at_end for recording in placed if recording.meaning.quantity == "v"]
    rise_at_end = any(ends or [recording.stamped_at_end for recording in placed])
    meters, groups = [], list(_by_meter(placed, places))
    recordings.clear()
    del placed
    for own in groups:
        label, place = own[0].label, places[own[0].label]
        reader = MeterReader(place, float(net.bus.vn_kv[place.bus]), layout, notes, rise_at_end=rise_at_end)
        meters.append(
            Meter(repr(label), place, reader.read(own), reader.windows, f"{label} {own[0].identity}".strip())
        )
        own.clear()
    return meters


def to_channels(
    meters: list[Meter], net: "pandapowerNet", layout: Layout, notes: Notes
) -> tuple[dict[Channel, pd.Series], dict[Channel, list[Window]]]:
    at_bus = Counter(meter.place.bus for meter in meters)
    meters = [_with_true_place(meter, at_bus[meter.place.bus] == 1, net, notes) for meter in meters]
    n_voltages = Counter(meter.place.bus for meter in meters if "v" in meter.windows)
    parts, windows = defaultdict(list), defaultdict[Channel, list[Window]](list)
    for meter in _with_signed_supplies(meters, net, notes):
        place, channels = meter.place, {}
        for (quantity, phase), values in meter.readings.items():
            if quantity in ("v", "va"):
                name = meter.name if layout.keep_detail and n_voltages[place.bus] > 1 else None
                channels[quantity] = Channel(quantity, "bus", place.bus, None, phase, name)
            elif quantity in POWERS or place.side:
                channels[quantity] = Channel(quantity, place.element_type, place.element, place.side, phase)
                values = -values if place.element_type in GENERATORS else values
            else:
                notes.add(
                    "Currents are used only at a line's or transformer's end, so not at {items}.", meter.label
                )
                continue
            parts[channels[quantity]].append(values)
        for quantity, channel in channels.items():
            windows[channel.source] += meter.windows[quantity]
    return {channel: _joined(channel, series, notes) for channel, series in parts.items()}, windows


def _by_meter(recordings: list[Recording], places: dict[str, Place]) -> Iterable[list[Recording]]:
    """One file may give a meter's serial number beside its label, and another the label alone."""
    identities: dict[str, set[str]] = defaultdict(set)
    for recording in recordings:
        identities[key_of(recording.label)] |= {recording.identity} - {""}
    meters = defaultdict(list)
    for recording in recordings:
        key = key_of(recording.label)
        meters[key, places[recording.label], len(identities[key]) > 1 and recording.identity].append(
            recording
        )
    return meters.values()


def _active_power(meters: Iterable[Meter]) -> pd.Series:
    series = [values for meter in meters for key, values in meter.readings.items() if key[0] == "p"]
    return pd.concat(series).groupby(level=0).sum() if series else pd.Series(dtype=float)


def _with_true_place(meter: Meter, is_alone: bool, net: "pandapowerNet", notes: Notes) -> Meter:
    """A meter's name gives its bus or load, but what its power covers depends on what else is there."""
    label, place, readings = meter[:3]
    active = [values for key, values in readings.items() if key[0] == "p" and values.any()]
    if not active or place.side:
        return meter
    if place.element_type in GENERATORS and sum(values.sum() for values in active) > 0 and not place.reversed:
        notes.add("Positive power was read as generation at the generators {items}.", label)
        return meter._replace(readings=reversed_powers(readings))
    present = [name for name in INJECTING for _ in np.flatnonzero(net[name]["bus"].to_numpy() == place.bus)]
    n_generators = sum(name in GENERATORS for name in present)
    is_prosumer = place.element_type in LOADS and len(present) - 1 == n_generators > 0
    if is_prosumer and is_alone and any((values < 0).any() for values in active):
        notes.add(
            "Since they export, these meters were taken to cover their bus's generators too: {items}.", label
        )
        return meter._replace(place=place._replace(element_type="bus", element=place.bus))
    feeding = net.trafo.index[(net.trafo.lv_bus == place.bus) & net.trafo.in_service]
    if place.element_type == "bus" and not present and len(feeding) == 1:
        notes.add(
            "Power at a busbar without a load was taken as its transformer's: {items}. If it is that of one "
            'feeder, place the meter like "line 0 from" in meters=.',
            label,
        )
        return meter._replace(place=place._replace(element_type="trafo", element=int(feeding[0]), side="lv"))
    return meter


def _with_signed_supplies(meters: list[Meter], net: "pandapowerNet", notes: Notes) -> list[Meter]:
    """A substation's meter mostly counts what it delivers as positive; pandapower counts it as negative."""

    def is_supply(place: Place) -> bool:
        return place.side == "lv" or (
            place.element_type == "bus" and place.bus in net.ext_grid.bus.to_numpy()
        )

    def signed(meter: Meter) -> Meter:
        supplied = _active_power([meter]) if is_supply(meter.place) and not meter.place.reversed else []
        if not len(supplied):
            return meter
        customers = (other for other in meters if not is_supply(other.place) and not other.place.side)
        both = side_by_side([supplied, *filter(len, [_active_power(customers)])])
        if both.shape[1] < 2 or not both.corr(min_periods=3).iloc[0, 1] > FOLLOWS_DEMAND:
            return meter
        notes.add("Positive power was read as delivered, since it follows the demand: {items}.", meter.label)
        return meter._replace(readings=reversed_powers(meter.readings))

    return [signed(meter) for meter in meters]


def _joined(channel: Channel, series: list[pd.Series], notes: Notes) -> pd.Series:
    """Meters side by side add up, where all have a reading. One that starts as another ends replaces it."""
    if len(series) == 1:
        return series[0]
    place = f"{channel.element_type} {channel.element}"
    if channel.measurement_type not in POWERS:
        notes.add("Several meters' readings were averaged at {items}.", place)
        return _mean(series, channel)
    chains: list[list[pd.Series]] = []
    for values in sorted(series, key=lambda values: values.index[0]):
        if ended := next((chain for chain in chains if chain[-1].index[-1] < values.index[0]), None):
            ended.append(values)
            notes.add("One meter was taken to have replaced another at {items}.", place)
        else:
            chains.append([values])
    total = side_by_side(map(pd.concat, chains)).sum(axis=1, skipna=False)
    if len(chains) > 1:
        notes.add("Several meters' powers were added at {items}.", place)
    n_lost = total.isna().sum()
    notes.count("Times that not all meters in one place have were left out: {n}, at {items}.", n_lost, place)
    return total.dropna()


def _mean(series: list[pd.Series], channel: Channel, *, skipna: bool = True) -> pd.Series:
    frame = side_by_side(series)
    if channel.measurement_type == "v":
        frame = frame.where(frame > 0)  # zero stands for "no reading"
    return frame.mean(axis=1, skipna=skipna).dropna()


def with_lone_phases(
    channels: dict[Channel, pd.Series], notes: Notes, *, has_phases: bool
) -> dict[Channel, pd.Series]:
    """A single-phase meter's phase is unknown in a table of phases, and of no account in a balanced one."""
    parts = defaultdict(list)
    for channel, values in channels.items():
        parts[
            channel._replace(phase="?" if has_phases else None) if channel.phase == LONE else channel
        ].append(values)
    return {channel: _joined(channel, series, notes) for channel, series in parts.items()}


def with_phases_as_powers_have(channels: dict[Channel, pd.Series], notes: Notes) -> dict[Channel, pd.Series]:
    """Many meters give each phase's voltage but only the total power. Then the voltages are averaged."""
    combined, phases = {}, defaultdict(list)
    for channel, values in channels.items():
        if channel.phase is None:
            combined[channel] = values
        elif channel.measurement_type == "va":
            notes.add("Angles of single phases were left out, since no power is given by phase.")
        else:
            notes.add(
                "Readings of single phases were combined, since no active power is given by phase. "
                "keep_detail=True keeps them."
            )
            phases[channel._replace(phase=None)].append(values)
    for channel, series in phases.items():
        scale = len(series) if channel.measurement_type == "q" else 1
        combined.setdefault(channel, scale * _mean(series, channel, skipna=False))
    return combined
