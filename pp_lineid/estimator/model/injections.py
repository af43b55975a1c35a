"""Decides what injects power at each bus, which readings give it, and which readings check it."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import PHASES, Array
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Customer, Grid
from pp_lineid.readings.model import PAIRS, Channel, Meter, Readings


class Injection(NamedTuple):
    """A complex power that is drawn at a bus, and spread over its conductors in fixed shares."""

    bus: int
    share: Array
    is_delta: bool  # conductor 0 then means between a and b, and so on
    p_column: int  # in the readings; -1 if it is not metered
    q_column: int
    sign: int  # turns the readings into consumption
    load_rating: float
    generation_rating: float
    controls_voltage: bool  # its Q has nothing to do with its P
    meter: Meter | None = None
    split_of: int = -1  # the total that it moves onto one phase, and off the others
    share_of_total: float = 0.0  # which that phase is expected to have
    follows_generation: bool = False  # it moves the generation within that total, which may be on one phase


class Balance(NamedTuple):
    """A power reading that equals some injections less what a supply delivers."""

    column: int
    injections: dict[int, float]  # position -> coefficient
    supply: int  # -1 for none
    supply_sign: int


@dataclass
class Injections:
    shunt: Array  # the grid's, less the shunts whose power is read instead
    injections: list[Injection] = field(default_factory=list)
    balances: list[Balance] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)


def find_injections(grid: Grid, readings: Readings) -> Injections:
    return _Finder(grid, readings).found


class _Finder:
    def __init__(self, grid: Grid, readings: Readings) -> None:
        self.grid, self.readings = grid, readings
        self.phases = [""] if grid.conductors == 1 else list(PHASES)
        self.found = Injections(grid.shunt.copy())
        self.powers: dict[Meter, dict[tuple[str, str], int]] = defaultdict(dict)
        self.repeats: dict[Meter, list[int]] = defaultdict(list)  # what a second meter reads again
        for column, channel in enumerate(readings.channels):
            if channel.kind not in ("p", "q") or channel.side:
                continue
            # The power between two phases is that of a delta's leg, which has the name of the first.
            if self.powers[channel.meter].setdefault((channel.kind, channel.phase[:1]), column) != column:
                self.repeats[channel.meter].append(column)
        at_bus: dict[int, list[Customer]] = {m.element: [] for m in self.powers if m.element_type == "bus"}
        for customer in grid.customers:
            at_bus.setdefault(customer.bus, []).append(customer)
        for bus, customers in sorted(at_bus.items()):
            self._add_bus(bus, customers)

    def _add_bus(self, bus: int, customers: list[Customer]) -> None:
        bus_meter, first = Meter("bus", bus), len(self.found.injections)
        supplies = [customer for customer in customers if customer.is_supply]
        metered = [c for c in customers if not c.is_supply and Meter(*c[:2]) in self.powers]
        others = [c for c in customers if not c.is_supply and c not in metered]
        if bus_meter in self.powers and not supplies and not metered:
            is_total = not any(phase for _, phase in self.powers[bus_meter])
            self._add_metered(bus_meter, bus, others, 1, is_total and any(c.is_delta for c in others))
            return
        for customer in metered:
            self._add_metered(Meter(*customer[:2]), bus, [customer], customer.sign, customer.is_delta)
        if bus_meter in self.powers:
            others = [self._as_unknown_load(customer) for customer in others]
        # A plain shunt stays in the grid; only what has a power of its own is unknown.
        others = [c for c in others if c.element_type not in ("shunt", "ward") or any(c.rating)]
        for generates, is_delta in sorted({(c.sign < 0, c.is_delta) for c in others}):
            alike = [c for c in others if (c.sign < 0, c.is_delta) == (generates, is_delta)]
            for conductor in self._connected(alike):
                self._append(bus, np.eye(len(self.phases))[conductor], alike, is_delta)
        supply = self._supply_number(bus, supplies)
        if bus_meter in self.powers and (supply >= 0 or not supplies):
            self._add_balances(bus_meter, first, sign=1, supply=supply, supply_sign=-1)
        if supply >= 0 and len(supplies) == 1:
            self._add_balances(Meter(*supplies[0][:2]), len(self.found.injections), 1, supply, supply_sign=1)

    def _supply_number(self, bus: int, supplies: list[Customer]) -> int:
        if not supplies:
            return -1
        node = self.grid.node_of_bus[bus]
        sharing = [c for c in self.grid.customers if c.is_supply and self.grid.node_of_bus[c.bus] == node]
        unknown_split = [Meter(*c[:2]) for c in supplies] if len(sharing) > 1 else []
        if len(sharing) > len(supplies):
            unknown_split.append(Meter("bus", bus))
        message = (
            "shares its node with another supply, so its power says nothing about the lines and is not used."
        )
        self.found.findings += [
            m.finding("unused_readings", message) for m in unknown_split if m in self.powers
        ]
        return -1 if len(sharing) > len(supplies) else self.grid.supply_node.tolist().index(node)

    def _as_unknown_load(self, customer: Customer) -> Customer:
        """A bus's reading includes its shunts, so beside other meters they are one more unknown."""
        if not customer.shunt or self.grid.conductors > 1:
            return customer
        self.found.shunt[self.grid.node_of_bus[customer.bus]] -= customer.shunt
        return customer._replace(rating=tuple(r + abs(customer.shunt) for r in customer.rating))

    def _add_metered(
        self, meter: Meter, bus: int, customers: list[Customer], sign: int, is_delta: bool
    ) -> None:
        columns, first = self.powers[meter], len(self.found.injections)
        if self.grid.conductors == 1 or meter.element_type in ("shunt", "ward"):
            kinds, shunt = {kind for kind, _ in columns}, sum(customer.shunt for customer in customers)
            self.found.shunt[self.grid.node_of_bus[bus]] -= complex(
                shunt.real * ("p" in kinds), shunt.imag * ("q" in kinds)
            )
        read = [
            n for n, phase in enumerate(self.phases) if ("p", phase) in columns or ("q", phase) in columns
        ]
        connected, checks = self._connected(customers), list(self.repeats[meter])
        is_delta |= any(self.readings.channels[column].phase in PAIRS for column in columns.values())
        if read:
            is_single_phase_meter = len(read) == 1 and sum(c.sign > 0 for c in customers) <= 1
            explained = is_single_phase_meter or len(connected) <= len(read) or not customers
            for conductor in read if explained else sorted({*read, *connected}):
                share = np.eye(len(self.phases))[conductor]
                self._append(bus, share, customers, is_delta, meter, self.phases[conductor], sign)
            checks += [column for (_, phase), column in columns.items() if not phase and len(self.phases) > 1]
        else:
            self._add_total(meter, bus, customers, sign, is_delta)
        for column in checks:
            self._add_balance(column, first, sign, supply=-1, supply_sign=0)

    def _add_total(
        self, meter: Meter, bus: int, customers: list[Customer], sign: int, is_delta: bool
    ) -> None:
        """It is expected to spread as the net's own powers do. What each phase has beyond that is unknown."""
        rating = sum((np.array(customer.rating) for customer in customers), np.zeros(3))
        share, total = (
            rating / rating.sum() if rating.any() else np.full(3, 1 / 3),
            len(self.found.injections),
        )
        self._append(bus, share, customers, is_delta, meter, "", sign)
        for n in np.flatnonzero(share) if np.count_nonzero(share) > 1 else ():
            split = self.found.injections[total]._replace(p_column=-1, q_column=-1, split_of=total)
            split = split._replace(share=np.eye(3)[n] - share, share_of_total=share[n])
            self.found.injections.append(split)
            if split.generation_rating and split.load_rating:
                self.found.injections.append(split._replace(follows_generation=True))

    def _connected(self, customers: list[Customer]) -> list[int]:
        used = {n for c in customers for n in range(3) if c.rating[n] or not any(c.rating)}
        return [0] if self.grid.conductors == 1 else sorted(used)

    def _append(
        self,
        bus: int,
        share: Array,
        customers: list[Customer],
        is_delta: bool,
        meter: Meter | None = None,
        phase: str = "",
        sign: int = 1,
    ) -> None:
        # In pu. A meter may sit on another phase than the net says, so take each one's largest.
        conductors = 3 if self.grid.conductors == 1 else 3 * np.count_nonzero(share)
        load, generation = (
            conductors * sum([max(c.rating) for c in customers if c.sign == own]) for own in (1, -1)
        )
        columns = self.powers[meter] if meter else {}
        controls = any(c.element_type in ("gen", "xward", "svc", "ssc", "dcline", "shunt") for c in customers)
        generates = not load and not generation and all(c.sign < 0 for c in customers)
        self.found.injections.append(
            Injection(
                bus,
                share,
                is_delta and self.grid.conductors > 1,
                columns.get(("p", phase), -1),
                columns.get(("q", phase), -1),
                sign,
                load,
                generation or (1e-12 if generates and customers else 0.0),
                controls,
                meter,
            )
        )

    def _add_balances(self, meter: Meter, first: int, sign: int, supply: int, supply_sign: int) -> None:
        for column in (*self.powers.get(meter, {}).values(), *self.repeats[meter]):
            self._add_balance(column, first, sign, supply, supply_sign)

    def _add_balance(self, column: int, first: int, sign: int, supply: int, supply_sign: int) -> None:
        """The reading checks the injections from position `first` on."""
        terms = {
            position: sign * self._seen_on(self.readings.channels[column], injection)
            for position, injection in enumerate(self.found.injections[first:], first)
        }
        self.found.balances.append(Balance(column, terms, supply, supply_sign))

    def _seen_on(self, channel: Channel, injection: Injection) -> float:
        if not channel.phase:
            return float(injection.share.sum())
        conductor = PHASES.index(channel.phase[0])
        if (
            injection.is_delta and channel.phase not in PAIRS
        ):  # roughly: each of the two legs at this phase gives half
            return float(injection.share[conductor] + injection.share[conductor - 1]) / 2
        return float(injection.share[conductor])
