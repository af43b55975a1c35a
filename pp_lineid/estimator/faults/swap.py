"""Hypothesis: the readings of two neighbours are exchanged.

Each then fits its own recorded place almost, and only the line between them gives it away: it would need a
negative resistance, and shrinks to nothing.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from pp_lineid import thresholds
from pp_lineid.estimator.faults import connection
from pp_lineid.estimator.faults.claims import Candidate, Device
from pp_lineid.estimator.faults.survey import Survey


def candidates(survey: Survey) -> Iterator[Candidate]:
    circuit, parameters = survey.problem.circuit, survey.fit.parameters
    factor = np.append(parameters.by_group(survey.fit.x)[:, 0], 1.0)[parameters.group]
    at_node: dict[int, list[Device]] = {}
    for device in survey.inquiry.devices:
        if device.customers and (connection.KIND, device) not in survey.explanation:
            at_node.setdefault(circuit.node[circuit.grid.node_of_bus[device.bus]], []).append(device)
    shrunk = (factor < thresholds.COLLAPSED_FACTOR) & (circuit.branch_of_line >= 0)
    for branch, least in dict(zip(circuit.branch_of_line[shrunk], factor[shrunk], strict=True)).items():
        for pair in product(*(at_node.get(node, ()) for node in circuit.branches.ends[branch])):
            changes = (
                change
                for own, other in (pair, pair[::-1])
                for change in connection.changes_for(survey, own, connection.Elsewhere(own, other.bus), None)
            )
            evidence = float(np.log(least) / thresholds.USUAL_PRIOR_STD) ** 2 / 2
            yield Candidate(tuple(changes), evidence, thresholds.PRIOR_LOG_ODDS["swap"], is_alone=True)
