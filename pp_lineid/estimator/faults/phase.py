"""Hypothesis: a single-phase meter is on another phase, or a meter's terminals are in another order."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import PHASES
from pp_lineid.contracts import Proposal
from pp_lineid.estimator.faults.claims import Candidate, Case, Claim, Device, Explanation, Subject
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.findings import Finding
from pp_lineid.grid.edits import OnPhases
from pp_lineid.grid.model import Customer
from pp_lineid.grid.rewiring import with_customers_on
from pp_lineid.readings.model import PAIRS, UNKNOWN_PHASE

KIND = "phase"
ORDERS = tuple("".join(order) for order in permutations(PHASES))


def turned(phase: str, order: str) -> str:
    """Where a reading of `phase` belongs, if the terminals a, b and c are on `order`. One letter puts all on
    it.
    """
    if len(order) == 1:
        return order
    ends = {order[PHASES.index(letter)] for letter in phase}
    return next(pair for pair in PAIRS if set(pair) == ends) if phase in PAIRS else "".join(ends)


@dataclass(frozen=True)
class OnOtherPhases(Claim):
    device: Device
    order: str
    stage = Claim.PHASE

    def apply(self, case: Case) -> Case:
        own = [
            (c, channel)
            for c, channel in zip(case.readings.labels, case.readings.channels, strict=True)
            if c in self.device.labels
        ]
        readings = case.readings.relabelled(
            {c: {"phase": turned(channel.phase, self.order)} for c, channel in own}
        )
        grid = with_customers_on(case.grid, {customer[:2] for customer in self._movable}, self._phase_of)
        return replace(case, grid=grid, readings=readings)

    @property
    def _phase_of(self) -> tuple[int, ...]:
        return tuple(PHASES.index(letter) for letter in (self.order * 3)[:3])

    @property
    def _movable(self) -> list[Customer]:
        """A single-phase meter says nothing of a customer that the net has on several phases."""
        by_phase = [
            c for c in self.device.customers if c.element_type.startswith("asymmetric") and not c.is_delta
        ]
        return [c for c in by_phase if len(self.order) == 3 or np.count_nonzero(c.rating) == 1]

    def findings(self, recorded: Case, mended: Case) -> list[Finding]:
        old = self.device.voltages[0].phase
        if len(self.order) == 3 or old in ("", UNKNOWN_PHASE, self.order):
            return []
        message = (
            f"is recorded on phase {old}, but its voltage follows phase {self.order}. It was fitted on phase "
            f"{self.order}. Correct the export. If the net needs it too, that is in result.proposals."
        )
        return [
            meter.finding("wrong_phase", message) for meter in sorted({c.meter for c in self.device.labels})
        ]

    def proposals(self, recorded: Case, mended: Case) -> list[Proposal]:
        device, edits = self.device, tuple(OnPhases(*c[:2], self._phase_of) for c in self._movable)
        if len(self.order) == 3:
            kind, old = "terminal_order", PHASES
            message = (
                f"Check the terminals of {'the meter of ' * bool(device.customers)}{device}: the voltages "
                f"that it calls a, b and c follow the station's phases {', '.join(self.order)}."
            )
        else:
            in_net = {PHASES[int(np.argmax(customer.rating))] for customer in self._movable}
            if in_net == {self.order}:
                return []
            kind, old = "phase", min(in_net - {self.order}, default=device.voltages[0].phase or UNKNOWN_PHASE)
            message = (
                f"Check the phase of {device}: it is recorded on {old}, but its voltage follows phase "
                f"{self.order}."
            )
        return [
            Proposal(kind, *device.owner[:2], old, self.order, message, device.bus, device.voltages, edits)
        ]


def orders(device: Device, recorded: Case) -> dict[tuple[str, ...], OnOtherPhases | None]:
    """By the phases that its voltages would then have. None is the record."""
    phases = tuple(device.channel(recorded, n).phase for n in range(len(device.voltages)))
    found: dict[tuple[str, ...], OnOtherPhases | None] = {phases: None}
    own = {recorded.readings.channels[recorded.readings.column_of_label[c]].phase for c in device.labels}
    is_single = len(phases) == 1 and phases[0] not in PAIRS and own <= {phases[0], ""}
    for order in () if recorded.grid.conductors == 1 else PHASES if is_single else ORDERS:
        found.setdefault(tuple(turned(phase, order) for phase in phases), OnOtherPhases(device, order))
    return found


def prior_cost(survey: Survey, device: Device, claim: Claim | None) -> float:
    """Of `claim` in place of the present one. A phase that nobody recorded costs nothing."""
    is_recorded = (
        device.voltages[0].phase not in ("", UNKNOWN_PHASE)
        or not device.channel(survey.inquiry.recorded).phase
    )
    return (
        thresholds.PRIOR_LOG_ODDS[KIND] * is_recorded * (bool(claim) - ((KIND, device) in survey.explanation))
    )


def candidates(survey: Survey) -> Iterator[Candidate]:
    grid, devices = survey.case.grid, survey.inquiry.devices
    n_at_kv = Counter(grid.node_kv[grid.node_of_bus[device.bus]] for device in devices)
    for device in devices:
        if n_at_kv[grid.node_kv[grid.node_of_bus[device.bus]]] == 1:  # no other meter names the phases there
            continue
        options = (
            orders(device, survey.inquiry.recorded)
            if device.voltages[0] in survey.problem.position_of_label
            else {}
        )
        if len(options) < 2 or not (sight := survey.sight(device)):
            continue
        present = tuple(channel.phase for channel in sight.channels)
        half = survey.independent(sight.n_steps, sight.lasting_steps) / 2
        of_phase = {
            phase: np.log(sight.scatter(phase).beside_own_power[sight.node])
            for phase in set(present).union(*options)
        }
        for phases, claim in options.items():
            if phases != present:
                pairs = enumerate(zip(present, phases, strict=True))
                evidence = half * sum(of_phase[old][n] - of_phase[new][n] for n, (old, new) in pairs)
                yield Candidate(
                    (((KIND, device), claim),), float(evidence), prior_cost(survey, device, claim)
                )


def implied_claims(survey: Survey) -> Explanation:
    """Where the meter's phase is right, and the net has its customer on another."""
    claims: dict[Subject, Claim] = {}
    for device in survey.inquiry.devices if survey.case.grid.conductors == 3 else ():
        if (sight := survey.sight(device)) and any(
            c and len(c.order) == 1 for c in orders(device, survey.inquiry.recorded).values()
        ):
            claim = OnOtherPhases(device, sight.channels[0].phase)
            if claim.order and any(
                each.edits for each in claim.proposals(survey.inquiry.recorded, survey.case)
            ):
                claims[KIND, device] = claim
    return claims
