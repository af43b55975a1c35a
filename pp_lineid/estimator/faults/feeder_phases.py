"""Hypothesis: the meters of one feeder agree with each other, but their phases have the wrong names.

Only the transformer ties a feeder to the others, so the names that its groups got may be a guess, which no
single meter can take back. With two names swapped, its Q seems reversed as well. The names that need the
fewest claims therefore get a refit.
"""

from collections.abc import Iterator

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import PHASES
from pp_lineid.estimator.faults import phase, sign
from pp_lineid.estimator.faults.claims import Candidate, Claim, Device, Subject
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.grid.model import components


def candidates(survey: Survey) -> Iterator[Candidate]:
    if not any(kind in (phase.KIND, sign.KIND) for kind, _ in survey.explanation):
        return
    for devices in _feeders(survey):
        best = min(
            (_renamed(survey, devices, order) for order in phase.ORDERS[1:]), key=lambda each: each.cost
        )
        if best.cost < 0:
            yield best


def _feeders(survey: Survey) -> list[list[Device]]:
    """Those with several meters. A feeder starts at a station."""
    grid, by_feeder = survey.case.grid, dict[int, list[Device]]()
    ends, stations = grid.branches.ends, grid.station_nodes
    feeder = components(grid.n_nodes, ends[~np.isin(ends, stations).any(axis=1)])
    for device in survey.inquiry.devices if grid.conductors == 3 else ():
        if (sight := survey.sight(device)) and all(c.phase in tuple(PHASES) for c in sight.channels):
            by_feeder.setdefault(feeder[sight.node], []).append(device)
    return [devices for devices in by_feeder.values() if len(devices) > 1]


def _renamed(survey: Survey, devices: list[Device], order: str) -> Candidate:
    changes: list[tuple[Subject, Claim | None]] = []
    cost, is_mirrored = 0.0, order not in PHASES * 2
    for device in devices:
        present = [device.channel(survey.case, n).phase for n in range(len(device.voltages))]
        claim = phase.orders(device, survey.inquiry.recorded)[tuple(phase.turned(p, order) for p in present)]
        signs = [(sign.KIND, label) for label in device.labels if label.kind == "q" and is_mirrored]
        signs = [subject for subject in signs if subject in survey.explanation]
        changes += [((phase.KIND, device), claim), *((subject, None) for subject in signs)]
        cost += phase.prior_cost(survey, device, claim) - thresholds.PRIOR_LOG_ODDS[sign.KIND] * bool(signs)
    return Candidate(tuple(changes), 0.0, cost, is_alone=True)
