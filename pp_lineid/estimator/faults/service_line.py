"""Hypothesis: a customer that is recorded on a main cable hangs on a service cable of its own.

Its voltage then falls with its own power by more than that of its neighbours does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pp_lineid import thresholds
from pp_lineid.contracts import Proposal
from pp_lineid.estimator.faults.claims import Candidate, Case, Claim, Device
from pp_lineid.estimator.faults.sight import Sight
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.grid.edits import Edit, NewLine, SetValue
from pp_lineid.grid.model import Grid
from pp_lineid.grid.rewiring import with_customers_at, with_new_line

KIND = "service_line"
NEW_LINE_STD = 1.0  # its length is only a first guess
LOW_VOLTAGE_KV = 1.0


def moved(case: Case, device: Device, bus: int) -> Case:
    """With the device's customers and readings at another bus."""
    at_bus = {label: {"element": bus} for label in device.labels if label.element_type == "bus"}
    return replace(
        case,
        grid=with_customers_at(case.grid, device.elements, bus),
        readings=case.readings.relabelled(at_bus),
    )


@dataclass(frozen=True)
class OnServiceLine(Claim):
    device: Device
    like_line: int = field(compare=False)
    length_km: float = field(compare=False)
    stage = Claim.ADDITION

    def apply(self, case: Case) -> Case:
        grid = with_new_line(case.grid, _bus(case, self.device), self.like_line, self.length_km)
        if _bus(case, self.device) in grid.tentative_buses:
            grid = replace(grid, tentative_buses=grid.tentative_buses | {grid.free_bus - 1})
        case = replace(case, grid=grid, prior_std=np.append(case.prior_std, NEW_LINE_STD))
        return moved(case, self.device, grid.free_bus - 1)

    def proposals(self, recorded: Case, mended: Case) -> list[Proposal]:
        device, lines, bus = self.device, mended.grid.lines, _bus(mended, self.device)
        row = int(np.flatnonzero(lines.buses[:, 1] == bus)[0])
        line, joint = int(lines.index[row]), int(lines.buses[row, 0])
        edits: tuple[Edit, ...] = (
            NewLine(line, joint, bus, self.like_line, self.length_km),
            *(SetValue(*element, "bus", bus) for element in sorted(device.elements)),
        )
        message = (
            f"Add the service cable of {device}: its voltage falls with its own power as if it were behind "
            f"about {1e3 * self.length_km:.2g} m of a cable like line {self.like_line}. That becomes line "
            f"{line}, from bus {joint} to the new bus {bus}."
        )
        return [
            Proposal(KIND, *device.owner[:2], device.bus, bus, message, device.bus, device.voltages, edits)
        ]


def _bus(case: Case, device: Device) -> int:
    return case.grid.bus_of_customer[device.customers[0][:2]]


def own_resistance_pu(sight: Sight, phases: tuple[str, ...]) -> np.ndarray:
    """By node: the resistance that the device would need beyond that node. NaN without its own power."""
    drop = np.mean([sight.scatter(phase).own_drop[:, n] for n, phase in enumerate(phases)], axis=0)
    here = np.mean([sight.modelled_drop(n) for n in range(len(phases))])
    r_pu = sight.places.tree[0]
    return drop * r_pu[sight.node] / here - r_pu if here > 0 else np.full(len(r_pu), np.nan)


def service_of(survey: Survey, device: Device, node: int, r_pu: float) -> OnServiceLine | None:
    """Of the thinnest cable that the record has at that voltage."""
    grid: Grid = survey.inquiry.recorded.grid
    lines, kv = grid.lines, survey.case.grid.node_kv[node]
    rows = grid.branches.line[
        (grid.branches.line >= 0) & np.isclose(grid.node_kv[grid.branches.ends[:, 0]], kv)
    ]
    if not len(rows) or kv > LOW_VOLTAGE_KV:
        return None
    per_km = lines.z_ohm[rows, 0, 0].real / lines.ohm_per_pu[rows] / lines.length_km[rows]
    return OnServiceLine(
        device, int(lines.index[rows[per_km.argmax()]]), float(f"{max(r_pu / per_km.max(), 1e-3):.2g}")
    )


