"""The change that a result makes to a net."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array
from pp_lineid.contracts import Proposal
from pp_lineid.errors import NetError, listed
from pp_lineid.grid.edits import Draft, is_written, note_proposal, write_edits
from pp_lineid.grid.from_net import check_net
from pp_lineid.grid.record import RESULT_TABLE, corrected_lines, recorded_lines
from pp_lineid.grid.three_phase import numbers

# If one of these differs from the record that was fitted, the same values would give another impedance.
IDENTITY = ("from_bus", "to_bus", "length_km", "parallel")
PER_KM = ("r_ohm_per_km", "x_ohm_per_km")  # likewise, for a length


@dataclass(frozen=True)
class Correction:
    """Arrays are by line of `record`."""

    record: pd.DataFrame  # those columns, as fitted
    changed: Array
    values: dict[str, Array]  # NaN where a column stays
    matrix_ohm_per_km: Array | None
    rewired: frozenset[int]  # lines that a proposal gives another end

    def write(
        self, net: Any, lines: pd.DataFrame | None, proposals: list[Proposal], for_good: list[Proposal]
    ) -> None:
        """All or nothing: everything is prepared on copies first. Without `lines`, they are left alone."""
        check_net(net)
        draft = Draft(net)
        if lines is not None:
            row = self.record.index.get_indexer(net.line.index)
            changed = (row >= 0) & self.changed[row]
            self._check_same_lines(recorded_lines(net.line, changed), changed, row)
            values = {column: np.where(row >= 0, new[row], np.nan) for column, new in self.values.items()}
            matrices = None if self.matrix_ohm_per_km is None else self.matrix_ohm_per_km[row]
            draft["line"] = corrected_lines(net.line, changed, values, matrices)
        # A new line comes after the move that brings its customer to its joint.
        for proposal in sorted(proposals, key=lambda each: each.kind == "service_line"):
            if not is_written(net, *proposal[1:3], proposal.kind, proposal.proposed):
                write_edits(
                    draft,
                    proposal.edits,
                    recorded_lines(draft["line"]) if proposal.kind == "service_line" else net.line,
                )
                note_proposal(draft, *proposal[1:3], proposal.kind, proposal.proposed)
        write_edits(
            draft, [edit for proposal in for_good for edit in proposal.edits], net.line, is_undoable=False
        )
        draft.hand_over()
        if lines is not None:
            net[RESULT_TABLE] = lines.reindex(net.line.index)

    def _check_same_lines(self, line: pd.DataFrame, changed: Array, row: Array) -> None:
        fitted = self.record.iloc[row[changed]]
        same = [
            np.isclose(numbers(line, c)[changed], numbers(fitted, c), rtol=1e-9, atol=1e-14) for c in fitted
        ]
        wrong = [
            *self.record.index[self.changed].difference(line.index),
            *fitted.index[~np.all(same, axis=0)].difference(list(self.rewired)),
        ]
        if wrong:
            raise NetError(
                f"line {listed(wrong)} is missing from this net, or differs from the line that was estimated "
                f"in one of {', '.join(fitted)}. Apply the result to the net that it came from, or estimate "
                "again."
            )
