"""A corrected copy of the CGMES files that a net came from."""

import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from pp_lineid.errors import LineIdError, OptionError
from pp_lineid.files.atomic import replacing
from pp_lineid.files.cgmes.document import Edit
from pp_lineid.files.cgmes.model import CgmesModel
from pp_lineid.files.tables import write_table
from pp_lineid.grid.edits import EDITED_TABLES, Entry
from pp_lineid.grid.edits import read_entries as read_edits
from pp_lineid.grid.from_net import check_net
from pp_lineid.grid.record import read_entries
from pp_lineid.handover.changes import COLUMNS, changed_values, labels
from pp_lineid.handover.difference import difference_model
from pp_lineid.handover.statements import Inexpressible, Translator

DIFFERENCES = "differences"
NOT_EXPRESSED = f"{DIFFERENCES}/not_expressed.csv"
PHASE_PROPOSALS = {"phase": "It is on phase {}.", "terminal_order": "Its meter's terminals are on phases {}."}


def write_cgmes(net: Any, source: str | os.PathLike[str], out: str | os.PathLike[str]) -> pd.DataFrame:
    """Write a copy of a model's CGMES files with the net's corrections, and a difference model.

    Only the values that pp-lineid wrote into the net change. Every other byte of the documents stays, and so
    do the files' names and archives. `out/differences` gets a difference model for each changed document.

    Parameters
    ----------
    net : pandapowerNet
        A corrected net that came from `source`, by `read_net` or by pandapower's `from_cim`.
    source : str or path
        The model in CGMES 2.4.15 or 3.0: a folder, a zip or a pattern. It is never changed.
    out : str or path
        A new or empty folder. It appears whole or not at all.

    Returns
    -------
    DataFrame
        The changes that CGMES cannot express, each with its `reason`. They are also in
        `out/differences/not_expressed.csv`.

    Raises
    ------
    LineIdError
        If the files cannot be read or are not this net's, or `out` holds files already.
    """
    check_net(net)
    require_free_folder(Path(out))
    model, changes = CgmesModel(Path(source)), changed_values(net)
    changes = pd.concat([changes, undone]) if len(undone := _back_at_record(net)) else changes
    translator, left = Translator(net, model, changes), [*_full_matrices(net), *_phases(net)]
    edits: dict[str, dict[tuple[str, str], Edit]] = {}
    for change in changes.itertuples(index=False):
        try:
            for edit in translator.edits(change):
                old = edit.description.statements.get(edit.name)
                if old is None or old.value != edit.value:
                    edits.setdefault(edit.description.document.name, {})[
                        edit.description.about, edit.name
                    ] = edit
        except Inexpressible as reason:
            if change.recorded != change.corrected:
                left.append((*change, str(reason)))
    changed = [(each, list(edits[each.name].values())) for each in model.documents if each.name in edits]
    files = model.copies({document.name: document.edited(own) for document, own in changed})
    for number, (document, own) in enumerate(changed):
        name = f"{DIFFERENCES}/{PurePosixPath(document.name.replace(chr(92), '/')).stem}_DIFF"
        files[f"{name}_{number}.xml" if f"{name}.xml" in files else f"{name}.xml"] = difference_model(
            document, own
        )
    not_expressed = pd.DataFrame(left, columns=[*COLUMNS, "reason"]).astype(COLUMNS)
    _write_folder(Path(out), files, not_expressed)
    return not_expressed


def require_free_folder(out: Path) -> None:
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise OptionError(f"{out} exists already. Give the CGMES files a new or empty folder.")


def _back_at_record(net: Any) -> pd.DataFrame:
    """Such as a switch that was thrown and thrown back. Last month's corrected files hold its other state."""
    rows = [
        (name, element, None, None, column, value, value)
        for name, element, entry in _structure_entries(net)
        for column, value in entry["written"].items()
        if value == entry["recorded"][column] == net[name].at[element, column]
    ]
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def _structure_entries(net: Any) -> Iterator[tuple[str, int, Entry]]:
    for name in (name for name in EDITED_TABLES if name in net):
        yield from ((name, element, entry) for element, entry in read_edits(net[name], name).items())


def _phases(net: Any) -> list[tuple[Any, ...]]:
    """A balanced load has no phase, so these proposals changed no value of the net."""
    rows = []
    for name, element, entry in _structure_entries(net):
        for kind, wording in PHASE_PROPOSALS.items():
            if kind in entry["proposals"] and not any(column.startswith("p_") for column in entry["written"]):
                about = (labels(net[name], key, [element])[0] for key in ("name", "origin_id"))
                reason = wording.format(entry["proposals"][kind]) + " CGMES cannot say so. Enter it by hand."
                rows.append((name, element, *about, kind, None, None, reason))
    return rows


def _full_matrices(net: Any) -> list[tuple[Any, ...]]:
    lines = net.line.index[[row for row, entry in read_entries(net.line).items() if "r_matrix" in entry]]
    reason = "CGMES holds sequence values only. export_line_codes writes the full matrix for OpenDSS."
    about = zip(lines, labels(net.line, "name", lines), labels(net.line, "origin_id", lines), strict=True)
    return [("line", *own, "matrix", None, None, reason) for own in about]


def _write_folder(out: Path, files: dict[str, bytes], not_expressed: pd.DataFrame) -> None:
    """Half a model would pass for a whole one, so the folder gets its name last."""
    target = out.resolve()
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    try:
        for name, content in files.items():
            with replacing(scratch / name) as path:
                path.write_bytes(content)
        write_table(not_expressed, scratch / NOT_EXPRESSED)
        if target.exists():
            target.rmdir()
        scratch.rename(target)
    except OSError as error:
        raise LineIdError(
            f"Cannot write {out}: {error.strerror or error}. Check that its folder is writable and has room."
        ) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
