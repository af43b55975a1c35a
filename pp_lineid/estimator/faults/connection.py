"""Hypothesis: a customer is connected at another place, on its own feeder or on another.

Its voltage follows that of the joint where it really hangs. It then takes a spare dead end there, or brings
its service cable along, or stands on the joint itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array, without
from pp_lineid.contracts import Proposal
from pp_lineid.estimator.faults import phase, service_line, sign
from pp_lineid.estimator.faults.claims import Candidate, Case, Claim, Device, Subject
from pp_lineid.estimator.faults.sight import Sight
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.estimator.faults.topology import Topology
from pp_lineid.grid.edits import SetValue
from pp_lineid.grid.rewiring import with_line_end_at

KIND = "connection"
MOST_SUSPECTS = 16
BEHIND_A_NEIGHBOUR = 0.2  # of the best evidence, by which such a place must lead
SAME_PLACE = 0.005  # of the evidence for the best node: others within it count as the same place
OTHER_PLACE = (
    0.06  # of the squared voltage difference to the recorded place: beyond it lies another explanation
)
LIKE_FACTOR = 2.5  # of resistances, for a recorded cable to be the one that the readings ask for


@dataclass(frozen=True)
class Elsewhere(Claim):
    device: Device
    bus: int
    line: int = -1  # its service cable, if that comes along
    old_joint: int = -1
    stage = Claim.TOPOLOGY

    def apply(self, case: Case) -> Case:
        if self.line < 0:
            return _tentative(service_line.moved(case, self.device, self.bus), self.bus)
        # The record's length was that to the wrong joint.
        prior_std, row = case.prior_std.copy(), case.grid.lines.index.get_loc(self.line)
        prior_std[row] = max(prior_std[row], service_line.NEW_LINE_STD) * (prior_std[row] > 0)
        grid = with_line_end_at(case.grid, self.line, self.old_joint, self.bus)
        return _tentative(replace(case, grid=grid, prior_std=prior_std), self.device.bus)

    def proposals(self, recorded: Case, mended: Case) -> list[Proposal]:
        device, old, how = self.device, self.device.bus, f"It is recorded at bus {self.device.bus}"
        edits = tuple(SetValue(*element, "bus", self.bus) for element in sorted(device.elements))
        if self.line >= 0:
            lines, old = recorded.grid.lines, self.old_joint
            column = "from_bus" if lines.buses[lines.index.get_loc(self.line), 0] == old else "to_bus"
            edits, how = (
                (SetValue("line", self.line, column, self.bus),),
                f"Its line {self.line} is recorded from bus {old}",
            )
        message = (
            f"Trace the connection of {device.owner}. {how}, but its voltage follows that of bus "
            f"{self.bus}. The readings place it on that stretch of cable, and not at one joint."
        )
        return [Proposal(KIND, *device.owner[:2], old, self.bus, message, device.bus, device.voltages, edits)]


def _tentative(case: Case, bus: int) -> Case:
    """Else the two parts of the cable would make up for a joint in the wrong place."""
    return replace(case, grid=replace(case.grid, tentative_buses=case.grid.tentative_buses | {bus}))


def moved_buses(survey: Survey) -> list[int]:
    return [
        claim.device.channel(survey.case).element
        for claim in survey.explanation.values()
        if isinstance(claim, Elsewhere)
    ]


def candidates(survey: Survey) -> Iterator[Candidate]:
    """A misplaced customer's power makes its neighbours look misplaced, and holds others that were moved to
    the same wrong place. So the suspects are ranked again, with all their powers regressed out."""
    if survey.case.params == "line_type":  # a line that is unlike its type would pass for a wrong place
        return
    topology = Topology(survey.case, survey.inquiry.recorded.grid.free_bus)
    offers = {
        device: list(_offers(survey, topology, device, sight))
        for device in survey.inquiry.devices
        if device.customers and (sight := survey.sight(device)) and not topology.is_station[sight.node]
    }
    promise = {
        device: np.inf if (KIND, device) in survey.explanation else max(each.log_odds for each in own)
        for device, own in offers.items()
        if own or (KIND, device) in survey.explanation
    }
    suspects = sorted(promise, key=lambda device: -promise[device])[:MOST_SUSPECTS]
    moved = [device for device in suspects if (KIND, device) in survey.explanation]
    for device, own in offers.items():
        others = moved if device in moved else suspects
        if len(others) > 1 and device in promise and (sight := survey.sight_beside(device, others)):
            again = list(_offers(survey, topology, device, sight))
            # With its neighbours' powers out of sight, a moved device ties with many places.
            own = own + [each for each in again if each.evidence > 0] if device in moved else again
        yield from own


def _offers(survey: Survey, topology: Topology, device: Device, sight: Sight) -> Iterator[Candidate]:
    """The best other place. For a moved device also the way back, and the best place far from both."""
    present, options = survey.explanation.get((KIND, device)), phase.orders(device, survey.inquiry.recorded)
    scatters = {phases: sight.log_scatter(phases) for phases in options}
    here = min(scatter[sight.node] for scatter in scatters.values())
    half = survey.independent(sight.n_steps, sight.lasting_steps) / 2
    is_open = topology.may_host(sight.node)
    phases = min(scatters, key=lambda each: scatters[each][is_open].min(initial=np.inf))
    evidence = np.where(is_open, half * (here - scatters[phases]), -np.inf)
    if not isinstance(present, Elsewhere):
        is_far = (
            survey.places.distance(phases[0], sight.node) > len(survey.steps) * thresholds.LEAST_MOVE_PU**2
        )
        yield from _best(survey, topology, device, sight, phases, np.where(is_far, evidence, -np.inf))
        return
    old = survey.case.grid.node_of_bus[device.bus if present.line < 0 else present.old_joint]
    back = changes_for(survey, device, None, None)
    yield Candidate(back, evidence[old], -thresholds.PRIOR_LOG_ODDS[KIND], size=_removed(sight, phases, old))
    if evidence[old] > -half:  # the lines may have been bent to suit the move, which only a refit undoes
        yield Candidate(back, 0.0, -thresholds.PRIOR_LOG_ODDS[KIND], is_alone=True, is_rough=True)
    if evidence.max() <= thresholds.SURE_LOG_ODDS:  # a near place that fits alike is no other explanation
        distance = survey.places.distance_beside(phases[0], sight.node, sight.own)
        evidence[distance <= OTHER_PLACE * distance[old]] = -np.inf
    yield from _best(survey, topology, device, sight, phases, evidence)


def _best(
    survey: Survey, topology: Topology, device: Device, sight: Sight, phases: tuple[str, ...], evidence: Array
) -> Iterator[Candidate]:
    is_claimed = (KIND, device) in survey.explanation
    if not evidence.max() > -thresholds.SURE_LOG_ODDS + thresholds.PRIOR_LOG_ODDS[KIND] * (not is_claimed):
        return
    # Customers hang on joints, and seldom on the end of a neighbour's service cable.
    extra = topology.distance_cost(device.bus)
    extra = extra + (topology.is_used & (topology.degree == 1)) * BEHIND_A_NEIGHBOUR * max(
        evidence.max(), 0.0
    )
    node = int((evidence - extra).argmax())
    if survey.problem.is_expected.any() and not _follows_read_powers(survey, sight, phases, node):
        return
    is_guessed = survey.problem.guessed_share > thresholds.MOSTLY_GUESSED and not is_claimed
    if is_guessed and _removed(sight, phases, node) < len(phases) * thresholds.LEAST_MOVE_AMONG_GUESSES_PU**2:
        return
    if node == sight.node and not topology.has_bus[node]:
        return
    fits_alike = evidence >= evidence[node] - max(thresholds.POSSIBLE_LOG_ODDS, SAME_PLACE * evidence[node])
    claim, service = _placed(survey, topology, device, sight, phases, node, fits_alike)
    changes, cost = changes_for(survey, device, claim, service), extra[node] - extra[sight.node] * is_claimed
    cost += thresholds.PRIOR_LOG_ODDS[KIND] * (not is_claimed)
    if phases != tuple(channel.phase for channel in sight.channels):
        on_phases = phase.orders(device, survey.inquiry.recorded)[phases]
        changes = (*changes, ((phase.KIND, device), on_phases))
        cost += phase.prior_cost(survey, device, on_phases)
    if sight.scatter(phases[0]).own_drop[node, 0] < 0:  # a sign was turned to suit the wrong place
        signs = ((sign.KIND, label) for label in device.labels)
        changes += tuple((subject, None) for subject in signs if subject in survey.explanation)
    if claim != survey.explanation.get((KIND, device)):
        yield Candidate(changes, float(evidence[node]), float(cost), size=_removed(sight, phases, node))


def _follows_read_powers(survey: Survey, sight: Sight, phases: tuple[str, ...], node: int) -> bool:
    """Meters that sample at one moment share what their means miss, as neighbours would."""
    is_power, rows = survey.problem.is_power, survey.places.rows
    change = [
        rows(phase)[0][node] - rows(old.phase)[0][sight.node]
        for phase, old in zip(phases, sight.channels, strict=True)
    ]
    predicted = survey.residuals.inputs[sight.is_read][:, is_power] @ np.transpose(change)[is_power]
    before, after = (
        np.var(without(each, sight.powers), axis=0) for each in (sight.surprise, sight.surprise - predicted)
    )
    half = survey.independent(sight.n_steps, sight.lasting_steps) / 2
    return bool(half * np.log(before / np.maximum(after, 1e-300)).sum() > thresholds.SURE_LOG_ODDS)


def _removed(sight: Sight, phases: tuple[str, ...], node: int) -> float:
    here = (
        sight.scatter(channel.phase).beside_own_power[sight.node, n]
        for n, channel in enumerate(sight.channels)
    )
    return float(
        sum(here) - sum(sight.scatter(phase).beside_own_power[node, n] for n, phase in enumerate(phases))
    )


def changes_for(
    survey: Survey, device: Device, claim: Claim | None, service: Claim | None
) -> tuple[tuple[Subject, Claim | None], ...]:
    changes: dict[Subject, Claim | None] = {(KIND, device): claim}
    if service or (service_line.KIND, device) in survey.explanation:
        changes[service_line.KIND, device] = service
    return tuple(changes.items())


def _placed(
    survey: Survey,
    topology: Topology,
    device: Device,
    sight: Sight,
    phases: tuple[str, ...],
    node: int,
    fits_alike: Array,
) -> tuple[Elsewhere, Claim | None]:
    """How the device gets to `node`, and the new service cable that it may need."""
    grid, (r_pu, parent) = survey.case.grid, survey.places.tree
    joint = topology.joint_of(node, parent)
    beyond = service_line.own_resistance_pu(sight, phases)
    needed = max(beyond[joint], 0.01 * r_pu[joint]) if np.isfinite(beyond[joint]) else np.nan
    spare = np.flatnonzero(topology.is_spare & fits_alike)
    spare_r = np.array([r_pu[end] - r_pu[topology.joint_of(end, parent)] for end in spare.tolist()])
    unlike = np.nan_to_num(np.abs(np.log(np.maximum(spare_r, 1e-15) / needed)))
    if unlike.min(initial=np.inf) < np.log(LIKE_FACTOR):
        return Elsewhere(device, grid.bus_of_node[spare[unlike.argmin()]]), None
    bus = grid.bus_of_node[joint]
    if cable := Topology(survey.inquiry.recorded).service_cable(device):
        return Elsewhere(device, bus, cable.line, cable.joint), None
    # A reading at a bus covers all that is there, so a bus that is in use cannot take the device itself.
    if topology.is_used[joint] or needed > thresholds.LEAST_SERVICE_SHARE * r_pu[joint]:
        return Elsewhere(device, bus), service_line.service_of(survey, device, joint, np.nan_to_num(needed))
    return Elsewhere(device, bus), None
