"""One class for each kind of reading that the circuit predicts. docs/model.md has their equations.

To add a kind, write its class and list it in KINDS. Powers at customers drive the circuit: see injections.py.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pp_lineid.estimator.model.probes import Probes
from pp_lineid.estimator.model.problem import Role
from pp_lineid.readings.model import Channel


class Output(NamedTuple):
    """By its role it is |a|, angle(a), or Re(scale a conj(b)) plus some inputs. `a` and `b` are probes."""

    role: Role
    to_pu: float
    a: int
    b: int
    scale: complex = 0
    feed: tuple[tuple[int, float], ...] = ()


class Kind(Protocol):
    def takes(self, channel: Channel) -> bool: ...

    def output(self, channel: Channel, probes: Probes) -> Output: ...


class Voltage:
    """The magnitude to neutral, between two phases, or of the positive sequence."""

    def takes(self, channel: Channel) -> bool:
        return channel.kind == "v"

    def output(self, channel: Channel, probes: Probes) -> Output:
        probe = probes.bus_voltage(channel.element, channel.phase)
        return Output(Role.VOLTAGE, 1.0, probe, probe)


class Angle:
    def takes(self, channel: Channel) -> bool:
        return channel.kind == "va"

    def output(self, channel: Channel, probes: Probes) -> Output:
        probe = probes.bus_voltage(channel.element, channel.phase)
        return Output(Role.ANGLE, np.pi / 180, probe, probe)


class Current:
    """The magnitude at one end of a branch."""

    def takes(self, channel: Channel) -> bool:
        return channel.kind == "i"

    def output(self, channel: Channel, probes: Probes) -> Output:
        node, _, current = probes.terminal(channel)
        return Output(Role.CURRENT, 1 / probes.grid.base_ka(node), current, current)


class Flow:
    """P or Q into one end of a branch, of one phase or in total."""

    def takes(self, channel: Channel) -> bool:
        return bool(channel.side)

    def output(self, channel: Channel, probes: Probes) -> Output:
        _, voltage, current = probes.terminal(channel)
        return Output(Role.FLOW, 1 / probes.grid.base_mva, voltage, current, power_scale(channel, probes.k))


KINDS: tuple[Kind, ...] = (Voltage(), Angle(), Current(), Flow())


def power_scale(channel: Channel, conductors: int) -> complex:
    """A total is taken in the positive sequence, which carries all but a trace of it."""
    return (1 if channel.phase else conductors) * (1 if channel.kind == "p" else -1j)
