"""Says each changed value of a net in CGMES, as the reverse of what pandapower's `from_cim` does."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pp_lineid.errors import NetError
from pp_lineid.files.cgmes.document import Description, Edit
from pp_lineid.files.cgmes.model import CgmesModel
from pp_lineid.grid.record import recorded_lines
from pp_lineid.grid.three_phase import ZERO_SEQUENCE_DEFAULTS, numbers

IMPEDANCES = {f"{part}_ohm_per_km": f"ACLineSegment.{part}" for part in ("r", "x", "r0", "x0")}
CHARGING = tuple(f"ACLineSegment.{part}" for part in ("bch", "gch", "b0ch", "g0ch"))
TERMINAL_OF_COLUMN = {"bus": "terminal", "from_bus": "terminal_from", "to_bus": "terminal_to"}
TERMINALS = ("terminal_from", "terminal_to", "terminal_bus", "terminal_element")
ID_COLUMNS = ("origin_id", "terminal", *TERMINALS, "tapchanger_id", "PowerTransformerEnd_id_lv")
# Each goes with this power of the winding's voltage, if the transformer is to keep its values in per cent.
WINDING = {"r": 2, "x": 2, "r0": 2, "x0": 2, "g": -2, "b": -2, "g0": -2, "b0": -2}


class Inexpressible(Exception):
    """With the reason, and what to do."""


class Translator:
    def __init__(self, net: Any, model: CgmesModel, changes: pd.DataFrame) -> None:
        self.net, self.record = net, recorded_lines(net.line)
        tables = [net[name].filter(items=ID_COLUMNS) for name in {"line", *changes.element_type}]
        ids = {cell for table in tables for cell in table.to_numpy().ravel() if isinstance(cell, str)}
        self.descriptions: dict[str, list[Description]] = {}
        for document in model.documents:
            for own_id, description in document.describe(ids).items():
                self.descriptions.setdefault(own_id, []).append(description)
        if not any(own_id in self.descriptions for own_id in net.line.get("origin_id", ())):
            raise NetError(
                f"No line's origin_id is in {model.source}. Give the CGMES files that this net was read from."
            )

    def edits(self, change: Any) -> list[Edit]:
        """All that one row of `changed_values` needs, or else Inexpressible."""
        row, column = self.net[change.element_type].loc[change.element], change.column
        if not isinstance(row.get("origin_id"), str):
            raise Inexpressible("It has no CGMES id. Enter it in the asset system, which gives it one.")
        if row.origin_id not in self.descriptions:
            raise Inexpressible("These files do not hold it. Give the files that the net was read from.")
        if column in ZERO_SEQUENCE_DEFAULTS and self._is_stand_in(change):
            raise Inexpressible("It was assumed for the load flow, and not measured. Nothing is to be done.")
        if column in IMPEDANCES:
            return [self._impedance(row, column)]
        if column == "length_km":
            return list(self._length(row))
        if column in TERMINAL_OF_COLUMN:
            return self._connection(row.get(TERMINAL_OF_COLUMN[column]), int(change.corrected))
        if column in ("closed", "in_service"):
            return list(self._state(row, column, bool(change.corrected)))
        if column == "tap_pos":
            return [self._set_number(row.get("tapchanger_id"), "TapChanger.step", change.corrected)]
        if column == "vn_lv_kv":
            return list(self._rating(row.get("PowerTransformerEnd_id_lv"), change.corrected))
        raise Inexpressible("CGMES describes a balanced grid, and has no place for it. Enter it by hand.")

    def _is_stand_in(self, change: Any) -> bool:
        source, factor = ZERO_SEQUENCE_DEFAULTS[change.column]
        stand_in = factor * numbers(self.record.loc[[change.element]], source)[0]
        return not change.recorded > 0 and math.isclose(change.corrected, stand_in, rel_tol=1e-9)

    def _holder(self, own_id: Any, name: str) -> Description | None:
        return next((each for each in self.descriptions.get(own_id, ()) if name in each.statements), None)

    def _number(self, own_id: Any, name: str) -> float:
        holder = self._holder(own_id, name)
        try:
            return float(holder.statements[name].value) if holder else math.nan
        except ValueError:
            return math.nan

    def _set(self, own_id: Any, name: str, value: str) -> Edit:
        if holder := self._holder(own_id, name):
            return Edit(holder, name, value)
        raise Inexpressible(f"The files have no {name} for it. Export the profile that holds that too.")

    def _set_number(self, own_id: Any, name: str, value: float) -> Edit:
        """A value that is as good as the file's keeps its spelling."""
        edit = self._set(own_id, name, f"{value:.12g}")
        is_same = math.isclose(value, self._number(own_id, name), rel_tol=1e-11)
        return edit._replace(value=edit.description.statements[name].value) if is_same else edit

    def _impedance(self, line: pd.Series, column: str) -> Edit:
        """In ohms of the whole segment. A catalogue entry is shared with others, and stays as it is."""
        name, ohm = IMPEDANCES[column], line[column] * line.length_km / line.parallel
        if self._holder(line.origin_id, name):  # from_cim drops the sign
            return self._set_number(
                line.origin_id, name, -ohm if self._number(line.origin_id, name) < 0 else ohm
            )
        words = ("ShortCircuit",) if "0" in column else ("EquipmentCore", "CoreEquipment")
        for description in self.descriptions[line.origin_id]:
            if any(word in profile for word in words for profile in description.document.profiles):
                return Edit(description, name, f"{ohm:.12g}")
        raise Inexpressible(f"No file has the {words[0]} profile for {name}. Export that profile too.")

    def _length(self, line: pd.Series) -> Iterator[Edit]:
        """A segment without a length counts as 1 km, and gets none: only its impedances are known."""
        length_km = self._number(line.origin_id, "Conductor.length")
        if not math.isnan(length_km):
            yield self._set_number(line.origin_id, "Conductor.length", line.length_km)
            factor = line.length_km / length_km if length_km else 1.0
        else:
            factor = line.length_km / self.record.length_km.at[line.name]
        for column, name in IMPEDANCES.items():
            if self._number(line.origin_id, name) and self._holder(line.origin_id, name):
                yield self._impedance(line, column)
        yield from self._scaled(line.origin_id, dict.fromkeys(CHARGING, factor))

    def _scaled(self, own_id: Any, factors: dict[str, float]) -> Iterator[Edit]:
        for name, factor in factors.items():
            if math.isfinite(old := self._number(own_id, name)):
                yield self._set_number(own_id, name, old * factor)

    def _rating(self, end: Any, rated_kv: float) -> Iterator[Edit]:
        yield self._set_number(end, "PowerTransformerEnd.ratedU", rated_kv)
        ratio = rated_kv / self._number(end, "PowerTransformerEnd.ratedU")
        yield from self._scaled(
            end, {f"PowerTransformerEnd.{k}": ratio**power for k, power in WINDING.items()}
        )

    def _connection(self, terminal: Any, bus: int) -> list[Edit]:
        node = self.net.bus.loc[bus]
        if not isinstance(node.get("origin_id"), str):
            raise Inexpressible(
                "Its new bus has no CGMES id. Enter the service line in the asset system first."
            )
        targets = {"TopologicalNode": node.get("cim_topnode"), node.get("origin_class"): node.origin_id}
        edits = []
        for kind in ("ConnectivityNode", "TopologicalNode"):
            if holder := self._holder(terminal, name := f"Terminal.{kind}"):
                if not isinstance(target := targets.get(kind), str):
                    raise Inexpressible(f"Its new bus has no {kind}. Move its terminal by hand.")
                edits.append(Edit(holder, name, holder.statements[name].value[0] + target))
        if not edits:
            raise Inexpressible("The files do not hold its terminal. Move that by hand.")
        return edits

    def _is_cut(self, row: pd.Series) -> bool:
        cuts = [(row.origin_id, "Switch.open", "true"), (row.origin_id, "Equipment.inService", "false")]
        cuts += [(own, "ACDCTerminal.connected", "false") for own in row.filter(items=TERMINALS).dropna()]
        return any(
            (holder := self._holder(own_id, name)) and holder.statements[name].value.lower() == value
            for own_id, name, value in cuts
        )

    def _state(self, row: pd.Series, column: str, is_on: bool) -> Iterator[Edit]:
        """One thing is enough to cut a path, and all must be on to make one."""
        if not is_on and self._is_cut(row):
            return
        if column == "closed":
            yield self._set(row.origin_id, "Switch.open", str(not is_on).lower())
        if is_on or column == "in_service":
            for terminal in row.filter(items=TERMINALS).dropna():
                yield self._set(terminal, "ACDCTerminal.connected", str(is_on).lower())
        if is_on and self._holder(row.origin_id, "Equipment.inService"):
            yield self._set(row.origin_id, "Equipment.inService", "true")
