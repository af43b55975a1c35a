"""A low-voltage feeder minute by minute: appliances that switch, and a load flow fast enough for weeks of
them.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from tests.truth.unbalanced import ROTATION, sequence_matrices

DAY = 1440
PHASE_V = 400 / np.sqrt(3)
# Starts a day, watts, Q over P, and mean minutes: kettle, oven, washer, motor, electronics, heater.
APPLIANCES = (
    (4, 1800, 0, 4),
    (1, 2500, 0, 35),
    (0.7, 1900, 0.1, 25),
    (1.5, 500, 0.9, 30),
    (3, 150, -0.4, 120),
)
CAR = (0.4, 3500, 0, 170)


class Ports(NamedTuple):
    """A port is one phase of one home. `home` is its row in net.asymmetric_load."""

    home: np.ndarray
    phase: np.ndarray


def ports_of(net):
    return Ports(*np.nonzero(net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy()))


def drift(rng, minutes, memory_minutes):
    keep = 1 - 1 / memory_minutes
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(minutes))


def household_va(rng, days, ports):
    """By minute and port. Every fifth home has PV on its first phase."""
    minutes, hour = days * DAY, np.arange(days * DAY) % DAY / 60
    habit = 0.1 + np.exp(-(((hour - 7) / 1.5) ** 2)) + 2 * np.exp(-(((hour - 18.5) / 3) ** 2))
    sun = np.maximum(np.sin((hour - 6) * np.pi / 13), 0) * (0.6 + 0.35 * np.tanh(drift(rng, minutes, 200)))
    switched = np.zeros((minutes + 1, len(ports.home)), complex)
    for port, share in enumerate(1 / np.bincount(ports.home)[ports.home]):
        for starts, watts, tan_phi, length in (*APPLIANCES, *[CAR] * (rng.random() < 0.2)):
            on = rng.choice(minutes, rng.poisson(starts * days * share**0.5), p=habit / habit.sum())
            off = np.minimum(on + 1 + rng.gamma(4, length / 4, len(on)).astype(int), minutes)
            for when, sign in ((on, 1), (off, -1)):
                np.add.at(switched[:, port], when, sign * watts * (1 + 1j * tan_phi))
    base = rng.uniform(40, 140, len(ports.home)) * (1 + 0.2 * drift(rng, minutes, 40)[:, None])
    has_pv = (ports.home % 5 == 2) & np.append(True, np.diff(ports.home) > 0)
    return switched.cumsum(axis=0)[:-1] + base - 3000 * has_pv * sun[:, None]


def solve(net, buses, phases, drawn_va, supply_pu):
    """Complex volts by step: at the ports, and at the busbar behind the one transformer."""
    trafo, row = net.trafo.iloc[0], {bus: 3 * n + np.arange(3) for n, bus in enumerate(net.bus.index)}
    x_percent = np.sqrt(trafo.vk_percent**2 - trafo.vkr_percent**2)
    trafo_ohm = (trafo.vkr_percent + 1j * x_percent) / 100 * trafo.vn_lv_kv**2 / trafo.sn_mva
    y = 1e-9 * np.eye(3 * len(row), dtype=complex)  # for buses that nothing feeds
    y[row[trafo.lv_bus], row[trafo.lv_bus]] += 1 / trafo_ohm
    opened = set(net.switch.element[~net.switch.closed])
    for line, z_ohm in zip(net.line.itertuples(), sequence_matrices(net), strict=True):
        if line.in_service and line.Index not in opened:
            ends = np.concatenate([row[line.from_bus], row[line.to_bus]])
            y[np.ix_(ends, ends)] += np.kron([[1, -1], [-1, 1]], np.linalg.inv(z_ohm))
    rows = np.append([row[bus][phase] for bus, phase in zip(buses, phases, strict=True)], row[trafo.lv_bus])
    z_ohm = np.linalg.inv(y)[np.ix_(rows, rows[:-3])]
    tap = 1 + np.nan_to_num((trafo.tap_pos - trafo.tap_neutral) * trafo.tap_step_percent / 100)
    idle_v = np.outer(supply_pu, ROTATION[np.append(phases, range(3))]) * PHASE_V * trafo.vn_lv_kv / 0.4 / tap
    v = idle_v
    for _ in range(8):
        v = idle_v - np.conj(drawn_va / v[:, :-3]) @ z_ohm.T
    return v[:, :-3], v[:, -3:]
