"""Reactive power from active power and a power factor, for meters that give no other."""

import numpy as np
import pandas as pd

from pp_lineid.files.reader.notes import Notes

LEAST_FACTOR = 0.3  # below it, the last digit of the factor or of the power decides the result
NEARLY_ALL = 0.95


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
