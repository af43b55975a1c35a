"""Seeded time series of what customers draw and generate, and of the supply voltage."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.truth.nets import CUSTOMER_TABLES

START = "2025-05-05 08:00"  # a morning, so that short series see the sun


@dataclass(frozen=True)
class Profiles:
    """`power_mva[table]` is P + jQ by step and element (and phase, if asymmetric), signed as in the table.

    `supply_pu` is the voltage by step and ext_grid. Slicing picks steps: `profiles[:48]`.
    """

    time: pd.Index
    power_mva: dict[str, np.ndarray]
    supply_pu: np.ndarray

    def __len__(self):
        return len(self.time)

    def __getitem__(self, steps):
        power_mva = {table: power[steps] for table, power in self.power_mva.items()}
        return Profiles(self.time[steps], power_mva, self.supply_pu[steps])

    def write_step(self, net, step):
        net.ext_grid["vm_pu"] = self.supply_pu[step]
        for table, power in self.power_mva.items():
            for p_column, values in zip(_p_columns(table), np.atleast_2d(power[step].T), strict=True):
                net[table][p_column] = values.real
                net[table][p_column.replace("p_", "q_").replace("_mw", "_mvar")] = values.imag


def make_profiles(net, n_steps=96, seed=0, *, step_minutes=15, power_factor=None, supply_std_pu=0.008):
    """Households for the loads (a third of their peak on average) and PV for the generators.

    The power factor varies from step to step, unless `power_factor` fixes it for the loads.
    """
    rng = np.random.default_rng(seed)
    time = pd.date_range(START, periods=n_steps, freq=pd.Timedelta(minutes=step_minutes), tz="UTC")
    hour = (time.hour + time.minute / 60).to_numpy()[:, None]
    sun = np.clip(np.cos((hour - 12.5) * np.pi / 14), 0, None) * (
        0.7 + 0.25 * np.tanh(_drift(rng, n_steps, 1))
    )
    power_mva = {}
    for table in CUSTOMER_TABLES:
        if len(net[table]):
            peak_mw = net[table][_p_columns(table)].to_numpy(float)
            if table.endswith("load"):
                share = _households(rng, hour, peak_mw.size, power_factor)
            else:
                share = _pv_plants(rng, sun, peak_mw.size)
            power = share.reshape(n_steps, *peak_mw.shape) * peak_mw
            power_mva[table] = power if table.startswith("asymmetric") else power[..., 0]
    supply_pu = net.ext_grid.vm_pu.to_numpy() + supply_std_pu * _drift(rng, n_steps, len(net.ext_grid))
    return Profiles(time, power_mva, supply_pu)


def setpoint_grid(net, levels=9, limit_mva=0.004):
    """A lab campaign: all loads together visit every point of a square grid of P and Q."""
    axis = np.linspace(-limit_mva, limit_mva, levels)
    setpoints = np.array([p + 1j * q for p, q in product(axis, axis)])
    return Profiles(
        pd.RangeIndex(len(setpoints)),
        {"load": np.tile(setpoints[:, None], len(net.load))},
        np.tile(net.ext_grid.vm_pu.to_numpy(), (len(setpoints), 1)),
    )


def _p_columns(table):
    return ["p_a_mw", "p_b_mw", "p_c_mw"] if table.startswith("asymmetric") else ["p_mw"]


def _drift(rng, n_steps, count, memory=0.9):
    """Independent autoregressive series of unit variance."""
    shocks = rng.standard_normal((n_steps, count))
    shocks[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1.0], [1.0, -memory], shocks, axis=0)


def _households(rng, hour, count, power_factor):
    daily = 0.2 + 0.15 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.3 * np.exp(-(((hour - 19) / 3) ** 2))
    p = np.minimum(daily * np.exp(0.7 * _drift(rng, len(hour), count, memory=0.5)), 1.0)
    tan_phi = 0.25 + 0.2 * _drift(rng, len(hour), count, memory=0.3)
    return p * (1 + 1j * (tan_phi if power_factor is None else np.tan(np.arccos(power_factor))))


def _pv_plants(rng, sun, count):
    return np.clip(sun * (1 + 0.1 * _drift(rng, len(sun), count, memory=0.6)), 0, 1).astype(complex)
