"""Where the meters are, what they report, and how they err."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import PHASES, Array
from pp_lineid.errors import OptionError, listed
from pp_lineid.grid.customers import read_customers
from pp_lineid.readings.model import Channel
from pp_lineid.simulation.flow import Flow, Places
from pp_lineid.simulation.profiles import Legs

# Of the deviation that the class allows. Most of a real meter's error is the same in every reading.
FIXED_SHARE, NOISE_SHARE = np.sqrt(0.91), 0.3


@dataclass(frozen=True)
class Metering:
    metered_share: float
    accuracy_class: float
    voltages: str
    powers: str
    reactive: bool
    voltage_step_v: float
    substation: bool

    def __post_init__(self) -> None:
        for name, allowed in (("voltages", ("mean", "sample")), ("powers", ("phase", "total"))):
            if getattr(self, name) not in allowed:
                raise OptionError(
                    f"{name} must be {allowed[0]!r} or {allowed[1]!r}, not {getattr(self, name)!r}."
                )
        if not (isinstance(self.metered_share, Real) and 0 < self.metered_share <= 1):
            raise OptionError(
                f"metered_share must be above 0 and at most 1 (0.6 means 60 %), not {self.metered_share!r}."
            )
        for name in ("accuracy_class", "voltage_step_v"):
            if not (isinstance(value := getattr(self, name), Real) and 0 <= float(value) < np.inf):
                raise OptionError(f"{name} must be a number of 0 or more, not {value!r}.")


class Sites:
    """The buses of customers and of substations, and those with a meter."""

    def __init__(
        self, net: Any, live_buses: list[int], share: float, buses: Iterable[int] | None, seed: int
    ) -> None:
        live = set(live_buses)
        elements = [element for element in read_customers(net) if element.bus in live]
        supplies = [element for element in elements if element.is_supply]
        drawing = {e.bus for e in elements if e.element_type != "shunt"}
        self.customers = sorted(drawing - {supply.bus for supply in supplies})

        def is_working(name: str, code: str) -> pd.Series:
            is_open = (net.switch.et == code) & ~net.switch.closed.astype(bool)
            is_fed = net[name].filter(regex="v_bus$").isin(live).all(axis=1)
            return (
                net[name].in_service.astype(bool)
                & is_fed
                & ~net[name].index.isin(net.switch.element[is_open])
            )

        trafo, trafo3w = net.trafo[is_working("trafo", "t")], net.trafo3w[is_working("trafo3w", "t3")]
        heads = [("trafo", element) for element in trafo.index.tolist()]
        self.busbars = sorted({*trafo.lv_bus.tolist(), *trafo3w.mv_bus.tolist(), *trafo3w.lv_bus.tolist()})
        if not self.busbars:
            self.busbars = sorted({supply.bus for supply in supplies})
            heads = [supply[:2] for supply in supplies if len(supplies) == 1 and supply[0] == "ext_grid"]
        if buses is None:  # a larger share keeps the meters of a smaller one
            order = np.random.default_rng([seed, 1]).permutation(self.customers)
            buses = order[: max(1, round(share * len(order)))].tolist()
        self.metered = set(buses) if isinstance(buses, Iterable) else {buses}
        if unknown := self.metered - live:
            raise OptionError(f"buses names {listed(unknown)}, which is no energised index of net.bus.")
        self.places = Places(sorted({*drawing, *self.busbars, *self.metered}), heads)
        self.on_all_phases = {e.bus for e in elements if not e.element_type.startswith("asymmetric")}
        self.on_all_phases |= set(self.places.buses) - set(self.customers)


def report(
    net: Any, sites: Sites, legs: Legs, means: Flow, vm_pu: Array, metering: Metering, seed: int
) -> tuple[list[Channel], Array]:
    """The channels, and their readings by step. A meter's errors do not depend on which others there are."""
    names = list(PHASES) if vm_pu.shape[2] == 3 else [""]
    position, metered = {bus: n for n, bus in enumerate(sites.places.buses)}, sites.metered
    exact: dict[Channel, Array] = {}

    def add_powers(
        place: tuple[str, int, str], power_mva: Array, conductors: list[int], is_total: bool
    ) -> None:
        parts = {"": power_mva.sum(axis=1)} if is_total else {names[n]: power_mva[:, n] for n in conductors}
        for phase, power in parts.items():
            exact[Channel("p", *place, phase)] = power.real
            if metering.reactive or place[0] != "bus":
                exact[Channel("q", *place, phase)] = power.imag

    every, busbars = list(range(len(names))), sites.busbars if metering.substation else []
    for bus in sorted({*metered, *busbars}):
        own = legs.bus == bus
        used = sorted(
            {*legs.conductor[own].tolist(), *((legs.conductor[own & legs.is_delta] + 1) % 3).tolist()}
        )
        used = every if bus in sites.on_all_phases or bus in busbars else used
        exact |= {Channel("v", "bus", bus, "", names[n]): vm_pu[:, position[bus], n] for n in used}
        if bus in metered and bus in sites.customers:
            is_total = metering.powers == "total" and len(used) > 1
            add_powers(("bus", bus, ""), means.bus_mva[:, position[bus]], used, is_total)
    for n, (table, element) in enumerate(sites.places.heads if metering.substation else ()):
        add_powers((table, element, "lv" * (table == "trafo")), means.head_mva[:, n], every, False)
    if not exact:
        raise OptionError("buses is empty and the substation has no meter. Name at least one bus.")
    return list(exact), np.column_stack([_read(net, *item, metering, seed) for item in exact.items()])


def _read(net: Any, channel: Channel, exact: Array, metering: Metering, seed: int) -> Array:
    def rng(*words: str) -> np.random.Generator:
        return np.random.default_rng([seed, 2, *f"{channel.meter} {channel.phase} {words}".encode()])

    std, is_voltage = metering.accuracy_class / 300, channel.kind == "v"
    size = 1.0 if is_voltage else np.maximum(np.abs(exact), np.abs(exact).mean())
    value = exact * (1 + FIXED_SHARE * std * rng(str(is_voltage)).standard_normal())  # P and Q share a gain
    value += NOISE_SHARE * std * size * rng(channel.kind).standard_normal(len(exact))
    if not (is_voltage and metering.voltage_step_v):
        return value
    step_pu = metering.voltage_step_v / (1e3 * net.bus.vn_kv.at[channel.element] / np.sqrt(3))
    return np.round(value / step_pu) * step_pu
