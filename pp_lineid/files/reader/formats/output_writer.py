"""The results that pandapower's OutputWriter logs, in memory or in its folder."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError, listed
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.cells import Cells, frame_cells
from pp_lineid.files.reader.containers.numbers import read_numbers
from pp_lineid.files.reader.containers.opener import Opener
from pp_lineid.files.reader.conversion.channels import Channel
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.meters import GENERATORS, LOADS, SIDES
from pp_lineid.files.reader.meaning.stamps import read_stamps
from pp_lineid.files.reader.meaning.zones import to_utc
from pp_lineid.files.reader.notes import Notes

if TYPE_CHECKING:
    from pandapower import pandapowerNet

BATCHED = ("bus", *SIDES)  # the tables whose results a time series may work out in one go at its end
VARIABLE = re.compile(
    r"res_(?P<table>\w+?)(?:_3ph)?\.(?P<quantity>vm|va|p|q|i)(?:_(?P<phase>[abc]))?"
    r"(?:_(?P<side>from|to|hv|mv|lv))?_(?:pu|degree|mw|mvar|ka)"
)


def is_writer_path(path: Path) -> bool:
    """The folder that holds `res_bus` and its like, one of those, or a file in one."""
    if path.is_dir():
        return path.name.startswith("res_") or any(part.is_dir() for part in path.glob("res_*"))
    return bool(VARIABLE.fullmatch(_variable_of(path)))


def _variable_of(path: Path) -> str:
    """With `write_time`, each part's name ends in the time when it was written."""
    return f"{path.absolute().parent.name}.{re.sub(r'_[0-9]+$', '', path.name.partition('.')[0])}"


def _channel(variable: str) -> Channel | None:
    parts = VARIABLE.fullmatch(variable)
    if not parts:
        return None
    table, quantity = parts["table"], parts["quantity"].replace("vm", "v")
    is_usable = parts["side"] in SIDES.get(table, (None,)) and quantity in (
        ("v", "va", "p", "q") if table == "bus" else ("p", "q", "i") if table in SIDES else ("p", "q")
    )
    is_known = table in ("bus", "ext_grid", *SIDES, *LOADS, *GENERATORS)
    return Channel(quantity, table, 0, parts["side"], parts["phase"]) if is_usable and is_known else None


def read_writer(
    source: Path | Mapping[str, Any], net: "pandapowerNet", opener: Opener, layout: Layout
) -> dict[Channel, pd.Series]:
    notes = opener.notes
    if isinstance(source, Path):
        parts: Iterable[tuple[str, Any]] = [(_variable_of(path), path) for path in _files(source)]
    else:
        parts = [(str(variable), frame) for variable, frame in source.items() if variable != "Parameters"]
    logged = defaultdict(list)
    for variable, part in parts:
        if _channel(variable):
            cells = (
                _open(part, opener)
                if isinstance(part, Path)
                else frame_cells(pd.DataFrame(part), variable, "")
            )
            logged[variable].append(_frame(cells, layout, notes))
        elif not variable.startswith("ppc_"):
            notes.add("Logged results that no meter reads were not used: {items}.", variable)
    if not logged:
        raise MeasurementError(
            f"The OutputWriter logged no voltage, power or current, only {listed(dict(parts)) or 'nothing'}. "
            'Log them, like log_variable("res_bus", "vm_pu"), and run the time series.'
        )
    frames = {variable: _stitched(pieces) for variable, pieces in logged.items()}
    may_be_batch = isinstance(source, Path) or "ppc_bus.vm" in source
    frames = {
        variable: _by_index(frame, variable, net, may_be_batch, notes) for variable, frame in frames.items()
    }
    diverged = _diverged(frames)
    notes.count(
        "Steps that did not converge, and so hold only zeros, were left out: {n} ({items}).",
        len(diverged),
        *diverged,
    )
    channels: dict[Channel, pd.Series] = {}
    for variable, frame in frames.items():
        frame, channel = frame.drop(diverged, errors="ignore"), _channel(variable)
        notes.count(
            "Results that are not a number were left out: {n} in {items}.", frame.isna().sum().sum(), variable
        )
        if channel:
            channels |= {channel._replace(element=int(element)): frame[element].dropna() for element in frame}
    return {channel: values for channel, values in channels.items() if len(values)}


