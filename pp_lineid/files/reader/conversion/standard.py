"""The standard table: recognised in a frame or a file, and built from channels."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError, listed
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.cells import NoReadingsError, labels_of, plain
from pp_lineid.files.reader.containers.numbers import decimal_mark, read_numbers
from pp_lineid.files.reader.conversion.channels import Channel
from pp_lineid.files.reader.conversion.units import per_unit_factor
from pp_lineid.files.reader.meaning.meters import key_of
from pp_lineid.files.reader.meaning.shapes import row_groups
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.meaning.vocabulary import UNITS

if TYPE_CHECKING:
    from pandapower import pandapowerNet

LABELS = ("measurement_type", "element_type", "element", "side", "phase")
REQUIRED = ("measurement_type", "element_type", "element", "value")


def _positions(table: Table) -> dict[str, int]:
    spelt = {name.replace("_", ""): name for name in (*LABELS, "value", "std_dev", "unit")}
    return {spelt[key]: at for at, words in enumerate(table.words) if (key := "".join(words)) in spelt}


def is_standard(table: Table) -> bool:
    return len(_positions(table).keys() & set(REQUIRED[:3])) >= 2


def read_standard(table: Table, net: "pandapowerNet") -> pd.DataFrame:
    """Only spelling is put right here. Whether the content makes sense is for the estimator to say."""
    cells, notes, at = table.cells, table.notes, _positions(table)
    if missing := [name for name in REQUIRED if name not in at]:
        raise MeasurementError(f"{cells.name} looks like the standard table, but lacks {listed(missing)}.")
    if not len(cells):
        raise NoReadingsError(f"{cells.name} has a header but no rows.")
    numeric: list[str] = [name for name in ("value", "std_dev") if name in at]
    decimal = decimal_mark(cells, [at[name] for name in numeric], table.layout.decimal)
    numbers = {name: read_numbers(cells, at[name], decimal, None, notes).copy() for name in numeric}
    labels = {name: labels_of(cells.columns[at[name]], plain) for name in (*LABELS, "unit") if name in at}
    groups = row_groups([codes for codes, _ in labels.values()], len(cells))
    first_rows = np.flatnonzero(~pd.Index(groups).duplicated())
    channels = pd.DataFrame(
        {
            name: np.array([text or None for text in texts], object)[codes[first_rows]]
            for name, (codes, texts) in labels.items()
        }
    )
    for name in channels.columns.difference(["element"]):
        channels[name] = pd.Series([text and plain(text) for text in channels[name]], dtype=object)
    channels["element"] = _elements(channels, net)
    times = _times(table, groups)

    has_value, is_labelled = (
        ~np.isnan(numbers["value"]),
        channels[list(REQUIRED[:3])].notna().all(axis=1).to_numpy(),
    )
    if times.hasnans:
        table.note_rows_without_time(has_value)
    is_placed = np.asarray(times.notna())
    notes.count(
        "Rows without a value were left out: {n} in {items}.", (is_placed & ~has_value).sum(), cells.name
    )
    notes.count(
        "Rows without a type, or whose element is neither an index nor one element's name, were left out: "
        "{n} in {items}.",
        (is_placed & has_value & ~is_labelled[groups]).sum(),
        cells.name,
    )
    if "unit" in channels:
        _convert_units(table, channels[is_labelled], groups, numbers, net)
    is_kept = is_placed & has_value & is_labelled[groups]
    limits.require_grid_fits(times.nunique(), len(channels), int(is_kept.sum()))
    kept = slice(None) if is_kept.all() else is_kept  # a slice copies nothing
    channels["element"] = channels["element"].fillna(-1).astype(np.int64)
    used = [
        name for name in LABELS if name in REQUIRED or (name in channels and channels[name].notna().any())
    ]
    columns = {name: channels[name].to_numpy()[groups[kept]] for name in used}
    return _frame(times[kept], columns | {name: values[kept] for name, values in numbers.items()})


def _times(table: Table, groups: np.ndarray) -> pd.Index:
    if table.having("time"):
        return table.times("time", groups)
    if groups.max() + 1 < len(groups):
        raise MeasurementError(f'{table.cells.name} has no column "time". Add it, or name it with columns=.')
    table.notes.add(
        "Without a time column, all readings were taken as one instant: {items}.", table.cells.name
    )
    return pd.Index(np.zeros(len(groups), np.int64))


def _elements(channels: pd.DataFrame, net: "pandapowerNet") -> pd.Series:
    """An index, or the index of the one element with that name."""
    texts = channels["element"].astype("string").str.replace(",", ".")
    indices = pd.to_numeric(texts, errors="coerce").astype(float)
    indices = indices.where((indices % 1 == 0) & (indices.abs() < 2**53))
    for element_type, named in channels[indices.isna()].groupby("element_type"):
        elements = net.get(element_type)
        if isinstance(elements, pd.DataFrame) and "name" in elements:
            keys = elements["name"].dropna().map(key_of).drop_duplicates(keep=False)
            by_key = dict(zip(keys, keys.index, strict=True))
            indices[named.index] = [by_key.get(key_of(name) or None, np.nan) for name in named["element"]]
    return indices


def _convert_units(
    table: Table,
    channels: pd.DataFrame,
    groups: np.ndarray,
    numbers: dict[str, np.ndarray],
    net: "pandapowerNet",
) -> None:
    rows_of = pd.Series(groups).groupby(groups).indices
    for channel in channels.dropna(subset="unit").itertuples():
        name, rows = "".join(table.glossary(channel.unit)), rows_of[channel.Index]
        unit, where = UNITS.get(name), f"{channel.element_type} {channel.element:.0f} in {table.cells.name}"
        if unit is None or unit.is_energy or unit.quantity != channel.measurement_type:
            raise MeasurementError(
                f"{where} has the unit {channel.unit!r} for {channel.measurement_type!r}. The standard "
                "table takes pu, V, kV, deg, rad, W, kW, MW, var, kvar, Mvar, A and kA, each for its own "
                "quantity."
            )
        factor = unit.factor
        if unit.quantity == "v" and channel.element_type == "bus" and channel.element in net.bus.index:
            factor = per_unit_factor(
                numbers["value"][rows],
                name,
                net.bus.vn_kv[int(channel.element)],
                table.layout,
                where,
                table.notes,
            )
        for values in numbers.values():
            values[rows] *= factor


def from_channels(channels: Mapping[Channel, pd.Series]) -> pd.DataFrame:
    """Rows in the order of time, then of channel, whatever the order in the files."""
    keys = sorted(channels, key=lambda channel: tuple("" if part is None else part for part in channel))
    series = [channels[key] for key in keys]
    times = series[0].index.append([values.index for values in series[1:]])
    limits.require_grid_fits(times.nunique(), len(keys), len(times))
    order = np.argsort(times.values, kind="stable")
    of_row = np.repeat(np.arange(len(keys)), [len(values) for values in series])[order]
    labels = pd.DataFrame(keys).dropna(axis="columns", how="all")
    columns = {name: column.to_numpy()[of_row] for name, column in labels.items()}
    return _frame(times[order], columns | {"value": np.concatenate(series)[order] + 0.0})  # no -0.0


def _frame(times: pd.Index, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    if times.dtype.kind == "f" and not (times.to_numpy() % 1).any():
        times = times.astype(np.int64)
    return pd.DataFrame({"time": times, **columns}, copy=False)


def require_one_clock(times: Sequence[tuple[str, pd.Index | pd.Series]]) -> None:
    """Readings from several places can be joined only if they count time in one way."""
    kinds = {}
    for name, values in times:
        is_zoned = isinstance(values.dtype, pd.DatetimeTZDtype)
        kind = (
            "stamps with a zone"
            if is_zoned
            else "local stamps"
            if values.dtype.kind == "M"
            else "step numbers"
        )
        kinds[kind] = name
    if len(kinds) > 1:
        cure = (
            "Give both the same kind of time."
            if "step numbers" in kinds
            else 'Give the local zone, like timezone="Europe/Brussels".'
        )
        raise MeasurementError(
            f"{', but '.join(f'{name} has {kind}' for kind, name in kinds.items())}. {cure}"
        )
