"""A lab's devices, each on its link."""

from collections.abc import Mapping
from typing import Self

from lab_interface.devices.emulator import Emulator, RegisterEmulator
from lab_interface.devices.link import Link, Unit
from lab_interface.devices.meter import Meter
from lab_interface.devices.sunspec import SunSpecEmulator
from lab_interface.setup.config import SerialLink, TcpLink
from lab_interface.setup.lab import Lab


class Station:
    """Links connect on first use, and close when the station is left."""

    def __init__(self, lab: Lab, links: Mapping[str, TcpLink | SerialLink]) -> None:
        self._links = {name: Link(link) for name, link in links.items()}
        units = {name: Unit(self._links[d.link], d.unit) for name, d in lab.config.devices.items()}
        self.meters = {name: Meter(units[name], lab.profiles[name]) for name in lab.config.meters}
        self.emulators: dict[str, Emulator] = {}
        for name in lab.config.emulators:
            driver = SunSpecEmulator if lab.profiles[name].kind == "sunspec" else RegisterEmulator
            self.emulators[name] = driver(units[name], lab.profiles[name], lab.config.timing.watchdog_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for link in self._links.values():
            link.close()
