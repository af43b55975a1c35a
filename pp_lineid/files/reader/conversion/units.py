"""From volts to per unit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.vocabulary import UNITS

USUAL_STEPS = pd.to_timedelta([1, 2, 5, 10, 15, 20, 30, 60], unit="min")
VOLTAGE_BAND = 0.25  # any wider, and line-to-line and line-to-neutral would overlap


class VoltageBase(NamedTuple):
    factor: float  # from a reading to per unit
    is_to_neutral: bool = False


def voltage_base(
    values: np.ndarray, unit: str | None, vn_kv: float, layout: Layout, where: str, notes: Notes
) -> VoltageBase:
    """The typical reading tells line-to-line from line-to-neutral, and the unit if none is given."""
    live = values[values > 0]
    if unit == "pu" or not len(live):
        return VoltageBase(1.0)
    typical = float(np.median(live))
    bases_v = {"line to line": 1e3 * vn_kv, "line to neutral": 1e3 * vn_kv / np.sqrt(3)}
    if layout.nominal_v:  # other voltage levels may still go by their rating
        bases_v = {"": layout.nominal_v, **bases_v}
    bases = {} if unit == "kv" else {"per unit": 1.0}  # a header "v" may be the symbol, not the unit
    for name in [unit] if unit else ["v", "kv"]:
        symbol = {"kv": "kV", "milliv": "mV"}.get(name, "V")
        bases |= {f"{symbol} {kind}".strip(): base / UNITS[name].factor for kind, base in bases_v.items()}
    fitting = [name for name, base in bases.items() if abs(typical / base - 1) < VOLTAGE_BAND]
    is_split_phase = not layout.nominal_v and 0.22 <= vn_kv <= 0.25 and 108 < typical < 130
    if not fitting or is_split_phase:
        notes.ask(
            f"{where} reads about {typical:.4g}, which is neither the line-to-line nor the line-to-neutral "
            f"voltage of its {vn_kv:g} kV bus. Check the meter's bus and unit, or give the reading that "
            "stands for 1 pu, like nominal_v=120.",
            {"nominal_v": 120},
        )
        return VoltageBase(1 / typical)
    if not (unit and layout.nominal_v):
        notes.add(f"Voltages at {vn_kv:g} kV buses were read as {fitting[0]}.")
    return VoltageBase(1 / bases[fitting[0]], fitting[0].endswith("neutral"))


def kv_per_unit(vn_kv: float, is_to_neutral: bool, layout: Layout) -> tuple[float, float]:
    """What turns per unit times kA into MVA: for one phase, and for a meter that names no phase."""
    if layout.nominal_v and 0.4 < layout.nominal_v / (1e3 * vn_kv) < 0.75:
        return layout.nominal_v / 1e3, layout.nominal_v / 1e3
    phase_kv, is_split_phase = vn_kv / np.sqrt(3), 0.22 <= vn_kv <= 0.25
    return phase_kv, phase_kv if is_to_neutral else vn_kv if is_split_phase else 3 * phase_kv


def spoken(duration: pd.Timedelta) -> str:
    seconds = duration.total_seconds()
    return f"{seconds / 60:g} min" if seconds >= 60 else f"{seconds:g} s"
