"""One flow from its registers: import and export, tariffs, quadrants and circuits."""

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from itertools import pairwise

import numpy as np
import pandas as pd

from pp_lineid.files.reader.meaning.recording import VOID, Recording
from pp_lineid.files.reader.notes import Notes

OFTEN = 0.2


def side_by_side(series: Iterable[pd.Series]) -> pd.DataFrame:
    return pd.concat(list(series), axis=1, ignore_index=True, sort=True)


def netted(recordings: list[Recording], notes: Notes, *, is_resampled: bool) -> pd.Series:
    """Of one quantity and phase. Power is preferred to energy, and a signed value to import and export."""
    label, pieces = repr(recordings[0].label), defaultdict(list)
    for recording in recordings:
        pieces[recording.meaning.register].append(recording)
    registers = [(own[0], _one_per_time(own, notes, is_resampled)) for own in pieces.values()]
    if recordings[0].meaning.quantity not in ("p", "q"):
        series = [values for _, values in registers]
        return series[0] if len(series) == 1 else side_by_side(series).mean(axis=1)
    nets = []
    for is_energy in (False, True):
        own = [
            (recording, values) for recording, values in registers if recording.meaning.is_energy == is_energy
        ]
        nets += _nets(own, label, notes)
    if len(nets) > 1:
        notes.add(
            "Where a meter gives one flow in two ways, power was preferred to energy, and a signed value to "
            "import and export: {items}.",
            label,
        )
    return reduce(pd.Series.combine_first, map(_measured, nets))


def _measured(values: pd.Series) -> pd.Series:
    is_measured = np.isfinite(values.to_numpy())
    return values if is_measured.all() else values[is_measured]


def _nets(registers: list[tuple[Recording, pd.Series]], label: str, notes: Notes) -> list[pd.Series]:
    signed, drawn, fed = (_total(registers, way, label, notes) for way in (None, "drawn", "fed"))
    if fed is not None and (_measured(fed) <= 0).all():  # already written as a negative number
        fed = -fed
    if signed is not None and (signed >= 0).all():
        if fed is not None and drawn is None:
            signed, drawn = None, signed  # "power" beside "power export"
        elif drawn is not None and fed is None and _disagree(signed, drawn):
            unsigned = next(recording for recording, _ in registers if not recording.meaning.direction)
            key = unsigned.key
            answers = [
                unsigned.meaning._replace(direction="fed").spelt(unsigned.meaning.unit or ""),
                "ignore",
            ]
            notes.ask(
                f"{unsigned.where} differs from the import beside it, and is never negative. Say what it is, "
                f'like columns={{"{key}": "{answers[0]}"}}.',
                *({"columns": {key: answer}} for answer in answers),
            )
    if drawn is not None and fed is not None:
        net = _difference(drawn, fed, label, notes)
        if signed is not None and _disagree(signed, net):
            notes.add(
                "A flow that is not import less export was left out beside those two at {items}.", label
            )
            return [net]
        return [net] if signed is None else [signed, net]
    if signed is not None:
        return [signed]
    return [drawn] if drawn is not None else [] if fed is None else [-fed]


def _disagree(one: pd.Series, other: pd.Series) -> bool:
    one, other = _measured(one).align(_measured(other), join="inner")
    return bool((one - other).abs().sum() > 0.05 * np.maximum(one.abs(), other.abs()).sum())


def _one_per_time(recordings: list[Recording], notes: Notes, is_resampled: bool) -> pd.Series:
    label = repr(recordings[0].label)
    values = recordings[0].values if len(recordings) == 1 else pd.concat(each.values for each in recordings)
    values = values if values.index.is_monotonic_increasing else values.sort_index(kind="stable")
    if values.hasnans:
        notes.count(
            "Cells without a reading were taken as gaps: {n}, at {items}.", values.isna().sum(), label
        )
        values = values.dropna()
    times = values.index.values
    n_repeats = int((times[1:] == times[:-1]).sum())
    if not n_repeats:
        return values
    by_time = values.where(np.isfinite(values)).groupby(level=0)  # a measurement replaces an estimate
    low, high = by_time.min(), by_time.max()
    n_differing = (high > low).sum()
    share = (high - low > 0.02 * np.maximum(high.abs(), low.abs())).sum() / max(
        1, ((high != 0) | (low != 0)).sum()
    )
    is_voltage = recordings[0].meaning.quantity == "v"
    if (
        (share > 0.3 or (is_voltage and n_differing > 0.5 * len(low)))
        and n_differing > 1
        and not is_resampled
    ):
        wheres = " and ".join(list(dict.fromkeys(recording.where for recording in recordings))[:2])
        notes.ask(
            f"The meter {label} has several different readings at many of its times, such as "
            f"{(high > low).idxmax()}, under {wheres}. If a column tells them apart, name it in columns= as "
            '"time", "meter", "register" or "phase". If they belong to one interval, average them, like '
            'resample="1min".',
            {"resample": "1min"},
        )
    notes.count("Readings that repeat another's time were merged with it: {n}, at {items}.", n_repeats, label)
    notes.count("Repeated readings that disagree were averaged: {n} times, at {items}.", n_differing, label)
    return by_time.mean().fillna(VOID)


def _total(
    registers: list[tuple[Recording, pd.Series]], direction: str | None, label: str, notes: Notes
) -> pd.Series | None:
    """A register for the whole is preferred to the sum of its tariffs or parts."""
    parts: dict[str | None, dict[str | None, pd.Series]] = defaultdict(dict)
    for recording, values in registers:
        if recording.meaning.direction == direction:
            parts[recording.meaning.part][recording.meaning.tariff] = values
    sums = {
        part: own[None] if None in own else side_by_side(own.values()).sum(axis=1)
        for part, own in parts.items()
    }
    if len(sums) < 2 or None in sums:
        return sums.get(None, next(iter(sums.values()), None))
    series = sorted(filter(len, sums.values()), key=lambda values: values.index[0])
    if series and all(old.index[-1] < new.index[0] for old, new in pairwise(series)):  # one replaced another
        return pd.concat(series)
    total = side_by_side(sums.values()).sum(axis=1, skipna=False)
    notes.add("Quadrants or circuits were added at {items}.", label)
    notes.count("Times that not all of those have were left out: {n}, at {items}.", total.isna().sum(), label)
    return total.fillna(VOID)


def _difference(drawn: pd.Series, fed: pd.Series, label: str, notes: Notes) -> pd.Series:
    """Some exports leave out what is zero: of both registers, or of the export alone."""

    def is_silent(own: pd.Series, other: pd.Series) -> pd.Series:
        return own.isna() & other.ne(0) & (own.ne(0).all() and own.isna().mean() > OFTEN)

    drawn, fed = drawn.align(fed)
    silent = [is_silent(drawn, fed) & fed.ne(0).all(), is_silent(fed, drawn)]
    net = _measured(drawn.mask(silent[0], 0.0) - fed.mask(silent[1], 0.0))
    n_silent, n_lost = (
        silent[0].sum() + silent[1].sum(),
        (np.isfinite(drawn) | np.isfinite(fed)).sum() - len(net),
    )
    notes.add("Import and export were netted at {items}.", label)
    notes.count(
        "A blank beside a flow the other way was read as zero: {n} times, at {items}.", n_silent, label
    )
    notes.count("Times with only one of import and export were left out: {n}, at {items}.", n_lost, label)
    return net
