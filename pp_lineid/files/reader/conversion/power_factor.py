"""Powers from a power factor or a phase angle, for meters that give no other."""

import numpy as np
import pandas as pd

from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.meanings import Meaning

LEAST_FACTOR = 0.3  # below it, the last digit of the factor or of the power decides the result
NEARLY_ALL = 0.95


def from_apparent(
    apparent: pd.Series, shifts: pd.Series, meaning: Meaning, key: str, label: str, notes: Notes
) -> tuple[pd.Series, pd.Series]:
    """Active and reactive power from V times I, which is negative where the current is.

    `shifts` are power factors or angles in degrees, as `meaning` says. `key` is their name in the file.
    """
    apparent, shifts = apparent.align(shifts, join="inner")
    if meaning.quantity != "pf":
        angles = _lag_rad(shifts, meaning)
        notes.add(
            "P and Q were worked out from voltage, current and phase angle at {items}. A positive angle was "
            f"taken as a current that {'leads' if meaning.direction == 'fed' else 'lags'}. If that is wrong, "
            'so are the reactances: map the angle to "phase angle lead deg" or "phase angle lag deg" in '
            "columns=.",
            label,
        )
        return apparent * np.cos(angles), apparent * np.sin(angles)
    factors = shifts / 100 if shifts.abs().median() > 1.01 else shifts
    is_usable = factors.abs() <= 1.001
    notes.count("Power factors above 1 were left out: {n}, at {items}.", (~is_usable).sum(), label)
    apparent, factors = apparent[is_usable], factors[is_usable].clip(-1, 1)
    is_negative = factors < 0
    if is_negative.equals(apparent < 0):  # the factor's sign only follows the current's
        is_negative = is_negative & False
    if is_negative.any() and not meaning.part:
        notes.ask(
            f"The power factor at {label} is negative at times, which may stand for export or for a leading "
            f'current. Say which, like columns={{"{key}": "{meaning.spelt("export")}"}}, or "capacitive".',
            *({"columns": {key: meaning.spelt(sense)}} for sense in ("export", "capacitive")),
        )
    active = apparent * factors.abs() * np.where(is_negative & (meaning.part == "export"), -1, 1)
    reactive = (
        apparent.abs()
        * np.sqrt(1 - factors**2)
        * np.where(is_negative & (meaning.part == "capacitive"), -1, 1)
    )
    notes.add(
        "P and Q were worked out from voltage, current and power factor at {items}. Unless a sign says "
        "otherwise, the power was taken as drawn and as inductive, which is wrong where a meter exports.",
        label,
    )
    return active, reactive


def from_angle(active: pd.Series, angles: pd.Series, meaning: Meaning, label: str, notes: Notes) -> pd.Series:
    """Reactive power beside a known active power."""
    active, angles = active.align(_lag_rad(angles, meaning), join="inner")
    notes.add("Reactive power was worked out from the phase angle at {items}.", label)
    return (active * np.tan(angles))[abs(np.cos(angles)) >= LEAST_FACTOR]


def _lag_rad(angles_deg: pd.Series, meaning: Meaning) -> pd.Series:
    return np.radians(-angles_deg if meaning.direction == "fed" else angles_deg)


def reactive_power(active: pd.Series, factors: pd.Series, label: str, notes: Notes) -> pd.Series:
    """It takes the sign that the active power mostly has, which holds whichever way the meter counts."""
    if factors.abs().median() > 1:  # in per cent
        factors = factors / 100
    active, factors = active.align(factors, join="inner")
    is_usable = factors.abs().between(LEAST_FACTOR, 1)
    notes.count(
        f"Power factors below {LEAST_FACTOR} or above 1 were left out: {{n}}, at {{items}}.",
        (~is_usable).sum(),
        label,
    )
    active, factors = active[is_usable], factors[is_usable]
    reactive = np.copysign(active * np.sqrt(1 / factors**2 - 1), active.sum())
    is_signed = _tells_direction(factors[active != 0] < 0, active[active != 0] < 0)
    notes.count(
        "Reactive power was worked out from the power factor at {items}. It was taken as inductive at a "
        "consumer, and as fed in where active power mostly is"
        + ("; as the opposite where the factor is negative" if is_signed else "")
        + '. If that is wrong, so are the reactances: then map the factor to "ignore" in columns=.',
        len(reactive),
        label,
    )
    return reactive * np.sign(factors) if is_signed else reactive


def _tells_direction(is_negative: pd.Series, is_export: pd.Series) -> bool:
    """Some meters give the factor the sign of the active power, which says nothing about the reactive."""
    agreement = (is_negative == is_export).mean()
    is_opposite = is_export.nunique() == 2 and agreement < 1 - NEARLY_ALL  # generation counted as positive
    return bool(is_negative.any() and agreement <= NEARLY_ALL and not is_opposite)
