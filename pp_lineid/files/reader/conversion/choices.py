"""Which of a meter's registers count, and what must be asked about them."""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.files.reader.conversion.bare_units import with_evident_units
from pp_lineid.files.reader.meaning.meters import Place
from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.meanings import spelt_unit
from pp_lineid.files.reader.words.vocabulary import PAIRS, TWO_FACED

POWERS = ("p", "q")
LONE = "lone"  # the phase of a single-phase meter that calls it L1, whichever phase of the grid it is
DEAD = 0.05  # of the highest phase's voltage
WITH_UNIT = {
    "p": ("W", "kW", "Wh", "kWh"),
    "q": ("var", "kvar", "varh", "kvarh"),
    "i": ("amp", "mA", "kA"),
    **dict.fromkeys(("va", "phi", "angle"), ("deg", "rad")),
}


def chosen(recordings: list[Recording], place: Place | None, notes: Notes) -> list[Recording]:
    phase = place.phase if place else None
    recordings = with_evident_units(recordings, notes, is_at_branch=bool(place and place.side))
    for choose in (
        _without_standbys,
        _without_strangers,
        _with_directions,
        _without_totals,
        _without_dead_phases,
    ):
        recordings = choose(recordings, notes)
    phases = {recording.meaning.phase for recording in recordings} - {None}
    if phase:  # a single-phase meter calls its one phase L1, wherever it hangs
        is_free = {None, *phases} if len(phases) == 1 and phases <= {"a", LONE} else {None}
        recordings = [
            _with(each, phase=phase) if each.meaning.phase in is_free else each for each in recordings
        ]
    _ask_about_twins(recordings, notes)
    return [recording for recording in recordings if _has_unit(recording, notes)]


def _with(recording: Recording, **changes: Any) -> Recording:
    return replace(recording, meaning=recording.meaning._replace(**changes))


def _without(
    recordings: list[Recording], spare: list[Recording], reason: str, notes: Notes
) -> list[Recording]:
    for recording in spare:
        notes.set_aside(recording.table, recording.name, reason)
    return [recording for recording in recordings if not any(recording is other for other in spare)]


def _overlap(one: Recording, other: Recording) -> bool:
    return bool(one.measured.index.isin(other.measured.index).any())


def _flow(recording: Recording) -> tuple[object, ...]:
    return recording.meaning.quantity, recording.meaning.is_energy, recording.meaning.phase


def _without_standbys(recordings: list[Recording], notes: Notes) -> list[Recording]:
    def is_spare(recording: Recording) -> bool:
        real = [each for each in recordings if _flow(each) == _flow(recording) and not each.meaning.standby]
        ways = {each.meaning.direction for each in real if _overlap(each, recording)}
        return ways >= {"drawn", "fed"} or (recording.meaning.standby == "fundamental" and bool(ways))

    for standby, reason in (("fundamental", "the fundamental alone"), ("gross", "flows behind the meter")):
        spare = [each for each in recordings if each.meaning.standby == standby and is_spare(each)]
        recordings = _without(recordings, spare, reason, notes)
    return recordings


def _without_strangers(recordings: list[Recording], notes: Notes) -> list[Recording]:
    """A voltage or current with an unknown word gives way to one that is wholly understood."""
    known = [each for each in recordings if not each.meaning.unknown and each.meaning.quantity in ("v", "i")]
    spare = [
        each
        for each in recordings
        if each.meaning.unknown
        and any(
            other.meaning.quantity == each.meaning.quantity
            and each.meaning.phase in (None, other.meaning.phase)
            and _overlap(other, each)
            for other in known
        )
    ]
    return _without(recordings, spare, "unknown readings beside known ones", notes)


def _with_directions(recordings: list[Recording], notes: Notes) -> list[Recording]:
    """A word that is not understood may be the one that tells export from import."""
    kept, spare = [], []
    for recording in recordings:
        meaning = recording.meaning
        if meaning.direction == "both":
            _ask_direction(recording, "has words for both directions", notes)
            continue
        if meaning.quantity in POWERS and meaning.unknown and not meaning.direction:
            beside = [
                each for each in recordings if each.meaning.direction and _flow(each) == _flow(recording)
            ]
            ways = {
                each.meaning.direction
                for each in beside
                if each.table == recording.table or _overlap(each, recording)
            }
            if ways >= {"drawn", "fed"}:
                spare.append(recording)
            elif len(ways) == 1 and TWO_FACED.intersection(meaning.unknown):
                recording = _with(recording, direction="fed" if ways == {"drawn"} else "drawn")
            elif ways == {"drawn"}:
                _ask_direction(recording, "stands beside an import", notes)
                continue
        kept.append(recording)
    return _without(kept, spare, "unknown flows beside import and export", notes)


def _ask_direction(recording: Recording, cause: str, notes: Notes) -> None:
    meaning, key = recording.meaning, recording.key
    ways = [meaning._replace(direction=way) for way in ("fed", "drawn")]
    if meaning.direction != "both":
        key, answers = " ".join(meaning.unknown), ["export", "import"]
    elif meaning.quantity == "q":
        answers = [meaning._replace(part=f"quadrant{number}").spelt(meaning.unit) for number in (4, 2, 1, 3)]
    else:
        answers = [way.spelt(meaning.unit) for way in (*ways, meaning._replace(direction=None))]
    notes.ask(
        f'{recording.where} {cause}. Say which way it flows, like columns={{"{key}": "{answers[0]}"}}.',
        *({"columns": {key: answer}} for answer in (*answers, "ignore")),
    )


