"""The whole simulated bench, served from a thread of its own."""

import asyncio
import threading
from collections.abc import Coroutine
from functools import partial
from typing import Any, Self

import numpy as np

from lab_interface.bench.emulators import SimulatedEmulator, SimulatedRegisterEmulator, SimulatedSunSpec
from lab_interface.bench.endpoint import Device, Endpoint, Faults
from lab_interface.bench.meters import SimulatedMeter
from lab_interface.bench.plant import Plant
from lab_interface.bench.remote_clock import SIGNATURE, SKIPPED_S, clock_address, is_on_loopback
from lab_interface.clock import SkippingClock
from lab_interface.errors import ConfigError
from lab_interface.setup.config import LOOPBACK, Simulation, TcpLink
from lab_interface.setup.lab import Lab
from lab_interface.setup.network import Network
from lab_interface.setup.profile import Profile
from lab_interface.setup.registers import Words


class Bench:
    """Serves on free ports, which `links` then names, or with `at_own_ports` on those of the config."""

    def __init__(self, lab: Lab, network: Network, *, at_own_ports: bool = False) -> None:
        if at_own_ports and not is_on_loopback(lab.config):
            raise ConfigError(
                f"A simulated bench serves only TCP links on {LOOPBACK}. "
                "To rehearse any other config, use: lineid-lab run CONFIG --simulate"
            )
        self._lab, self._at_own_ports = lab, at_own_ports
        settings = lab.config.simulation or Simulation()
        self.clock = SkippingClock()
        self.links: dict[str, TcpLink] = {}
        self.faults = Faults()
        for fault in settings.faults:
            self.faults.inject(fault)
        self.emulators = {name: self._emulator(lab.profiles[name]) for name in lab.config.emulators}
        plant = Plant(lab, network, settings, list(self.emulators.values()), self.clock)
        self._devices: dict[str, Device] = dict(self.emulators)
        for row, (name, site) in enumerate(network.meters.items()):
            state, rng = partial(plant.at_meter, row), np.random.default_rng([settings.seed, 1 + row])
            self._devices[name] = SimulatedMeter(lab.profiles[name], site.nominal_v, state, settings, rng)
        self._endpoints: list[Endpoint] = []

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="simulated bench", daemon=True)
        self._thread.start()
        try:
            self._await(self._start())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._await(self._stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _emulator(self, profile: Profile) -> SimulatedEmulator:
        if profile.kind == "sunspec":
            return SimulatedSunSpec(profile, self.clock)
        return SimulatedRegisterEmulator(profile, self.clock, self._lab.config.timing.watchdog_s)

    def _await(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _start(self) -> None:
        config = self._lab.config
        units: dict[str, dict[int, dict[str, Device]]] = {}
        for name, device in config.devices.items():
            units.setdefault(device.link, {}).setdefault(device.unit, {})[name] = self._devices[name]
        clock_link, clock_unit = clock_address(config)
        units[clock_link][clock_unit] = {"": _ClockUnit(self.clock)}
        for name, devices in units.items():
            link = config.links[name]
            served = TcpLink.model_construct(  # unchecked, as port 0 asks for a free one
                type="tcp" if link.type == "tcp" else "rtu-over-tcp",
                host=LOOPBACK,
                port=int(link.port) if self._at_own_ports else 0,
                timeout_s=link.timeout_s,
            )
            self._endpoints.append(Endpoint(served, devices, self.faults))
            self.links[name] = await self._endpoints[-1].start()

    async def _stop(self) -> None:
        for endpoint in self._endpoints:
            await endpoint.stop()
        late_replies = asyncio.all_tasks() - {asyncio.current_task()}
        for task in late_replies:
            task.cancel()
        await asyncio.gather(*late_replies, return_exceptions=True)


class _ClockUnit:
    read_function = 3

    def __init__(self, clock: SkippingClock) -> None:
        self._clock = clock
        self.words = SIGNATURE | SKIPPED_S.encode(0.0)

    def read(self, block: range, fault: str | None) -> Words:
        return self.words | SKIPPED_S.encode(self._clock.skipped_s)

    def write(self, words: Words) -> bool:
        if words.keys() != set(SKIPPED_S.span):
            return False
        self._clock.skipped_s = max(self._clock.skipped_s, SKIPPED_S.decode(words))
        return True
