"""The physics behind the simulated meters."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lab_interface.bench.emulators import SimulatedEmulator
from lab_interface.clock import Clock
from lab_interface.setup.config import Simulation
from lab_interface.setup.lab import Lab, Setpoint
from lab_interface.setup.loadflow import LoadFlow
from lab_interface.setup.network import Network, find

_RECORD_ERROR = 0.2  # the spread of the lines whose truth the config leaves open
_DRIFT_PERIOD_S = 1800.0


class Plant:
    """Solves the true net whenever the emulators have changed, and approaches the solution with a lag."""

    def __init__(
        self,
        lab: Lab,
        network: Network,
        settings: Simulation,
        emulators: Sequence[SimulatedEmulator],
        clock: Clock,
    ) -> None:
        self._settings, self._emulators, self._clock = settings, emulators, clock
        self._model = LoadFlow(lab, true_network(network, settings))
        self._started_s = self._changed_s = clock.now_s()
        self._setpoint = lab.zero()
        self._from = self._to = self._solved(self._setpoint)

    def at_meter(self, row: int) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """The three phases' voltages in pu and powers in kVA."""
        setpoint = np.array([kva for emulator in self._emulators for kva in emulator.kva()])
        if (setpoint != self._setpoint).any():
            changed_s = max(self._changed_s, *(emulator.changed_s() for emulator in self._emulators))
            start, self._to = self._state(changed_s), self._solved(setpoint)
            self._from, self._setpoint, self._changed_s = start, setpoint, changed_s
        v_pu, kva = self._state(self._clock.now_s())[:, row]
        return v_pu.real, kva

    def _state(self, time_s: float) -> NDArray[np.complex128]:
        return self._to + (self._from - self._to) * math.exp(
            (self._changed_s - time_s) / self._settings.lag_s
        )

    def _solved(self, setpoint: Setpoint) -> NDArray[np.complex128]:
        cycle = math.sin(2 * math.pi * (self._clock.now_s() - self._started_s) / _DRIFT_PERIOD_S)
        supply_factor = 1 + cycle * self._settings.supply_drift_percent / 100
        flow = self._model.solve(setpoint, supply_factor)
        copies = 3 // flow.meter_kva.shape[1]
        return np.repeat([np.abs(flow.meter_v_pu), flow.meter_kva / copies], copies, axis=-1)


def true_network(network: Network, settings: Simulation) -> Network:
    net = copy.deepcopy(network.net)
    rng = np.random.default_rng(settings.seed)
    for column in net.line.columns.intersection([f"{name}_ohm_per_km" for name in ("r", "x", "r0", "x0")]):
        net.line[column] = net.line[column].astype(float) * rng.lognormal(0, _RECORD_ERROR, len(net.line))
    for name, impedance in settings.lines.items():
        by_index = name.isdecimal() and name not in net.line["name"].to_numpy()
        index = find(net.line, int(name) if by_index else name, f"simulation.lines.{name}")
        for key, ohm in impedance.model_dump(exclude_none=True).items():
            net.line.loc[index, f"{key}_per_km"] = ohm * net.line.parallel[index] / net.line.length_km[index]
    return replace(network, net=net)
