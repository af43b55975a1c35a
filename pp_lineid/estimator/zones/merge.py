"""Hands out the zones of a grid in turn, and puts their estimates together."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.contracts import Estimate, Task
from pp_lineid.estimator.assessment.validation import merge_validations
from pp_lineid.estimator.faults import unsynchronised
from pp_lineid.estimator.faults.claims import Case, Claim, applied
from pp_lineid.estimator.periods import Period
from pp_lineid.estimator.zones.split import Feed, feed_of, find_zones, stand_in_bus, zone_data
from pp_lineid.findings import Finding


class Zones:
    def __init__(self, task: Task) -> None:
        self.task, self.findings = task, list[Finding]()
        self._start(Case(task.grid, task.readings, task.prior_std, task.params))

    def _start(self, whole: Case) -> None:
        self.recorded = self.mended = whole
        # A cable type's factors are common to all zones, so its fit cannot be split.
        self.zones = find_zones(whole.grid, whole.readings, may_split=whole.params != "line_type")
        self.is_split = len(self.zones[0].nodes) < whole.grid.n_nodes
        self.feeds: list[Feed] = []
        self.parts: list[tuple[Array, Estimate]] = []  # each with the positions of its lines

    def next_case(self) -> Case | None:
        if len(self.parts) == len(self.zones):
            return None
        whole, zone = self.recorded, self.zones[len(self.parts)]
        grid, readings = zone_data(whole.grid, whole.readings, zone, self.feeds)
        grid = replace(grid, free_bus=self.mended.grid.free_bus, free_line=self.mended.grid.free_line)
        return Case(grid, readings, whole.prior_std[zone.lines], whole.params)

    def add(self, period: Period, estimate: Estimate) -> None:
        survey, zone = period.search.survey, self.zones[len(self.parts)]
        if not self.is_split:
            self.mended = survey.case
        elif claim := survey.explanation.get((unsynchronised.KIND, None)):  # all zones must share their steps
            whole = claim.apply(self.recorded)
            self.findings += claim.findings(self.recorded, whole)
            self._start(whole)
            return
        else:
            self.mended = applied(self.mended, survey.explanation, range(Claim.PHASE, Claim.ADDITION + 1))
            self.mended = (
                replace(self.mended, params="matrix") if survey.case.params == "matrix" else self.mended
            )
        if zone.feeding_node >= 0:
            self.feeds.append(feed_of(zone, period.fit, self.recorded.readings.time))
        self.parts.append((self.mended.grid.lines.index.get_indexer(survey.case.grid.lines.index), estimate))

    def whole_estimate(self) -> Estimate:
        estimate, mended = self._merged() if self.is_split else self.parts[0][1], self.mended
        estimate.details["steps"] = len(self.task.readings)
        estimate.mended = replace(
            self.task,
            grid=mended.grid,
            readings=mended.readings,
            prior_std=mended.prior_std,
            params=mended.params,
        )
        return estimate

    def _merged(self) -> Estimate:
        n_lines, parts = len(self.mended.grid.lines), [part for _, part in self.parts]
        z_ohm, section = self.mended.grid.lines.z_ohm.copy(), np.arange(n_lines)
        status = np.where(self.mended.prior_std > 0, "unobservable", "fixed").astype(object)
        z0_std_ohm = np.full(n_lines, np.nan + 1j * np.nan)
        for number, (positions, part) in enumerate(self.parts, start=1):
            own = part.is_changed
            lines = positions[own]
            z_ohm[lines], status[lines], section[lines] = (
                part.z_ohm[own],
                part.status[own],
                2 * number * n_lines + part.section[own],
            )
            if part.z0_std_ohm is not None:
                z0_std_ohm[lines] = part.z0_std_ohm[own]
        to_lines = sparse.eye_array(n_lines, format="csc")[
            :, np.concatenate([lines for lines, _ in self.parts])
        ]
        findings = [_on_its_trafo(finding) for part in parts for finding in part.findings]
        return Estimate(
            z_ohm,
            sparse.csr_array(to_lines @ sparse.block_diag([part.r_root for part in parts])),
            sparse.csr_array(to_lines @ sparse.block_diag([part.x_root for part in parts])),
            status,
            section,
            all(part.converged for part in parts),
            max(part.iterations for part in parts),
            self.findings + findings,
            {name: sum(part.details[name] for part in parts) for name in parts[0].details}
            | {"zones": len(parts)},
            merge_validations([part.validation for part in parts if part.validation]),
            z0_std_ohm if z_ohm.shape[-1] == 3 else None,
            [proposal for part in parts for proposal in part.proposals],
            loss_without_proposals=max(part.loss_without_proposals for part in parts),
            loss_of_sequence_values=max(part.loss_of_sequence_values for part in parts),
        )


def _on_its_trafo(finding: Finding) -> Finding:
    if finding.element_type != "bus" or finding.element is None or finding.element >= 0:
        return finding
    trafo = stand_in_bus(finding.element)
    message = finding.message.replace(
        f"bus {finding.element}", f"The feeder behind trafo {trafo}, seen as one meter,"
    )
    kind = "transformer_tap" if finding.kind in ("meter_offset", "noisy_meter") else finding.kind
    return Finding(kind, message, "trafo", trafo)
