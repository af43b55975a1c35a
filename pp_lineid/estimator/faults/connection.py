"""Hypothesis: a customer is connected at another place, on its own feeder or on another.

Its voltage follows that of the joint where it really hangs. It then takes a spare dead end there, or brings
its service cable along, or stands on the joint itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.contracts import Proposal
from pp_lineid.estimator.faults import phase, service_line
from pp_lineid.estimator.faults.claims import Candidate, Case, Claim, Device, Subject
from pp_lineid.estimator.faults.sight import Sight
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.estimator.faults.topology import Topology
from pp_lineid.grid.edits import SetValue
from pp_lineid.grid.rewiring import with_line_end_at

KIND = "connection"
SAME_PLACE = 0.02  # of the squared voltage difference to the present place: nodes within it count as one
OTHER_PLACE = 0.06  # likewise, to the recorded place: beyond it, a node is another explanation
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
            return service_line.moved(case, self.device, self.bus)
        return replace(case, grid=with_line_end_at(case.grid, self.line, self.old_joint, self.bus))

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
            f"Trace the connection of {device.owner}. {how}, but its voltage follows that of bus {self.bus}. The "
            "readings place it on that stretch of cable, and not at one joint."
        )
        return [Proposal(KIND, *device.owner[:2], old, self.bus, message, device.bus, device.voltages, edits)]


def candidates(survey: Survey) -> Iterator[Candidate]:
    topology, recorded = Topology(survey.case), survey.inquiry.recorded
    for device in survey.inquiry.devices:
        if not device.customers or not (sight := survey.sight(device)) or topology.is_station[sight.node]:
            continue
        present, options = survey.explanation.get((KIND, device)), phase.orders(device, recorded)
        scatters = {phases: sight.log_scatter(phases) for phases in options}
        here = min(scatter[sight.node] for scatter in scatters.values())
        half = survey.independent(sight.n_steps, sight.lasting_steps) / 2
        is_open = topology.may_host(sight.node)
        phases = min(scatters, key=lambda each: scatters[each][is_open].min(initial=np.inf))
        evidence = np.where(is_open, half * (here - scatters[phases]), -np.inf)
        distance = survey.places.distance(phases[0], sight.node)
        least = len(survey.steps) * thresholds.LEAST_MOVE_PU**2
        if isinstance(present, Elsewhere):
            old = survey.case.grid.node_of_bus[device.bus if present.line < 0 else present.old_joint]
            yield Candidate(
                _changes(survey, device, None, None),
                half * (here - scatters[phases][old]),
                -thresholds.PRIOR_LOG_ODDS[KIND],
            )
            least = max(least, SAME_PLACE * distance[old])
            yield from _best(
                survey, topology, device, sight, phases, evidence, distance > OTHER_PLACE * distance[old]
            )
            if evidence[distance > least].max(initial=-np.inf) < thresholds.SURE_LOG_ODDS:
                continue
        yield from _best(survey, topology, device, sight, phases, evidence, distance > least)


def _best(
    survey: Survey,
    topology: Topology,
    device: Device,
    sight: Sight,
    phases: tuple[str, ...],
    evidence: Array,
    is_open: Array,
) -> Iterator[Candidate]:
    is_claimed = (KIND, device) in survey.explanation
    evidence = np.where(is_open, evidence, -np.inf)
    if not evidence.max() > -thresholds.SURE_LOG_ODDS + thresholds.PRIOR_LOG_ODDS[KIND] * (not is_claimed):
        return
    extra = topology.distance_cost(device.bus)
    node = int((evidence - extra).argmax())
    claim, service = _placed(survey, topology, device, sight, phases, node)
    changes, cost = _changes(survey, device, claim, service), extra[node] - extra[sight.node] * is_claimed
    cost += thresholds.PRIOR_LOG_ODDS[KIND] * (not is_claimed)
    if phases != tuple(channel.phase for channel in sight.channels):
        on_phases = phase.orders(device, survey.inquiry.recorded)[phases]
        changes, cost = (
            (*changes, ((phase.KIND, device), on_phases)),
            cost + phase.prior_cost(survey, device, on_phases),
        )
    if claim != survey.explanation.get((KIND, device)):
        yield Candidate(changes, float(evidence[node]), float(cost))


def _changes(
    survey: Survey, device: Device, claim: Claim | None, service: Claim | None
) -> tuple[tuple[Subject, Claim | None], ...]:
    changes: dict[Subject, Claim | None] = {(KIND, device): claim}
    if service or (service_line.KIND, device) in survey.explanation:
        changes[service_line.KIND, device] = service
    return tuple(changes.items())


def _placed(
    survey: Survey, topology: Topology, device: Device, sight: Sight, phases: tuple[str, ...], node: int
) -> tuple[Elsewhere, Claim | None]:
    """How the device gets to `node`, and the new service cable that it may need."""
    grid, (r_pu, parent) = survey.case.grid, survey.places.tree
    joint = topology.joint_of(node, parent)
    beyond = service_line.own_resistance_pu(sight, phases)
    needed = max(beyond[joint], 0.01 * r_pu[joint]) if np.isfinite(beyond[joint]) else np.nan
    distance = survey.places.distance(phases[0], joint)
    spare = np.flatnonzero(topology.is_spare & (distance <= SAME_PLACE * distance[sight.node]))
    spare_r = np.array([r_pu[end] - r_pu[topology.joint_of(end, parent)] for end in spare])
    unlike = (
        np.abs(np.log(np.maximum(spare_r, 1e-15) / needed)) if np.isfinite(needed) else np.zeros(len(spare))
    )
    if len(spare) and unlike.min() < np.log(LIKE_FACTOR):
        rank = unlike / np.log(LIKE_FACTOR) + np.sqrt(
            distance[spare] / max(SAME_PLACE * distance[sight.node], 1e-300)
        )
        return Elsewhere(
            device, grid.bus_of_node[spare[np.where(unlike < np.log(LIKE_FACTOR), rank, np.inf).argmin()]]
        ), None
    bus = grid.bus_of_node[joint]
    cable = Topology(survey.inquiry.recorded).service_cable(device)
    if cable and not abs(np.log(cable.r_pu / needed)) > np.log(LIKE_FACTOR**2):
        return Elsewhere(device, bus, cable.line, cable.joint), None
    # A reading at a bus covers all that is there, so a bus that is in use cannot take the device itself.
    if topology.is_used[joint] or needed > thresholds.LEAST_SERVICE_SHARE * r_pu[joint]:
        if service := service_line.service_of(survey, device, joint, np.nan_to_num(needed)):
            return Elsewhere(device, bus), service
    return Elsewhere(device, bus), None
