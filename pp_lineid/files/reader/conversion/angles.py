"""Whether an angle is the voltage's, or lies between voltage and current."""

from dataclasses import replace

import numpy as np

from pp_lineid.files.reader.meaning.meters import Place
from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.vocabulary import UNITS

STEADY_DEG = 5  # in a distribution grid, a voltage's angle stays this near to a multiple of 30 degrees


def with_angles_told(recordings: list[Recording], place: Place, notes: Notes) -> list[Recording]:
    """For those whose header says no more than `angle` or `phase angle`."""
    angles = [each for each in recordings if each.meaning.quantity == "angle" and len(each.measured)]
    quantity = (
        _quantity(angles, {each.meaning.quantity for each in recordings}, place, notes) if angles else "va"
    )
    return [
        replace(each, meaning=each.meaning._replace(quantity=quantity))
        if each.meaning.quantity == "angle"
        else each
        for each in recordings
    ]


def _quantity(angles: list[Recording], beside: set[str], place: Place, notes: Notes) -> str:
    if any(each.meaning.direction for each in angles):
        return "phi"
    degrees = [each.measured.to_numpy() * UNITS[each.meaning.unit or "deg"].factor for each in angles]
    means = [np.exp(1j * np.radians(each)).mean() for each in degrees]
    if len({each.meaning.phase for each in angles}) == 3 and abs(sum(means)) < 0.5:  # 120 degrees apart
        return "va"
    says_phase = "phase" in angles[0].name.lower()
    if "i" in beside and "p" not in beside and (says_phase or not place.side):
        return "phi"
    is_steady = all(np.percentile(abs((each + 15) % 30 - 15), 90) < STEADY_DEG for each in degrees)
    if says_phase and not is_steady:
        key, meaning = angles[0].key, angles[0].meaning
        answers = [
            meaning._replace(quantity="va").spelt(meaning.unit or ""),
            meaning._replace(quantity="phi").spelt(f"lag {meaning.unit}"),
        ]
        notes.ask(
            f"{angles[0].where} may be the voltage's angle, or the one between voltage and current. Say "
            f'which, like columns={{"{key}": "{answers[0]}"}} or "{answers[1]}".',
            *({"columns": {key: answer}} for answer in answers),
        )
    return "va"
