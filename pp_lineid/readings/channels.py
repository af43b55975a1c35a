"""Finds the channel of each row of the standard table, and refuses rows that name nothing in the net."""

from collections import Counter
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import PHASES, Array
from pp_lineid.errors import MeasurementError, listed
from pp_lineid.grid.customers import TABLES
from pp_lineid.grid.model import SIDES
from pp_lineid.readings.model import PAIRS, UNKNOWN_PHASE, Channel

KINDS = {"bus": ("v", "va", "p", "q")} | dict.fromkeys(SIDES, ("p", "q", "i"))
KINDS |= {table: ("v", "va", "p", "q") for table in TABLES if table != "dcline"}
NAMING = ("measurement_type", "element_type", "element", "side", "phase", "meter")


def find_channels(
    table: pd.DataFrame, net: Any, moved_buses: dict[int, int]
) -> tuple[Array, tuple[Channel, ...]]:
    """Each row's column, and the channels in a fixed order, so that the order of rows does not matter.

    The readings of a bus in `moved_buses` go with its customers to their new bus.
    """
    names = [name for name in NAMING if name in table]
    key, labels = np.zeros(len(table), np.int64), {}
    for name in names:
        codes, uniques = pd.factorize(table[name])
        labels[name] = [None, *uniques.tolist()]
        key *= len(labels[name])
        key += codes + 1
    group, keys = pd.factorize(key)
    codes = np.unravel_index(keys, [len(labels[name]) for name in names])
    rows = [
        {name: labels[name][code] for name, code in zip(names, row, strict=True)}
        for row in np.transpose(codes).tolist()
    ]
    found = [_channel(row, net) for row in rows]
    _check_elements(found, net)
    found = _named_only_where_needed([_on_its_bus(channel, net, moved_buses) for channel in found])
    channels = tuple(sorted(set(found)))
    position = {channel: column for column, channel in enumerate(channels)}
    return np.array([position[channel] for channel in found])[group], channels


def _channel(row: dict[str, Any], net: Any) -> Channel:
    def label(name: str, allowed: Any, where: str = "") -> str:
        text = "" if row.get(name) is None else str(row[name]).strip().lower()
        if text not in allowed:
            close = get_close_matches(text, [word for word in allowed if word], 1)
            raise MeasurementError(
                f"{name} {row.get(name)!r} is not known{where}. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + f"Use one of: {listed((word for word in allowed if word), 20)}."
            )
        return text

    element_type = label("element_type", KINDS)
    try:
        element = int(float(row["element"]))
        if element != float(row["element"]):
            raise ValueError
    except (TypeError, ValueError, OverflowError):
        raise MeasurementError(
            f"element {row['element']!r} is not an index of net.{element_type}. "
            "To match meters by name, read the data with read_measurements."
        ) from None
    where = f" for {element_type} {element}"
    kind = label("measurement_type", KINDS[element_type], where)
    side, phases = "", ["", *PHASES]
    if element_type in SIDES:
        row["side"] = _side_named_by_bus(row.get("side"), net[element_type], element, SIDES[element_type])
        side = label("side", SIDES[element_type], where)
    else:
        phases += [*PAIRS, UNKNOWN_PHASE]
    device = "" if row.get("meter") is None else str(row["meter"]).strip()
    return Channel(kind, element_type, element, side, label("phase", phases, where), device)


def _side_named_by_bus(side: Any, table: pd.DataFrame, element: int, sides: tuple[str, ...]) -> Any:
    """pandapower lets a bus index stand for the side."""
    if element in table.index and str(side).removesuffix(".0").isdigit():
        for name in sides:
            if table.at[element, f"{name}_bus"] == int(float(side)):
                return name
    return side


def _check_elements(channels: list[Channel], net: Any) -> None:
    for element_type in sorted({channel.element_type for channel in channels}):
        named = {channel.element for channel in channels if channel.element_type == element_type}
        if unknown := sorted(named.difference(net[element_type].index.tolist())):
            raise MeasurementError(
                f"The readings name {element_type} {listed(unknown)}, which is not in net.{element_type}. "
                "Check that net and readings belong together, or remove these rows."
            )


def _on_its_bus(channel: Channel, net: Any, moved_buses: dict[int, int]) -> Channel:
    """The voltage of a load is that of its bus, read by the load's own meter."""
    if channel.element_type == "bus":
        if channel.element not in moved_buses:
            return channel
        return channel._replace(
            element=moved_buses[channel.element], device=channel.device or str(channel.meter)
        )
    if channel.side:
        return channel
    channel = channel._replace(device=channel.device or str(channel.meter))
    if channel.kind not in ("v", "va"):
        return channel
    return channel._replace(
        element_type="bus", element=int(net[channel.element_type].bus.at[channel.element])
    )


def _named_only_where_needed(channels: list[Channel]) -> list[Channel]:
    """A meter keeps its name if another one reads the same quantity in the same place."""
    count = Counter(place[:4] for place in {(*channel[:4], channel.device) for channel in channels})
    named = {channel.device for channel in channels if count[channel[:4]] > 1}
    return [channel if channel.device in named else channel._replace(device="") for channel in channels]
