"""The change that a result makes to a net."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import PHASES, Array
from pp_lineid.errors import NetError, listed
from pp_lineid.grid.from_net import check_net
from pp_lineid.grid.record import RESULT_TABLE, corrected_lines, recorded_lines, write_lines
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
    moved_phases: dict[int, tuple[str, str]]  # bus -> recorded and true phase

    def write(self, net: Any, lines: pd.DataFrame, move_loads: bool) -> None:
        """All or nothing: everything is prepared on copies first."""
        check_net(net)
        row = self.record.index.get_indexer(net.line.index)
        changed = (row >= 0) & self.changed[row]
        self._check_same_lines(recorded_lines(net.line, changed), changed, row)
        values = {column: np.where(row >= 0, new[row], np.nan) for column, new in self.values.items()}
        matrices = None if self.matrix_ohm_per_km is None else self.matrix_ohm_per_km[row]
        line = corrected_lines(net.line, changed, values, matrices)
        customers = self._moved_customers(net) if move_loads else {}
        write_lines(net, line)
        net[RESULT_TABLE] = lines.reindex(net.line.index)
        for name, table in customers.items():
            net[name] = table

    def _check_same_lines(self, line: pd.DataFrame, changed: Array, row: Array) -> None:
        fitted = self.record.iloc[row[changed]]
        same = [
            np.isclose(numbers(line, c)[changed], numbers(fitted, c), rtol=1e-9, atol=1e-14) for c in fitted
        ]
        wrong = [
            *self.record.index[self.changed].difference(line.index),
            *fitted.index[~np.all(same, axis=0)],
        ]
        if wrong:
            raise NetError(
                f"line {listed(wrong)} is missing from this net, or differs from the line that was estimated "
                f"in one of {', '.join(fitted)}. Apply the result to the net that it came from, or estimate "
                "again."
            )

    def _moved_customers(self, net: Any) -> dict[str, pd.DataFrame]:
        tables = {name: net[name].copy() for name in ("asymmetric_load", "asymmetric_sgen")}
        for table in tables.values():
            for bus, (old, new) in self.moved_phases.items():
                others = [
                    f"{kind}_{p}_{unit}"
                    for p in PHASES
                    if p != old
                    for kind, unit in (("p", "mw"), ("q", "mvar"))
                ]
                rows = (table.bus == bus) & (table[others] == 0).all(axis=1)
                for name in ("p_{}_mw", "q_{}_mvar"):
                    table.loc[rows, name.format(new)] = table.loc[rows, name.format(old)]
                    table.loc[rows, name.format(old)] = 0.0
        return tables
