"""Changes to a net's structure, and their undoing.

Each changed row keeps what it had in one text column, as JSON, which survives every file format and follows
its row through reindexing.
"""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.arrays import PHASES, Array, positive_sequence, zero_sequence
from pp_lineid.errors import NetError
from pp_lineid.grid.customers import TABLES

COLUMN = "lineid_structure"
FORMAT = 1
EDITED_TABLES = ("bus", "line", "trafo", "switch", *TABLES)
COPIED_TEXTS = ("type", "std_type", "zone")
Entry = dict[str, Any]  # format; recorded and written values by column; whether the row was added; proposals


class SetValue(NamedTuple):
    table: str
    element: int
    column: str
    value: Any


class OnPhases(NamedTuple):
    """What the element draws from conductor n goes to `phase_of[n]`."""

    table: str
    element: int
    phase_of: tuple[int, ...]


class NewLine(NamedTuple):
    """To a new bus. It is like another line, but for its length and impedance."""

    line: int
    from_bus: int
    to_bus: int
    like_line: int
    length_km: float
    z_ohm: Array | None = None


Edit = SetValue | OnPhases | NewLine


class Draft:
    """Copies of a net's tables, to edit. The net changes only when they are handed over, all at once."""

    def __init__(self, net: Any) -> None:
        self.net, self.tables = net, dict[str, pd.DataFrame]()

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self.tables:
            self.tables[name] = self.net[name].copy()
        return self.tables[name]

    def __setitem__(self, name: str, table: pd.DataFrame) -> None:
        self.tables[name] = table

    def hand_over(self) -> None:
        """Column by column where the rows are the same, so that references to a table stay valid."""
        for name, table in self.tables.items():
            own = self.net[name]
            if not own.index.equals(table.index):
                self.net[name] = table
                continue
            for column in own.columns.difference(table.columns):
                del own[column]
            for column in table.columns:
                if column not in own or not own[column].equals(table[column]):
                    own[column] = table[column]


def read_entries(table: pd.DataFrame, name: str) -> dict[int, Entry]:
    entries = {}
    for index, text in table[COLUMN].items() if COLUMN in table else ():
        if not isinstance(text, str) or not text:
            continue
        try:
            entry = entries[index] = json.loads(text)
            if entry["format"] > FORMAT:
                raise NetError(f"{name} {index} was corrected by a later pp-lineid. Upgrade pp-lineid.")
            if set(entry["recorded"]) != set(entry["written"]):
                raise KeyError
        except (json.JSONDecodeError, TypeError, KeyError):
            raise NetError(
                f"net.{name}.{COLUMN} of {name} {index} is damaged. Empty that cell to take the row as it is."
            ) from None
    return entries


def is_written(net: Any, table: str, element: int, kind: str, proposed: Any) -> bool:
    """Whether the net has taken this proposal, and the user has not changed it since."""
    if element not in net[table].index:
        return False
    entry = read_entries(net[table].loc[[element]], table).get(element)
    if entry is None or entry["proposals"].get(kind) != proposed:
        return False
    return all(_is_same(net[table].at[element, column], value) for column, value in entry["written"].items())


def moved_buses(net: Any) -> dict[int, int]:
    """Where the customers of a bus have gone, if it has none left. Its meter has gone with them."""
    moves = {}
    for name in (name for name in TABLES if name in net and COLUMN in net[name]):
        for index, entry in read_entries(net[name], name).items():
            if "bus" in entry["recorded"]:
                moves[entry["recorded"]["bus"]] = int(net[name].bus.at[index])
    if not moves:
        return moves
    used = {bus for name in TABLES if name in net and "bus" in net[name] for bus in net[name].bus.tolist()}
    return {old: new for old, new in moves.items() if old not in used}


def write_edits(
    draft: Draft, edits: Iterable[Edit], recorded_line: pd.DataFrame, is_undoable: bool = True
) -> None:
    for edit in edits:
        if isinstance(edit, NewLine):
            _add_line(draft, edit, recorded_line)
            continue
        if edit.element not in draft[edit.table].index:
            raise NetError(
                f"{edit.table} {edit.element} is missing from this net. Apply the result to the net that it "
                "came from."
            )
        for column, value in values_of(edit, draft[edit.table]).items():
            old = _plain(draft[edit.table].at[edit.element, column])
            _set(draft[edit.table], edit.element, column, value)
            if is_undoable:
                entry = _entry(draft, edit.table, edit.element)
                if not _is_same(old, entry["written"].get(column)):  # else the record is what it had before
                    entry["recorded"][column] = old
                entry["written"][column] = _plain(draft[edit.table].at[edit.element, column])
                _store(draft[edit.table], edit.element, entry)


def note_proposal(draft: Draft, table: str, element: int, kind: str, proposed: Any) -> None:
    entry = _entry(draft, table, element)
    entry["proposals"][kind] = proposed
    _store(draft[table], element, entry)


