"""The standard table in a file, or in a frame that needs converting."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError, listed
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.cells import NoReadingsError, labels_of
from pp_lineid.files.reader.containers.numbers import decimal_mark, read_numbers
from pp_lineid.files.reader.conversion.assembly import LABELS, frame_of
from pp_lineid.files.reader.conversion.standard_shifts import bus_of, shift_of, with_powers
from pp_lineid.files.reader.conversion.units import voltage_base
from pp_lineid.files.reader.meaning.meters import key_of
from pp_lineid.files.reader.meaning.table import ASIDE, Table, row_groups
from pp_lineid.files.reader.meaning.timing import read_timing
from pp_lineid.files.reader.words.spelling import plain
from pp_lineid.files.reader.words.vocabulary import UNITS

if TYPE_CHECKING:
    from pandapower import pandapowerNet

REQUIRED = ("measurement_type", "element_type", "element", "value")
TEXTS = (*LABELS, "stamp")
NUMBERS = ("value", "std_dev", "window_s", "accuracy_class")


def _positions(table: Table) -> dict[str, int]:
    spelt = {name.replace("_", ""): name for name in (*TEXTS, *NUMBERS, "unit")}
    found = {spelt[key]: at for at, words in enumerate(table.words) if (key := "".join(words)) in spelt}
    if table.having("time") == [found.get("stamp")]:  # the only column for the time
        del found["stamp"]
    return found


def is_standard(table: Table) -> bool:
    return len(_positions(table).keys() & set(REQUIRED[:3])) >= 2


def read_standard(table: Table, net: "pandapowerNet") -> pd.DataFrame:
    """Only spelling is put right here. Whether the content makes sense is for the estimator to say."""
    cells, notes, at = table.cells, table.notes, _positions(table)
    if missing := [name for name in REQUIRED if name not in at]:
        raise MeasurementError(f"{cells.name} looks like the standard table, but lacks {listed(missing)}.")
    if not len(cells):
        raise NoReadingsError(f"{cells.name} has a header but no rows.")
    for name, position in at.items():
        table.roles[position] = ASIDE
        notes.take(cells.name, cells.headers[position], name)
    numeric: list[str] = [name for name in NUMBERS if name in at]
    decimal = decimal_mark(cells, [at[name] for name in numeric], table.layout.decimal, notes)
    labels = {
        name: labels_of(cells.columns[at[name]], str if name == "meter" else plain)
        for name in (*TEXTS, "unit")
        if name in at
    }
    groups = row_groups([codes for codes, _ in labels.values()], len(cells))
    first_rows = np.searchsorted(np.maximum.accumulate(groups), np.arange(groups.max() + 1))
    channels = pd.DataFrame(
        {
            name: np.array([text or None for text in texts], object)[codes[first_rows]]
            for name, (codes, texts) in labels.items()
        }
    )
    for name in channels.columns.difference(["element", "meter"]):
        channels[name] = pd.Series([text and plain(text) for text in channels[name]], dtype=object)
    channels["element"] = _elements(channels, net)
    del labels
    numbers = {
        name: np.require(read_numbers(cells, at[name], decimal, None, notes), requirements=["W"])
        for name in numeric
    }
    times = _times(table, groups, ~np.isnan(numbers["value"]))
    cells.release()

    has_value, is_labelled = (
        ~np.isnan(numbers["value"]),
        channels[list(REQUIRED[:3])].notna().all(axis=1).to_numpy(),
    )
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
    to_neutral = (
        _convert_units(table, channels[is_labelled], groups, numbers, net) if "unit" in channels else set()
    )
    is_kept = is_placed & has_value & is_labelled[groups]
    if not table.layout.keep_detail:
        limits.require_grid_fits(times.nunique(), len(channels), int(is_kept.sum()))
    kept = slice(None) if is_kept.all() else is_kept  # a slice copies nothing
    channels["element"] = channels["element"].fillna(-1).astype(np.int64)
    used = [name for name in TEXTS if name in REQUIRED or (name in channels and channels[name].notna().any())]
    columns = {name: channels[name].to_numpy()[groups[kept]] for name in used}
    frame = frame_of(times[kept], columns | {name: values[kept] for name, values in numbers.items()})
    for position in table.unknown():
        if cells.headers[position]:
            notes.take(cells.name, cells.headers[position], "set aside: no column of the standard table")
    shifts = {
        kind: shift
        for kind in channels["measurement_type"].dropna()
        if (shift := shift_of(kind, table.glossary))
    }
    return with_powers(frame, shifts, to_neutral, net, table) if shifts else frame


def _times(table: Table, groups: np.ndarray, has_value: np.ndarray) -> pd.Index:
    if table.having("time"):
        timing = read_timing(table, groups)
        table.notes.take(table.cells.name, table.cells.headers[timing.position], "time")
        table.note_rows_without_time(timing.position, has_value & timing.times.isna())
        return timing.in_utc(groups, table)
    if groups.max() + 1 < len(groups):
        raise MeasurementError(f'{table.cells.name} has no column "time". Add it, or name it with columns=.')
    table.notes.add(
        "Without a time column, all readings were taken as one instant: {items}.", table.cells.name
    )
    return pd.Index(np.zeros(len(groups), np.int64))


def _elements(channels: pd.DataFrame, net: "pandapowerNet") -> pd.Series:
    """An index, or the index of the one element with that name."""
    texts = channels["element"].astype("string").str.normalize("NFKC").str.replace(",", ".")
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
) -> set[int]:
    """Returns the buses whose voltage was given to neutral."""
    to_neutral = set()
    rows_of = pd.Series(groups).groupby(groups).indices
    for channel in channels.dropna(subset="unit").itertuples():
        name, rows = "".join(table.glossary(channel.unit)), rows_of[channel.Index]
        unit, where = UNITS.get(name), f"{channel.element_type} {channel.element:.0f} in {table.cells.name}"
        shift = shift_of(channel.measurement_type, table.glossary)
        if shift and shift.quantity == "pf":
            continue
        if unit is None or unit.is_energy or unit.quantity != ("va" if shift else channel.measurement_type):
            raise MeasurementError(
                f"{where} has the unit {channel.unit!r} for {channel.measurement_type!r}. The standard "
                "table takes pu, V, kV, deg, rad, W, kW, MW, var, kvar, Mvar, A and kA, each for its own "
                "quantity."
            )
        factor = unit.factor
        if (
            unit.quantity == "v"
            and (bus := bus_of(net, channel.element_type, int(channel.element))) is not None
        ):
            base = voltage_base(
                numbers["value"][rows], name, net.bus.vn_kv[bus], table.layout, where, table.notes
            )
            factor = base.factor
            to_neutral |= {bus} if base.is_to_neutral else set()
        for own in numbers.keys() & {"value", "std_dev"}:
            numbers[own][rows] *= factor
    return to_neutral
