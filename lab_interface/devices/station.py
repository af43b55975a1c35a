"""A lab's devices, each on its link."""

from collections.abc import Mapping
from typing import Self

from lab_interface.devices.emulator import Emulator
from lab_interface.devices.link import Link, Unit
from lab_interface.devices.meter import Meter
from lab_interface.devices.register_emulator import RegisterEmulator
from lab_interface.devices.scpi import ScpiEmulator
from lab_interface.devices.sunspec.model_123 import Model123Emulator
from lab_interface.devices.sunspec.model_704 import Model704Emulator
from lab_interface.devices.visa_link import Instrument
from lab_interface.setup.lab import Lab
from lab_interface.setup.links import LinkConfig, VisaLink


class Station:
    """Links connect on first use, and close when the station is left."""

    def __init__(self, lab: Lab, links: Mapping[str, LinkConfig]) -> None:
        self._lab = lab
        self._links = {n: Link(link) for n, link in links.items() if not isinstance(link, VisaLink)}
        self._instruments = {n: Instrument(link) for n, link in links.items() if isinstance(link, VisaLink)}
        self.meters = {name: Meter(self._unit(name), lab.profiles[name]) for name in lab.config.meters}
        self.emulators = {name: self._emulator(name) for name in lab.config.emulators}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for link in self._links.values():
            link.close()
        for instrument in self._instruments.values():
            instrument.close()

    def _unit(self, name: str) -> Unit:
        device = self._lab.config.devices[name]
        assert device.unit is not None
        return Unit(self._links[device.link], device.unit)

    def _emulator(self, name: str) -> Emulator:
        form, config = self._lab.form_of(name), self._lab.config
        if form.profile.kind == "scpi":
            return ScpiEmulator(
                self._instruments[config.emulators[name].link], form, config.timing.watchdog_s
            )
        if form.profile.kind == "emulator":
            return RegisterEmulator(self._unit(name), form, config.timing.watchdog_s)
        driver = Model704Emulator if form.profile.model == 704 else Model123Emulator
        return driver(self._unit(name), form, config.timing.watchdog_s)