def values_of(edit: SetValue | OnPhases, table: pd.DataFrame) -> dict[str, Any]:
    """Those that differ from the table's, by column."""
    if isinstance(edit, SetValue):
        values = {edit.column: edit.value}
    else:
        values = {}
        for pattern in ("p_{}_mw", "q_{}_mvar"):
            columns = [pattern.format(phase) for phase in PHASES]
            old = table.loc[edit.element, columns].to_numpy(float)
            values |= dict(zip(columns, np.bincount(edit.phase_of, old, 3).tolist(), strict=True))
    return {column: value for column, value in values.items() if table.at[edit.element, column] != value}


def undo_edits(draft: Draft) -> None:
    """A value that the user has changed since stays, and so does an added bus that is still in use."""
    names = [name for name in EDITED_TABLES if name in draft.net and COLUMN in draft.net[name]]
    added: dict[str, list[int]] = {"bus": [], "line": []}
    for name in names:
        for index, entry in read_entries(draft[name], name).items():
            for column, value in entry["recorded"].items():
                if _is_same(draft[name].at[index, column], entry["written"][column]):
                    _set(draft[name], index, column, np.nan if value is None else value)
            if entry.get("added"):
                added[name].append(index)
        del draft[name][COLUMN]
    if not added["line"]:
        return
    used: set[int] = set()
    for name, table in draft.net.items():
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("res_", "_")):
            table = draft.tables.get(name, table).drop(added["line"] if name == "line" else [])
            used.update(table.filter(regex="(^|_)bus$").to_numpy().ravel().tolist())
    unused = [bus for bus in added["bus"] if bus not in used]
    lines = [line for line in added["line"] if draft["line"].to_bus.at[line] in unused]
    for name, rows in (("bus", unused), ("line", lines)):
        for table in (
            own
            for own in draft.net
            if own == name or own.startswith((f"res_{name}_3ph", f"res_{name}_sc")) or own == f"res_{name}"
        ):
            draft[table] = draft[table].drop(rows, errors="ignore")


def _add_line(draft: Draft, edit: NewLine, recorded_line: pd.DataFrame) -> None:
    if edit.line in draft["line"].index or edit.to_bus in draft["bus"].index:
        raise NetError(
            f"The net has got a line {edit.line} or a bus {edit.to_bus} since the estimate, which needs "
            "those indices for a service line. Estimate again."
        )
    bus = _copied_row(draft["bus"], draft["bus"], edit.from_bus, edit.to_bus, ("geo", *COPIED_TEXTS))
    line = _copied_row(draft["line"], recorded_line, edit.like_line, edit.line, COPIED_TEXTS)
    values = {"from_bus": edit.from_bus, "to_bus": edit.to_bus, "length_km": edit.length_km}
    if edit.z_ohm is not None:
        per_km = edit.z_ohm[None] / edit.length_km * float(line.parallel.iloc[0])
        sequences = {"": positive_sequence(per_km)[0]} | (
            {"0": zero_sequence(per_km)[0]} if len(edit.z_ohm) == 3 else {}
        )
        for name, z in sequences.items():
            values |= {f"r{name}_ohm_per_km": z.real, f"x{name}_ohm_per_km": z.imag}
    for column in values.keys() & set(line.columns):
        _set(line, edit.line, column, values[column])
    for name, row in (("bus", bus), ("line", line)):
        draft[name] = pd.concat([draft[name], row]).rename_axis(draft[name].index.name)
        _store(draft[name], row.index[0], _entry(draft, name, row.index[0]) | {"added": True})


def _copied_row(
    table: pd.DataFrame, source: pd.DataFrame, like: int, index: int, kept: tuple[str, ...]
) -> pd.DataFrame:
    """Names and ids belong to the original."""
    row = table.loc[[like]].set_axis(pd.Index([index], table.index.dtype))
    for column in row.columns:
        if isinstance(row.at[index, column], str) and column not in kept:
            row.at[index, column] = None
        elif column in source and pd.notna(source.at[like, column]) is True:
            _set(row, index, column, source.at[like, column])
    return row


def _set(table: pd.DataFrame, index: int, column: str, value: Any) -> None:
    """In the column's own type, unless that is whole numbers and the value is none."""
    dtype = table[column].dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iu" and value != int(value):
        table[column] = table[column].astype(float)
    elif isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        value = dtype.type(value)
    table.at[index, column] = value


def _entry(draft: Draft, table: str, element: int) -> Entry:
    empty = {"format": FORMAT, "recorded": {}, "written": {}, "proposals": {}}
    return read_entries(draft[table].loc[[element]], table).get(element, empty)


def _store(table: pd.DataFrame, element: int, entry: Entry) -> None:
    table[COLUMN] = table[COLUMN].astype(object) if COLUMN in table else pd.Series(None, table.index, object)
    table.at[element, COLUMN] = json.dumps(entry)


def _plain(value: Any) -> Any:
    return None if pd.isna(value) else value.item() if isinstance(value, np.generic) else value


def _is_same(value: Any, written: Any) -> bool:
    """Files round."""
    return written is not None and bool(abs(float(value) - written) <= 1e-7 * abs(written) + 1e-14)
