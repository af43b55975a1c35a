"""The one result type of all methods."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.contracts import SURE, Proposal
from pp_lineid.errors import EstimationError, OptionError, listed
from pp_lineid.grid.from_net import check_net
from pp_lineid.grid.record import restore_line_params
from pp_lineid.grid.three_phase import numbers
from pp_lineid.results.correction import Correction
from pp_lineid.results.guard import Decision, unphysical_lines
from pp_lineid.results.impact.copies import contents, net_from
from pp_lineid.results.impact.table import impact_table, well_known_r0
from pp_lineid.results.verdict import SIGMAS_95, Outcome, Verdict, judge

SHOWN_LINES, SHOWN_FINDINGS = 10, 8
WIDTH = 110


@dataclass(eq=False, repr=False)
class Result:
    """What `estimate_line_params` found. Printed, it gives the verdict, the largest changes and the findings.

    Attributes
    ----------
    method, params : str
        As they were used.
    lines : DataFrame
        By index of `net.line`: each whole line's R and X in ohms, their deviations, the record, and a status.
        After a fit by phase, R0 and X0 too.
    paths : DataFrame
        By bus with a voltage meter: the same sums, from the supply.
    validation, residuals : DataFrame
        The voltage error on unseen steps, before and after: by meter, and by step.
    findings : DataFrame
        What you should know about the lines, the meters and the readings, the weightiest first.
    proposals : DataFrame
        What is wrong with the record beyond impedances, as work orders: the sure ones first, by `effect_pu`.
    error_before_pu, error_after_pu : float
        The voltage error with the recorded and with the estimated lines. Both take the proposals as true.
    objective_before, objective_after : float
        The sum of squared residuals over their variances, on the same steps.
    converged, iterations : bool, int
        How the fit ended.
    details : dict
        The method's own figures.
    written : bool
        Whether anything was written into a net, by the call or by `apply`.
    """

    method: str
    params: str
    lines: pd.DataFrame
    paths: pd.DataFrame
    validation: pd.DataFrame
    residuals: pd.DataFrame
    findings: pd.DataFrame
    proposals: pd.DataFrame
    error_before_pu: float
    error_after_pu: float
    objective_before: float
    objective_after: float
    converged: bool
    iterations: int
    details: dict[str, Any]
    _z_ohm: Array
    _correction: Correction
    _decision: Decision
    _net_name: str
    _drawing: dict[str, pd.DataFrame]  # the net's names, ends and places, for the report
    _net_contents: dict[str, Any]  # as it was given, for the report's customers
    written: bool = field(default=False, init=False)
    _has_written_lines: bool = field(default=False, init=False)
    _has_written_structure: bool = field(default=False, init=False)

    @property
    def verdict(self) -> str:
        """What was changed, what was not determined, how much error is left, and what to do next."""
        return str(self._verdict)

    @property
    def _verdict(self) -> Verdict:
        return judge(
            Outcome(
                self.lines,
                self._correction.changed,
                self._name,
                self.proposals,
                self.findings,
                self._decision,
                self.error_before_pu,
                self.error_after_pu,
                self._levels_kv,
                self._has_taps,
                self._has_written_lines,
                self._has_written_structure,
            )
        )

    @property
    def _has_taps(self) -> bool:
        return bool(np.any(numbers(self._drawing["trafo"], "tap_step_percent") > 0))

    @property
    def _levels_kv(self) -> Array:
        """Of the voltage meters."""
        return np.asarray(self._drawing["bus"].vn_kv.reindex(self.validation.bus).dropna(), float)

    def z_matrix(self, line: int) -> Array:
        """The 3×3 complex impedance of a whole line, in ohms.

        Parameters
        ----------
        line : int
            Its index in `net.line`. After a balanced fit, its zero sequence comes from the record.
        """
        if line not in self.lines.index:
            raise OptionError(f"line {line!r} is not in the net. Use an index of result.lines.")
        return np.array(self._z_ohm[self.lines.index.get_loc(line)])

    def impact(
        self, net: Any, *, temperature_celsius: float | None = None, rise_percent: float = 3.0
    ) -> pd.DataFrame:
        """What the corrections mean for each customer: the record against the corrected net.

        The corrected net has the sure proposals, and the estimated lines unless they were refused. It makes
        no difference whether they have been written yet.

        Parameters
        ----------
        net : pandapowerNet
            The net that was estimated, as recorded or corrected. Its loads and generators set the load
            cases. It is not changed.
        temperature_celsius : float, optional
            The conductors' mean temperature during the readings. The estimated resistances are then referred
            to 20 °C, like the record's. By default they are taken as they are.
        rise_percent : float
            How far new PV may lift the voltage at its own bus.

        Returns
        -------
        DataFrame
            By the bus that the record has the customer on. Each of `v_min_*_pu` (all load, no generation),
            `v_max_*_pu` (the reverse), `hosting_*_kw` (more PV at this bus alone), `loop_*_ohm` and
            `ik_min_*_ka` (a fault from phase to neutral, after IEC 60909) comes as `before` and `after`.
            Where `z0_determined` is False, the last two rest on a zero sequence that the readings do not
            give. `attrs["notes"]` says that and what else was assumed, in words.
        """
        check_net(net)
        record, corrected = net_from(contents(net)), net_from(contents(net))
        restore_line_params(record)
        lines = self.lines if self._stands_by_lines else None
        self._correction.write(corrected, lines, self._sure_proposals, [])
        known = well_known_r0(self.lines) & self._stands_by_lines
        known = known.reindex(
            corrected.line.index, fill_value=bool(known.any())
        )  # with the new service lines
        return impact_table(record, corrected, known.to_numpy(), temperature_celsius, rise_percent)

    @property
    def _sure_proposals(self) -> list[Proposal]:
        return [proposal for proposal in self._decision.proposals if proposal.status == SURE]

    @property
    def _stands_by_lines(self) -> bool:
        """Lines that were refused only for want of the proposals are sound together with them."""
        objection = self._decision.objection
        return self._has_written_lines or not objection or "structure=True" in objection

    def apply(self, net: Any, *, structure: bool = False, move_loads: bool = False) -> None:
        """Write the estimate into `net`, whatever the verdict. `restore_line_params` undoes it.

        Parameters
        ----------
        net : pandapowerNet
            The net that was estimated, or a copy of it. It is untouched if an error is raised.
        structure : bool
            Also write the sure proposals.
        move_loads : bool
            Move single-phase loads and generators to the phase that they were found on, for good: unlike
            `structure`, this is not undone.
        """
        self._write(net, lines=True, structure=structure, move_loads=move_loads)

    def _write(self, net: Any, *, lines: bool, structure: bool, move_loads: bool = False) -> None:
        if lines and len(wrong := unphysical_lines(self.lines[self._correction.changed])):
            raise EstimationError(
                f"R or X of line {listed(wrong)} is not positive, and no load flow should run on that. "
                "Use method='wls', which keeps them so."
            )
        sure = self._sure_proposals
        phases = [proposal for proposal in sure if proposal.kind == "phase"] * (move_loads and not structure)
        self._correction.write(net, self.lines if lines else None, sure * structure, phases)
        self._has_written_lines |= lines
        self._has_written_structure |= structure and bool(sure)
        self.written = self._has_written_lines or self._has_written_structure

    def __repr__(self) -> str:
        verdict = [
            textwrap.fill(text, WIDTH, initial_indent=f"{label + ':':16}", subsequent_indent=16 * " ")
            for label, text in self._verdict.rows().items()
        ]
        heading = f"{self.method} ({self.params}): {self._verdict.headline}"
        parts = ["\n".join([heading, *verdict]), self._changes()]
        if len(shown := self.proposals.head(SHOWN_FINDINGS)):
            rows = [f"- {row.kind} ({row.status}): {row.message}" for row in shown.itertuples()]
            more = [f"... and {len(self.proposals) - len(rows)} more in result.proposals"]
            parts.append("\n".join(rows + more * (len(self.proposals) > len(rows))))
        messages = [
            f"- {row.kind}{f' ({name})' if (name := self._name(row.element_type, row.element)) else ''}: "
            f"{row.message}"
            for row in self.findings.itertuples()
            if row.kind != "not_written"
        ]
        if len(messages) > SHOWN_FINDINGS:
            messages[SHOWN_FINDINGS:] = [f"... and {len(messages) - SHOWN_FINDINGS} more in result.findings"]
        return "\n\n".join(part for part in (*parts, "\n".join(messages)) if part)

    def _name(self, table: str | None, index: int | None) -> str:
        """People know their buses and lines by name. Empty where that adds nothing to the index."""
        name = self._drawing[table].get("name", {}).get(index) if table in ("bus", "line") else None
        return "" if pd.isna(name) is True or str(name) == str(index) else str(name)

    def _changes(self) -> str:
        lines = self.lines[self._correction.changed]
        if not len(lines):
            return ""
        shown = lines.loc[(lines.r_ohm - lines.r_recorded_ohm).abs().nlargest(SHOWN_LINES).index]
        table = pd.DataFrame(index=shown.index.rename("line"))
        if any(names := [self._name("line", index) for index in shown.index]):
            table["name"] = names
        for part in "rx":
            old, new, std = (shown[f"{part}_{name}"] for name in ("recorded_ohm", "ohm", "std_ohm"))
            table[f"{part.upper()} recorded"] = [f"{value:.4g}" for value in old]
            table[f"{part.upper()} estimated"] = [
                f"{a:.4g} ± {SIGMAS_95 * b:.2g}" for a, b in zip(new, std, strict=True)
            ]
        table["status"] = shown.status
        which = f"The {len(shown)} largest changes" if len(lines) > len(shown) else "The lines"
        return f"{which}, in ohms, with 95 % intervals:\n{table.reset_index().to_string(index=False)}"
