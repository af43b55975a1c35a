"""The estimation problem as arrays: a circuit, what drives it, what is read from it, and the readings.

Everything uncertain is a *channel*. Inputs (powers, supply voltages, taps) drive the circuit; outputs
(voltages, flows) follow from it. Arrays by channel list the outputs first.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.circuit import Circuit
from pp_lineid.findings import Finding
from pp_lineid.readings.model import Channel, Readings


class Role(IntEnum):
    VOLTAGE = 0
    ANGLE = 1
    FLOW = 2
    CURRENT = 3
    POWER = 4  # the first input
    GUESSED_POWER = 5
    SUPPLY = 6
    SUPPLY_ANGLE = 7
    UNBALANCE = 8
    TAP = 9
    UNBALANCE_ANGLE = 10


# Supplies and taps follow the load, so any realistic spread would pass for knowledge about the lines next to
# them. Magnitudes hardly see the angles between the phases, whose narrow spread keeps them from drifting.
SPREAD_WHEN_FREE = dict.fromkeys((Role.SUPPLY, Role.SUPPLY_ANGLE, Role.TAP), 10.0)
SPREAD_WHEN_FREE |= {Role.UNBALANCE: 0.02, Role.UNBALANCE_ANGLE: 0.003}
FAMILIES = ((Role.VOLTAGE,), (Role.ANGLE,), (Role.POWER, Role.FLOW, Role.CURRENT))  # of like noise
SMALLEST_STD_PU = 1e-8  # below this, rounding in the load flow is the noise


@dataclass(frozen=True)
class Ports:
    """Sources that act on the circuit: loads first, then taps, then supplies.

    With setpoint s and sensed value v, a load draws the current conj(s / v), a tap adds s v, a supply is s.
    """

    n_loads: int
    n_taps: int
    drive: sparse.csc_array  # (unknowns, ports)
    sense: Array  # a probe for each port
    setpoint: sparse.csr_array  # (ports, inputs), complex


@dataclass(frozen=True)
class Outputs:
    """An output is |a|, angle(a), or Re(scale a conj(b)) plus some inputs, where a and b are probes."""

    a: Array
    b: Array
    scale: Array
    feed: sparse.csr_array  # (outputs, inputs)


@dataclass
class Problem:
    readings: Readings
    circuit: Circuit
    probes: sparse.csr_array  # (probes, unknowns): the voltages and currents that matter
    ports: Ports
    outputs: Outputs
    supply_probes: Array  # (supplies, 2): positive-sequence voltage and current
    role: Array
    column: Array  # in `readings`, or -1
    starts_free: Array  # other supply and tap inputs are held until the readings show that they move
    owner: list[tuple[str, int]]  # the element that each channel belongs to
    value: Array  # (steps, channels) in pu; for an input that was not read, what is expected
    variance: Array
    unread: Array  # (steps, channels): a gap, or a power without a meter
    findings: list[Finding]

    @property
    def n_outputs(self) -> int:
        return len(self.outputs.a)

    @property
    def is_reading(self) -> Array:
        return self.column >= 0

    def has_role(self, *roles: Role) -> Array:
        return np.array([role in roles for role in Role])[self.role]

    def channel(self, position: int | np.integer) -> Channel:
        return self.readings.channels[self.column[position]]

    @cached_property
    def sign_mistakes(self) -> sparse.csr_array:
        """By row, the channels that one mistake reverses: P, Q or both; of a phase, a meter or all."""
        sets: dict[tuple[object, ...], list[int]] = {}
        for position in np.flatnonzero(self.has_role(Role.POWER, Role.FLOW)).tolist():
            kind, *place = self.channel(position)
            for scope in (0, 1, 3, 4):
                for kinds in ("pq", kind):
                    sets.setdefault((*place[:scope], kinds), []).append(position)
        rows = sorted({tuple(members) for members in sets.values()})
        columns, starts = np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(rows), len(self.role)))
