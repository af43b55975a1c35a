"""The whole simulated bench, served from a thread of its own."""

import asyncio
import threading
from collections.abc import Coroutine
from functools import partial
from typing import Any, Self

import numpy as np

from lab_interface.bench.emulators import SimulatedEmulator, SimulatedRegisterEmulator
from lab_interface.bench.endpoint import Device, Endpoint, Faults
from lab_interface.bench.meters import SimulatedMeter
from lab_interface.bench.plant import Plant
from lab_interface.bench.remote_clock import (
    SIGNATURE,
    SKIPPED_S,
    clock_address,
    is_on_loopback,
    loopback_port,
)
from lab_interface.bench.scpi import ScpiEndpoint, SimulatedInstrument
from lab_interface.bench.sunspec import SimulatedModel123, SimulatedModel704
from lab_interface.clock import SkippingClock
from lab_interface.errors import ConfigError
from lab_interface.setup.config import Simulation
from lab_interface.setup.lab import Lab
from lab_interface.setup.links import LOOPBACK, LinkConfig, TcpLink, VisaLink
from lab_interface.setup.network import Network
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
        self.links: dict[str, LinkConfig] = {}
        self.faults = Faults()
        for fault in settings.faults:
            self.faults.inject(fault)
        self.emulators = {name: self._emulator(name) for name in lab.config.emulators}
        plant = Plant(lab, network, settings, list(self.emulators.values()), self.clock)
        self._devices: dict[str, Device] = dict(self.emulators)
        for row, (name, site) in enumerate(network.meters.items()):
            state, rng = partial(plant.at_meter, row), np.random.default_rng([settings.seed, 1 + row])
            self._devices[name] = SimulatedMeter(lab.profiles[name], site.nominal_v, state, settings, rng)
        self._endpoints: list[Endpoint | ScpiEndpoint] = []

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

    def _emulator(self, name: str) -> SimulatedEmulator:
        form, config = self._lab.form_of(name), self._lab.config
        if form.profile.kind == "emulator":
            return SimulatedRegisterEmulator(form, self.clock, config.timing.watchdog_s)
        if form.profile.kind == "scpi":
            return SimulatedInstrument(form, self.clock)
        if form.profile.model == 704:
            return SimulatedModel704(form.profile, self.clock)
        return SimulatedModel123(form, self.clock, config.emulators[name].rating_kva)

    def _await(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _start(self) -> None:
        for name in dict.fromkeys(device.link for device in self._lab.config.devices.values()):
            endpoint = self._endpoint(name)
            self.links[name] = await endpoint.start()
            self._endpoints.append(endpoint)

    def _endpoint(self, link_name: str) -> Endpoint | ScpiEndpoint:
        config = self._lab.config
        link, names = config.links[link_name], [n for n, d in config.devices.items() if d.link == link_name]
        port = (self._at_own_ports and loopback_port(link)) or 0  # 0 asks for a free one
        if isinstance(link, VisaLink):
            scpi = {
                n: e for n, e in self.emulators.items() if n in names and isinstance(e, SimulatedInstrument)
            }
            return ScpiEndpoint(link, port, scpi, self.faults)
        units: dict[int, dict[str, Device]] = {}
        for name in names:
            units.setdefault(config.devices[name].unit or 0, {})[name] = self._devices[name]
        clock_link, clock_unit = clock_address(config)
        if clock_link == link_name:
            units[clock_unit] = {"": _ClockUnit(self.clock)}
        framing = "tcp" if link.type == "tcp" else "rtu-over-tcp"
        served = TcpLink.model_construct(type=framing, host=LOOPBACK, port=port, timeout_s=link.timeout_s)
        return Endpoint(served, units, self.faults)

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