def _by_index(
    frame: pd.DataFrame, variable: str, net: "pandapowerNet", may_be_batch: bool, notes: Notes
) -> pd.DataFrame:
    """After a batch, pandapower numbers the columns from 0, whatever the elements' indices."""
    channel = _channel(variable)
    if not channel or channel.element_type not in BATCHED or "_3ph" in variable:
        return frame
    index, positions = net[channel.element_type].index, pd.RangeIndex(len(net[channel.element_type]))
    if (
        not positions.equals(frame.columns)
        or index.equals(positions)
        or (index.isin(positions).all() and not may_be_batch)
    ):
        return frame
    notes.add("Columns numbered from 0 were taken in the order of the net's elements: {items}.", variable)
    return frame.set_axis(index, axis="columns")


def _files(path: Path) -> list[Path]:
    """If a variable was saved in several formats, one is enough, and a pickle is the last choice."""
    if path.is_file():
        return [path]
    files = sorted(path.glob("*" if path.name.startswith("res_") else "res_*/*"))
    files = [file for file in files if file.is_file() and not file.name.startswith((".", "~$"))]
    ranks = {".csv": 0, ".xlsx": 1, ".json": 2, ".p": 4}
    best = {
        _variable_of(file): file.suffix for file in sorted(files, key=lambda file: -ranks.get(file.suffix, 3))
    }
    return [file for file in files if file.suffix == best[_variable_of(file)]]


def _open(path: Path, opener: Opener) -> Cells:
    if path.suffix == ".p":
        raise MeasurementError(
            f"{path} is a pickle, and opening a pickle runs code. Make the OutputWriter with "
            'output_file_type=".csv", or pass the OutputWriter itself.'
        )
    if path.suffix != ".json":
        return opener.first_table(path)
    try:
        limits.require_at_most(path.stat().st_size, limits.MOST_WORKBOOK_BYTES, "bytes", path.name)
        return frame_cells(pd.DataFrame(json.loads(path.read_bytes())), path.name, "")
    except (OSError, ValueError, TypeError) as error:
        raise MeasurementError(f"Cannot read {path} as an OutputWriter's JSON: {error}") from error


def _frame(cells: Cells, layout: Layout, notes: Notes) -> pd.DataFrame:
    """Steps by element."""
    times = read_stamps(cells.columns[0], (), f"The first column of {cells.name}", layout, notes)
    times = to_utc(times, np.zeros(len(cells), int), layout.timezone, cells.name, notes)
    elements = {at: int(header) for at, header in enumerate(cells.headers) if at and header.isdecimal()}
    if others := [header for at, header in enumerate(cells.headers) if at and at not in elements]:
        notes.add("Logged columns that are not an element's index were not used: {items}.", *others)
    values = {
        element: read_numbers(cells, at, layout.decimal or ".", None, notes)
        for at, element in elements.items()
    }
    return pd.DataFrame(values, index=times)[times.notna()]


def _stitched(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """Each part of a log that was written in parts has all steps, with zeros for those of the others."""
    frame = pd.concat(pieces)
    frame = frame.iloc[np.argsort(~frame.any(axis=1).to_numpy(), kind="stable")]
    return frame[~frame.index.duplicated()].sort_index()


def _diverged(frames: dict[str, pd.DataFrame]) -> pd.Index:
    """No solved step has all voltages at zero. Without voltages, go by everything that was logged."""
    telling = [frame for variable, frame in frames.items() if ".vm_" in variable] or list(frames.values())
    solved = pd.concat([frame.any(axis=1) for frame in telling], axis=1).fillna(False).any(axis=1)
    return solved.index[~solved]
