"""What customers draw and generate over time, and how the supply's voltage wanders."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pp_lineid.arrays import PHASES, Array
from pp_lineid.grid.three_phase import numbers

SIGNS = {"load": 1, "asymmetric_load": 1, "storage": 1, "sgen": -1, "asymmetric_sgen": -1}
HOME_MW = 0.003  # stands in for a load without a size
APPLIANCE_MW = 0.005  # what even the smallest home can draw
SUPPLY_STD_PU = 0.006
FINEST_STEP_S = 300.0


class Legs(NamedTuple):
    """One entry for each conductor that an element of `SIGNS` draws from."""

    table: Array
    element: Array
    bus: Array
    conductor: Array  # of a delta: 0 is between a and b
    is_delta: Array
    sign: Array
    own_mva: Array  # what the net says, as consumption


class State(NamedTuple):
    """By step."""

    power_mva: Array  # and by leg, as consumption
    supply_pu: Array  # added to every supply's recorded voltage


def read_legs(net: Any, live_buses: list[int], conductors: int) -> Legs:
    parts = []
    for name, sign in SIGNS.items():
        table = net[name][net[name].in_service.to_numpy(bool) & net[name].bus.isin(live_buses).to_numpy()]
        if name.startswith("asymmetric"):
            own = np.column_stack([_power(table, f"_{phase}") for phase in PHASES])
        else:
            own = np.repeat(_power(table, "")[:, None] / 3, 3, axis=1)
        own = own * numbers(table, "scaling", 1.0)[:, None]
        own = own if conductors == 3 else own.sum(axis=1, keepdims=True)
        row, conductor = np.nonzero((own != 0) | ~own.any(axis=1, keepdims=True))
        is_delta = table["type"].eq("delta").to_numpy(bool, na_value=False)[row] & (conductors == 3)
        places = (table.index.to_numpy()[row], table.bus.to_numpy(int)[row], conductor, is_delta)
        parts.append((np.full(len(row), name), *places, np.full(len(row), sign), sign * own[row, conductor]))
    return Legs(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _power(table: pd.DataFrame, phase: str) -> Array:
    return numbers(table, f"p{phase}_mw", 0.0) + 1j * numbers(table, f"q{phase}_mvar", 0.0)


def draw_states(legs: Legs, stamps: pd.DatetimeIndex, step_s: float, seed: int) -> tuple[State, State]:
    """The means over the intervals that `stamps` start, and the values at those instants."""
    parts = int(np.clip(step_s // FINEST_STEP_S, 1, 12))
    hour = stamps[0].hour + stamps[0].minute / 60 + np.arange(len(stamps) * parts + 1) * step_s / parts / 3600
    drift = _Drift(np.random.default_rng([seed, 0]), len(hour), step_s / parts / 3600)
    is_load, power = legs.sign > 0, np.empty((len(hour), len(legs.bus)), complex)
    power[:, is_load] = _households(legs.own_mva[is_load], hour[:, None] % 24, drift)
    power[:, ~is_load] = legs.own_mva[~is_load] * _sunshine(legs.bus[~is_load], hour[:, None] % 24, drift)
    fine = State(power, SUPPLY_STD_PU * (0.97 * drift(1, 4.0) + 0.25 * drift(1, 0.3))[:, 0])
    means = (((a[:-1] + a[1:]) / 2).reshape(len(stamps), parts, *a.shape[1:]).mean(axis=1) for a in fine)
    return State(*means), State(*(values[:-1:parts] for values in fine))


class _Drift(NamedTuple):
    """Independent series of unit variance that forget within `memory_h`."""

    rng: np.random.Generator
    n_steps: int
    step_h: float

    def __call__(self, count: int, memory_h: float) -> Array:
        kept = np.exp(-self.step_h / memory_h)
        shocks = self.rng.standard_normal((self.n_steps, count))
        shocks[1:] *= np.sqrt(1 - kept**2)
        return lfilter([1.0], [1.0, -kept], shocks, axis=0) if count else shocks


def _households(own_mva: Array, hour: Array, drift: _Drift) -> Array:
    """The net's power is taken as the peak. A large load is many homes, and so it scatters less."""
    count, size_mw = len(own_mva), np.where(own_mva == 0, HOME_MW, np.abs(own_mva.real))
    hour = hour + drift.rng.normal(0, 0.7, count)
    daily = 0.18 + 0.15 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.35 * np.exp(-(((hour - 19) / 3) ** 2))
    spread = np.clip(0.9 * (HOME_MW / np.maximum(size_mw, 1e-9)) ** 0.2, 0.2, 0.9)
    share = daily * np.exp(spread * (0.85 * drift(count, 0.4) + 0.53 * drift(count, 5.0)) - spread**2 / 2)
    share = np.minimum(share, np.clip(APPLIANCE_MW / np.maximum(size_mw, 1e-9), 1, 5))
    usual_mvar = np.where(own_mva.imag == 0, 0.25 * size_mw, own_mva.imag)
    q_mvar = usual_mvar + 0.25 * spread * size_mw * drift(count, 0.4)
    return share * (np.where(own_mva.real < 0, -size_mw, size_mw) + 1j * q_mvar)


def _sunshine(bus: Array, hour: Array, drift: _Drift) -> Array:
    """As a share of the net's power. All plants see one sky, and each bus its own passing clouds."""
    places, place = np.unique(bus, return_inverse=True)
    sun = np.clip(np.cos((hour - 12.5) * np.pi / 14), 0, None) * (0.65 + 0.3 * np.tanh(drift(1, 6.0)))
    return np.clip(sun * (1 + 0.12 * drift(len(places), 0.4)[:, place]), 0, 1)
