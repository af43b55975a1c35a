"""The fleet's summary: feeders, lines and proposals, ranked by how wrong their records were."""

import heapq
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.fleet.worker import Outcome
from pp_lineid.handover.tables import WORK_ORDER_COLUMNS
from pp_lineid.results.verdict import counted

MOST_ROWS = 10_000  # each feeder's own table has them all
FEEDER_COLUMNS = {
    "feeder": "object",
    "status": "object",
    "error_before_pu": "float64",
    "error_after_pu": "float64",
    "lines": "Int64",
    "lines_estimated": "Int64",
    "suspect_lines": "Int64",
    "findings": "Int64",
    "message": "object",
    "seconds": "float64",
    "reused": "bool",
    "sure_proposals": "Int64",
    "possible_proposals": "Int64",
    "effect_pu": "float64",
}
LINE_FIGURES = (
    "sure_change_percent",
    "change_percent",
    "r_recorded_ohm",
    "r_ohm",
    "r_std_ohm",
    "x_recorded_ohm",
    "x_ohm",
    "x_std_ohm",
)
LINE_COLUMNS = {
    "feeder": "object",
    "line": "int64",
    "name": "object",
    **dict.fromkeys(LINE_FIGURES, "float64"),
}
PROPOSAL_COLUMNS = {"feeder": "object", **WORK_ORDER_COLUMNS}
SHOWN_ROWS = 5


@dataclass(frozen=True, repr=False)
class FleetResult:
    """`feeders` has a row for each feeder, `lines` one for each of the most wrong lines, and `proposals` one
    for each work order. The worst come first."""

    feeders: pd.DataFrame
    lines: pd.DataFrame
    out: Path
    proposals: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        feeders = self.feeders
        counts = feeders.status.value_counts()
        statuses = ", ".join(
            f"{counts.get(status, 0)} {status}" for status in ("corrected", "kept", "failed")
        )
        reused = f" ({feeders.reused.sum()} from an earlier run)" if feeders.reused.any() else ""
        parts = [f"Feeders: {statuses}{reused}. Results are in {self.out}"]
        if len(worst := feeders[(feeders.status == "corrected") | (feeders.effect_pu > 0)].head(SHOWN_ROWS)):
            table = worst[["error_before_pu", "error_after_pu", "suspect_lines"]]
            if worst.effect_pu.notna().any():  # they rank by that too
                table = table.assign(sure_proposals=worst.sure_proposals, effect_pu=worst.effect_pu.fillna(0))
            table = table.reset_index()
            parts.append(f"Worst feeders:\n{table.to_string(index=False, float_format='{:.5f}'.format)}")
        if len(lines := self.lines.head(SHOWN_ROWS)):
            table = lines[
                ["feeder", "line", "r_recorded_ohm", "r_ohm", "change_percent", "sure_change_percent"]
            ]
            parts.append(f"Worst lines:\n{table.to_string(index=False, float_format='{:.4g}'.format)}")
        if len(proposals := self.proposals.head(SHOWN_ROWS)):
            table = proposals[
                ["feeder", "kind", "element_type", "element", "proposed", "status", "effect_pu"]
            ]
            parts.append(f"First proposals:\n{table.to_string(index=False, float_format='{:.5f}'.format)}")
        if n_older := (feeders.reused & feeders.sure_proposals.isna()).sum():
            parts.append(
                f"{counted(n_older, 'feeder was', 'feeders were')} done by a release without proposals. "
                "A new results folder gets theirs."
            )
        if len(failures := feeders.message[feeders.status == "failed"]):
            causes = [f"  {name}: {cause}" for name, cause in failures.head(SHOWN_ROWS).items()]
            more = [f"  and {len(failures) - SHOWN_ROWS} more"] * (len(failures) > SHOWN_ROWS)
            parts.append("\n".join(["Failed:", *causes, *more]))
        return "\n\n".join(parts)


class Summary:
    """Gathers outcomes in any order, and ranks them in one."""

    def __init__(self) -> None:
        self._feeders: list[tuple[Any, ...]] = []
        self._lines: list[dict[str, Any]] = []
        self._proposals: list[dict[str, Any]] = []
        self.n_failed = 0

    def add(self, outcome: Outcome) -> None:
        self._feeders.append(tuple(map(outcome.feeder.get, FEEDER_COLUMNS)))
        self.n_failed += outcome.feeder["status"] == "failed"
        self._lines += outcome.lines
        if len(self._lines) > 2 * MOST_ROWS:
            self._lines = self._worst_lines()
        self._proposals += outcome.proposals
        if len(self._proposals) > 2 * MOST_ROWS:
            self._proposals = self._first_proposals()

    def _first_proposals(self) -> list[dict[str, Any]]:
        def rank(row: dict[str, Any]) -> tuple[Any, ...]:
            return (
                row["status"] != "sure",
                -(row["effect_pu"] or 0),
                row["feeder"],
                row["kind"],
                row["element"],
            )

        return heapq.nsmallest(MOST_ROWS, self._proposals, key=rank)

    def _worst_lines(self) -> list[dict[str, Any]]:
        def rank(row: dict[str, Any]) -> tuple[float, float, str, int]:
            return (
                -(row["sure_change_percent"] or 0),
                -(row["change_percent"] or 0),
                row["feeder"],
                row["line"],
            )

        return heapq.nsmallest(MOST_ROWS, self._lines, key=rank)

    def result(self, out: Path) -> FleetResult:
        """A feeder ranks by the voltage error that its correction or its best sure proposal removes.

        Bad data alone removes none.
        """
        feeders = pd.DataFrame(self._feeders, columns=list(FEEDER_COLUMNS)).astype(FEEDER_COLUMNS)
        loss = feeders.error_after_pu - feeders.error_before_pu
        order = feeders[["feeder"]].assign(
            group=feeders.status.map({"corrected": 0, "kept": 1, "failed": 2}).mask(feeders.effect_pu > 0, 0),
            loss=np.fmin(loss.mask((feeders.status == "kept") & (feeders.effect_pu > 0)), -feeders.effect_pu),
        )
        feeders = feeders.loc[order.sort_values(["group", "loss", "feeder"]).index].set_index("feeder")
        lines = pd.DataFrame(self._worst_lines(), columns=list(LINE_COLUMNS)).astype(LINE_COLUMNS)
        proposals = pd.DataFrame(self._first_proposals(), columns=list(PROPOSAL_COLUMNS))
        return FleetResult(feeders, lines, out, proposals.astype(PROPOSAL_COLUMNS))
