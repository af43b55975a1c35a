"""Gives a first phase to the single-phase meters whose phase is not known. The survey may move them."""

import numpy as np

from pp_lineid.arrays import PHASES
from pp_lineid.grid.model import Grid
from pp_lineid.readings.model import UNKNOWN_PHASE, Channel, Readings


def with_guessed_phases(readings: Readings, grid: Grid) -> Readings:
    """They take the phase of their customers. So do the phaseless readings of a single-phase customer."""
    if grid.conductors == 1:
        return readings
    rating: dict[tuple[str, int], np.ndarray] = {}
    for customer in grid.customers:
        for place in (customer[:2], ("bus", customer.bus)):
            rating[place] = rating.get(place, 0) + np.array(customer.rating) * (1 - 2 * customer.is_delta)
    phased = {
        _bus_of(c, grid) for c in readings.channels if c.phase not in ("", UNKNOWN_PHASE) and c.kind == "v"
    }
    owner = {c.device: c[1:3] for c in readings.channels if c.device and c.element_type != "bus"}
    changes = {}
    for channel in readings.channels:
        own = rating.get(owner.get(channel.device, channel[1:3]), np.zeros(3))
        is_single = np.count_nonzero(own) == 1 and own.max() > 0 and _bus_of(channel, grid) not in phased
        if not channel.side and (channel.phase == UNKNOWN_PHASE or (is_single and not channel.phase)):
            changes[channel] = {"phase": PHASES[int(np.abs(own).argmax())]}
    return readings.relabelled(changes)


def _bus_of(channel: Channel, grid: Grid) -> int:
    return channel.element if channel.element_type == "bus" else grid.bus_of_customer.get(channel[1:3], -1)
