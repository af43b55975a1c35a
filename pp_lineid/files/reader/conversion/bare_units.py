"""Currents and angles whose headers give no unit."""

from dataclasses import replace

import numpy as np

from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.notes import Notes

# A customer's highest current in kA lies below this range, and in mA above it.
PEAK_RANGE_A = (1, 630)
PEAK_RANGE_DEG = (2 * np.pi + 0.01, 360)


def with_evident_units(recordings: list[Recording], notes: Notes, *, is_at_branch: bool) -> list[Recording]:
    """Those whose unit stays open are asked about later, unless they are not needed."""
    recordings = _with_phase_a(recordings)
    recordings = _by_size(recordings, ("angle", "phi", "va"), PEAK_RANGE_DEG, "deg", notes)
    if is_at_branch:
        return recordings
    quantities = {recording.meaning.quantity for recording in recordings}
    if "p" not in quantities and quantities & {"pf", "phi", "angle"}:
        return _by_size(recordings, ("i",), PEAK_RANGE_A, "amp", notes)
    for recording in recordings:
        if _is_bare(recording, ("i",)):
            notes.set_aside(recording.table, recording.name, "currents without a unit that are not needed")
    return [recording for recording in recordings if not _is_bare(recording, ("i",))]


def _is_bare(recording: Recording, quantities: tuple[str, ...]) -> bool:
    return recording.meaning.quantity in quantities and not recording.meaning.unit


def _with_phase_a(recordings: list[Recording]) -> list[Recording]:
    """Beside `Current B`, the A of `Current A` is a phase, and the unit is that of phase b."""
    units = {each.meaning.phase: each.meaning.unit for each in recordings if each.meaning.quantity == "i"}
    if "a" in units or units.get(None) != "a" or units.get("b", "a") == "a":
        return recordings
    return [
        replace(each, meaning=each.meaning._replace(phase="a", unit=units["b"]))
        if each.meaning.quantity == "i" and not each.meaning.phase
        else each
        for each in recordings
    ]


def _by_size(
    recordings: list[Recording],
    quantities: tuple[str, ...],
    peak_range: tuple[float, float],
    unit: str,
    notes: Notes,
) -> list[Recording]:
    bare = [each for each in recordings if _is_bare(each, quantities) and len(each.measured)]
    if not bare or not peak_range[0] <= max(each.measured.abs().max() for each in bare) <= peak_range[1]:
        return recordings
    for each in bare:
        notes.add(f"The unit {unit} was told from the size of the numbers: {{items}}.", each.where)
    return [
        replace(each, meaning=each.meaning._replace(unit=unit)) if _is_bare(each, quantities) else each
        for each in recordings
    ]