def candidates(survey: Survey) -> Iterator[Candidate]:
    if not survey.case.has_free_lines:  # else a wrong line would pass for a missing one
        return
    circuit, grid = survey.problem.circuit, survey.case.grid
    degree = np.bincount(circuit.branches.ends.ravel(), minlength=circuit.n_nodes)
    sights = {device: sight for device in survey.inquiry.devices if (sight := survey.sight(device))}
    n_devices = np.bincount([sight.node for sight in sights.values()], minlength=grid.n_nodes)
    least = (
        thresholds.LEAST_SERVICE_SHARE_OF_AVERAGES
        if survey.case.readings.is_averaged
        else thresholds.LEAST_SERVICE_SHARE
    )
    n_claimed = sum(subject[0] == KIND for subject in survey.explanation)
    is_usual = n_claimed >= max(thresholds.FEWEST_FOR_A_HABIT, len(sights) / 3)  # this record leaves them out
    cost = np.log((len(sights) + 1 - n_claimed) / n_claimed) if is_usual else thresholds.PRIOR_LOG_ODDS[KIND]
    added = np.isin(grid.branches.line, np.arange(len(survey.inquiry.recorded.grid.lines), len(grid.lines)))
    usual_r_pu, rest = np.median(survey.places.branch_r_pu[added]) if is_usual else np.nan, []
    for device, sight in sights.items():
        node = sight.node
        if not device.customers or (KIND, device) in survey.explanation:
            continue
        if degree[circuit.node[node]] > 1 or n_devices[node] > 1:
            r_pu, evidence = _by_own_drop(survey, sight)
        elif is_usual:
            r_pu, evidence = _by_last_line(survey, circuit.node[node])
        else:
            continue
        if r_pu > least * survey.places.tree[0][node] and (claim := service_of(survey, device, node, r_pu)):
            yield Candidate((((KIND, device), claim),), evidence, cost)
        if is_usual and (claim := service_of(survey, device, node, np.fmax(r_pu, usual_r_pu))):
            rest.append(Candidate((((KIND, device), claim),), max(evidence, 0.0), cost))
    if len(rest) > 1:  # the main cables have made up for these, so that none stands out alone
        changes, evidence = tuple(each.changes[0] for each in rest), sum(each.evidence for each in rest)
        yield Candidate(
            changes, evidence + thresholds.SURE_LOG_ODDS, cost * len(rest), is_alone=True, is_rough=True
        )


def _by_own_drop(survey: Survey, sight: Sight) -> tuple[float, float]:
    """The resistance that is missing, and the evidence for it."""
    node, phases = sight.node, tuple(channel.phase for channel in sight.channels)
    scatters = [(sight.scatter(phase), n) for n, phase in enumerate(phases)]
    gain = sum(np.log(each.plain[node, n] / each.beside_own_power[node, n]) for each, n in scatters)
    evidence = survey.independent(sight.n_steps, sight.lasting_steps) * gain / 2 - len(phases) * len(
        sight.own
    )
    return own_resistance_pu(sight, phases)[node], float(evidence)


def _by_last_line(survey: Survey, tip: int) -> tuple[float, float]:
    """At the end of a cable, the last section has made up for it, and only its record speaks against that."""
    fit, circuit = survey.fit, survey.problem.circuit
    rows = circuit.branch_of_line == np.flatnonzero((circuit.branches.ends == tip).any(axis=1))[0]
    lines = circuit.grid.lines[np.flatnonzero(rows)]
    fitted, recorded = (
        np.sum(z_ohm[:, 0, 0].real / lines.ohm_per_pu) for z_ohm in (fit.z_ohm[rows], lines.z_ohm)
    )
    if not fitted > recorded > 0:
        return 0.0, 0.0
    return fitted - recorded, float(np.log(fitted / recorded) / thresholds.USUAL_PRIOR_STD) ** 2