def _without_totals(recordings: list[Recording], notes: Notes) -> list[Recording]:
    """What is given for each phase is not needed for all of them, or between two."""
    phases = defaultdict(set)
    for recording in recordings:
        phases[recording.meaning.quantity].add(recording.meaning.phase)
    totals = [
        each for each in recordings if not each.meaning.phase and phases[each.meaning.quantity] >= {*"abc"}
    ]
    recordings = _without(recordings, totals, "totals beside each phase's own reading", notes)
    recordings = [  # the one power of a meter on two phases is its total
        _with(each, phase=None)
        if each.meaning.quantity in POWERS
        and each.meaning.phase in PAIRS
        and len(phases[each.meaning.quantity]) == 1
        else each
        for each in recordings
    ]
    pairs = [each for each in recordings if each.meaning.phase in PAIRS]
    if phases["v"] <= {*PAIRS}:
        is_named = phases["v"] > {"between"}
        pairs = [
            each
            for each in pairs
            if each.meaning.quantity != "v" or (is_named and each.meaning.phase == "between")
        ]
    return _without(recordings, pairs, "readings between two phases that are not needed", notes)


def _without_dead_phases(recordings: list[Recording], notes: Notes) -> list[Recording]:
    """A single-phase meter fills the columns of the other phases with zeros."""
    levels: dict[str | None, float] = defaultdict(float)
    for recording in recordings:
        if recording.meaning.quantity == "v" and recording.meaning.phase and len(volts := recording.measured):
            levels[recording.meaning.phase] = max(levels[recording.meaning.phase], np.percentile(volts, 99))
    dead = {phase for phase, level in levels.items() if level < DEAD * max(levels.values())}
    spare = [
        each
        for each in recordings
        if each.meaning.phase in dead and (each.meaning.quantity not in POWERS or each.measured.nunique() < 2)
    ]
    if not spare:
        return recordings
    notes.add("Phases without a voltage were left out as absent at {items}.", repr(spare[0].label))
    recordings = [recording for recording in recordings if not any(recording is other for other in spare)]
    live, powers = (
        levels.keys() - dead,
        {each.meaning.phase for each in recordings if each.meaning.quantity == "p"},
    )
    if live == {"a"} and powers == {None}:
        return [_with(recording, phase=LONE) for recording in recordings]
    return recordings


def _ask_about_twins(recordings: list[Recording], notes: Notes) -> None:
    """Two registers that read as the same thing at the same times."""
    by_register: dict[object, dict[object, Recording]] = defaultdict(dict)
    for recording in recordings:
        if recording.meaning.unknown:
            described = f"{recording.where} as {recording.meaning.describe()}"
            notes.add("Read with some words passed over: {items}.", described)
        key = recording.table, recording.position, recording.meaning.unknown
        by_register[recording.meaning.register].setdefault(key, recording)
    for twins in by_register.values():
        for one, other in combinations(twins.values(), 2):
            differ = set(one.meaning.unknown) ^ set(other.meaning.unknown)
            may_be_ways = differ and one.meaning.quantity in POWERS and not one.meaning.direction
            clash = (
                (differ or one.table == other.table) and _overlap(one, other) and not _is_repeat(one, other)
            )
            if clash or (may_be_ways and one.table == other.table):
                _ask_about(one, other, differ, notes)
                break


def _is_repeat(one: Recording, other: Recording) -> bool:
    """A voltage that is given again in each register's row."""
    is_one_column = (one.table, one.position) == (other.table, other.position)
    return is_one_column and one.meaning.quantity not in POWERS and pd.Series.equals(one.values, other.values)


def _ask_about(one: Recording, other: Recording, differ: set[str], notes: Notes) -> None:
    both = (
        f"In {one.table}, both '{one.name}' and '{other.name}' read as {one.meaning.describe()} of one meter."
    )
    keys = [" ".join(word for word in each.meaning.unknown if word in differ) for each in (other, one)]
    if not differ:
        notes.ask(
            f'{both} Tell them apart, or leave one out with columns={{"{other.header}": "ignore"}}.',
            *({"columns": {each.header: "ignore"}} for each in (one, other)),
        )
        return
    keys = [key.removeprefix("label ").removeprefix("phase ") for key in keys if key]
    answers = (
        ("export", "import", "ignore") if one.meaning.quantity in POWERS else ("ignore", "L1", "L2", "L3")
    )
    notes.ask(
        f'{both} Say what tells them apart, like columns={{"{keys[0]}": "{answers[0]}"}}.',
        *({"columns": {key: answer}} for key in keys for answer in answers),
    )


def _has_unit(recording: Recording, notes: Notes) -> bool:
    meaning, key = recording.meaning, recording.key
    if "scaled" in meaning.unknown and meaning.unit:
        cause, units = (
            "has a factor in its name",
            [f"({size} {spelt_unit(meaning.unit)})" for size in (0.1, 10)],
        )
    elif (prefixes := {"k", "m"}.intersection(meaning.unknown)) and meaning.unit in (
        "w",
        "wh",
        "var",
        "varh",
    ):
        cause = "has a letter that may belong to its unit"
        units = [spelt_unit(prefix + meaning.unit) for prefix in (*sorted(prefixes), "")]
    elif not meaning.unit and meaning.quantity in WITH_UNIT:
        cause, units = "has no unit", list(WITH_UNIT[meaning.quantity])
    else:
        return True
    notes.take(recording.table, recording.name, f"{meaning.describe()}, in an unknown unit")
    notes.ask(
        f"{recording.where} reads as {meaning.describe()}, but {cause}. Give the unit of its numbers, like "
        f'columns={{"{key}": "{meaning.spelt(units[0])}"}}.',
        *({"columns": {key: meaning.spelt(unit)}} for unit in units),
    )
    return False
