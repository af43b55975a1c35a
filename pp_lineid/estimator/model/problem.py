"""The estimation problem as arrays: a circuit, what drives it, what is read from it, and the readings.

Everything uncertain is a *channel*. Inputs (powers, supply voltages, taps) drive the circuit; outputs
(voltages, flows) follow from it. Arrays by channel list the outputs first.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.circuit import Circuit
from pp_lineid.findings import Finding
from pp_lineid.readings.model import Channel, Readings
from pp_lineid.thresholds import MOST_CUSTOMERS_A_FLOW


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
    SHIFT = 11  # of a transformer's angle


FAMILIES = ((Role.VOLTAGE,), (Role.ANGLE,), (Role.POWER, Role.FLOW, Role.CURRENT))  # of like errors
POWERS = (Role.POWER, Role.GUESSED_POWER)
SMALLEST_STD_PU = 1e-8  # below this, rounding in the load flow is the noise


class Source(NamedTuple):
    """Where a channel's values come from."""

    role: Role
    owner: tuple[str, int]
    column: int = -1  # in the readings
    to_pu: float = 1.0
    injection: int = -1
    is_reactive: bool = False
    is_split: bool = False  # it moves a total power between the phases
    recorded: float = 0.0
    is_shape: bool = False  # only its gain is unknown
    is_free: bool = False  # it answers the grid, so that no spread can be learnt for it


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
    """The fields of each `meters.Output`."""

    a: Array
    b: Array
    scale: Array
    feed: sparse.csr_array  # (outputs, inputs)


@dataclass(frozen=True)
class Problem:
    readings: Readings
    circuit: Circuit
    probes: sparse.csr_array  # (probes, unknowns): the voltages and currents that matter
    ports: Ports
    outputs: Outputs
    supply_probes: Array  # (supplies, 2): positive-sequence voltage and current
    sources: tuple[Source, ...]  # by channel
    value: Array  # (steps, channels) in pu; for an input that was not read, what is expected
    variance: Array
    unread: Array  # (steps, channels): a gap, or a power without a meter
    findings: list[Finding]

    @property
    def n_outputs(self) -> int:
        return len(self.outputs.a)

    @cached_property
    def role(self) -> Array:
        return np.array([source.role for source in self.sources])

    @cached_property
    def column(self) -> Array:
        return np.array([source.column for source in self.sources])

    @cached_property
    def is_reading(self) -> Array:
        return self.column >= 0

    @cached_property
    def is_free(self) -> Array:
        return np.array([source.is_free for source in self.sources])

    @cached_property
    def is_unmetered(self) -> Array:
        """The powers of customers without a meter."""
        read = {source.injection for source in self.sources if source.role == Role.POWER}
        is_own = np.array([not source.is_split and source.injection not in read for source in self.sources])
        return is_own & (self.role == Role.GUESSED_POWER)

    @cached_property
    def is_shape(self) -> Array:
        return np.array([source.is_shape for source in self.sources])

    @cached_property
    def is_optional(self) -> Array:
        """Taps, and a supply's angle and unbalance, which are held unless they are seen to move."""
        return (self.role > Role.SUPPLY) & ~self.is_free

    @cached_property
    def is_additive(self) -> Array:
        """Its fixed error is added. That of the others is a share of the value."""
        has_no_shape = self.has_role(Role.GUESSED_POWER) & (self.is_free | ~self.value.any(axis=0))
        return self.has_role(Role.ANGLE) | (self.role >= Role.SUPPLY) | has_no_shape

    @cached_property
    def is_power(self) -> Array:
        """By input."""
        return self.has_role(Role.POWER, Role.GUESSED_POWER)[self.n_outputs :]

    @cached_property
    def is_expected(self) -> Array:
        """The truth scatters around its value. With a reading, it is the value that scatters around the
        truth.
        """
        return self.has_role(Role.GUESSED_POWER) | (self.has_role(Role.POWER) & self.readings.is_averaged)

    @cached_property
    def guessed_share(self) -> float:
        """Of the active powers that drive the circuit."""
        is_active = np.array([not source.is_reactive for source in self.sources])
        n_read, n_guessed = (int(np.sum(is_active & (self.role == role))) for role in POWERS)
        return n_guessed / max(n_read + n_guessed, 1)

    @cached_property
    def is_summed(self) -> bool:
        """No customer's power is read, and too few flows to tell where the power goes."""
        n_flows = sum(self.channel(c).kind == "p" for c in np.flatnonzero(self.role == Role.FLOW))
        n_guessed = int(np.sum(self.role == Role.GUESSED_POWER)) / 2
        return self.guessed_share == 1 and n_guessed > MOST_CUSTOMERS_A_FLOW * n_flows

    @cached_property
    def probe_of_ratio(self) -> Array:
        """By tap and shift: the voltage that it multiplies, which its first port senses."""
        inputs = np.flatnonzero(self.has_role(Role.TAP, Role.SHIFT)[self.n_outputs :])
        return self.ports.sense[(self.ports.setpoint[:, inputs].toarray() != 0).argmax(axis=0)]

    @cached_property
    def class_std(self) -> Array:
        return np.where(self.is_reading, self.readings.class_std[self.column], 0.0)

    @cached_property
    def high_value(self) -> Array:
        sample = np.sort(np.abs(self.value[:: len(self.value) // 500 + 1]), axis=0)
        return sample[int(0.95 * len(sample))]

    @cached_property
    def least_noise_pu(self) -> float:
        return float(np.sqrt(self.variance[:, self.role <= Role.ANGLE].min()))

    @cached_property
    def names(self) -> list[Hashable]:
        """They stay the same when the structure is changed."""
        count: Counter[Hashable] = Counter()
        names: list[Hashable] = []
        for source in self.sources:
            count[source[:2]] += 1
            names.append(
                self.readings.labels[source.column]
                if source.column >= 0
                else (*source[:2], count[source[:2]])
            )
        return names

    @cached_property
    def position_of_label(self) -> dict[Channel, int]:
        return {self.label(position): position for position in np.flatnonzero(self.is_reading).tolist()}

    def has_role(self, *roles: Role) -> Array:
        return np.array([role in roles for role in Role])[self.role]

    def channel(self, position: int | np.integer) -> Channel:
        return self.readings.channels[self.column[position]]

    def label(self, position: int | np.integer) -> Channel:
        return self.readings.labels[self.column[position]]
