"""What a hypothesis works with: the case, its meters, and claims that change it."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.contracts import Proposal
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Customer, Grid
from pp_lineid.readings.model import Channel, Meter, Readings


@dataclass(frozen=True)
class Case:
    """All that a fit is made from."""

    grid: Grid
    readings: Readings
    prior_std: Array
    params: str

    @property
    def has_free_lines(self) -> bool:
        """Whether the user lets each line take any impedance that the readings may ask for."""
        is_held = self.prior_std[self.grid.branches.line[self.grid.branches.line >= 0]] == 0
        free = ("rx",) if self.grid.conductors == 1 else ("sequence", "matrix")
        return self.params in free and not is_held.any()


class Device(NamedTuple):
    """A voltage meter, with the powers that it reads and the customers that it stands for."""

    bus: int  # as recorded
    voltages: tuple[Channel, ...]  # labels
    labels: tuple[Channel, ...]  # of all its readings
    customers: tuple[Customer, ...]

    @property
    def meter(self) -> Meter:
        return self.voltages[0].meter

    @property
    def elements(self) -> set[tuple[str, int]]:
        return {customer[:2] for customer in self.customers}

    @property
    def owner(self) -> Meter:
        """What a proposal names: its first load, or else any customer, or else its bus."""
        return Meter(*min(self.customers, key=lambda c: -c.sign)[:2]) if self.customers else self.meter

    def __str__(self) -> str:
        return f"{self.owner} at bus {self.bus}" if self.customers else f"the meter at bus {self.bus}"

    def channel(self, case: Case, voltage: int = 0) -> Channel:
        """Where `case` takes that voltage to be."""
        return case.readings.channels[case.readings.column_of_label[self.voltages[voltage]]]


class Claim:
    """One statement of what is different from the record. Subclasses are frozen dataclasses."""

    # Claims are applied in this order: time, meters, phases, the lines' ends, new lines.
    TIME, METER, PHASE, TOPOLOGY, ADDITION = range(5)
    stage: ClassVar[int]

    @property
    def rank(self) -> int:
        """Within its stage."""
        return 0

    def apply(self, case: Case) -> Case:
        raise NotImplementedError

    def findings(self, recorded: Case, mended: Case) -> list[Finding]:
        return []

    def proposals(self, recorded: Case, mended: Case) -> list[Proposal]:
        """The search sets their status."""
        return []


Subject = tuple[str, Hashable]  # a hypothesis, and what it is about. Each subject has one claim at most
Explanation = Mapping[Subject, Claim]


class Candidate(NamedTuple):
    """A change of the explanation, and what the survey expects of it."""

    changes: tuple[tuple[Subject, Claim | None], ...]  # None withdraws a claim
    evidence: float  # the log of how much likelier the readings become
    cost: float  # the log of the prior odds against it
    is_alone: bool = False  # it is not tried together with others of its hypothesis
    # It changes which readings there are, so that no refit can be compared with the present one.
    is_unchecked: bool = False
    restarts: bool = False  # it changes the model, so the claims made under the old one are dropped
    size: float = np.nan  # of the misfit that it removes. Far smaller ones may be its echoes, and wait
    weighs_levels: bool = False  # it shows mostly in mean voltages, which the survey else leaves to offsets
    is_rough: bool = False  # only a refit can say whether it is a near tie

    @property
    def log_odds(self) -> float:
        return self.evidence - self.cost

    @property
    def subjects(self) -> set[Subject]:
        return {subject for subject, _ in self.changes}


def changed(explanation: Explanation, candidates: list[Candidate]) -> Explanation:
    claims = dict(explanation) | {subject: claim for each in candidates for subject, claim in each.changes}
    return {subject: claim for subject, claim in claims.items() if claim is not None}


def applied(case: Case, explanation: Explanation, stages: range = range(Claim.ADDITION + 1)) -> Case:
    for _, claim in sorted(
        explanation.items(), key=lambda item: (item[1].stage, item[1].rank, repr(item[0]))
    ):
        if claim.stage in stages:
            case = claim.apply(case)
    return case


def find_devices(case: Case) -> list[Device]:
    """A bus's only voltage meter stands for all that is there. Each of several has what bears its name."""
    grid, at_bus, customers_at = case.grid, defaultdict(list), defaultdict(list)
    for label in case.readings.labels:
        if not label.side:
            at_bus[label.element if label.element_type == "bus" else grid.bus_of_customer[label[1:3]]].append(
                label
            )
    for customer in grid.customers:
        if not customer.is_supply:
            customers_at[customer.bus].append(customer)
    devices = []
    for bus, labels in sorted(at_bus.items()):
        names = sorted({label.device for label in labels if label.kind == "v"})
        for name in names if bus >= 0 else ():
            own = tuple(label for label in labels if label.device == name or len(names) == 1)
            owners = {name, *(str(label.meter) for label in own)}
            customers = (c for c in customers_at[bus] if len(names) == 1 or str(Meter(*c[:2])) in owners)
            devices.append(Device(bus, tuple(c for c in own if c.kind == "v"), own, tuple(customers)))
    return devices
