"""The simulated bench's clock, as a campaign in another process reaches it: one more Modbus unit."""

import logging
import re
import struct

from lab_interface.clock import Clock, SkippingClock
from lab_interface.devices.link import Link, Unit
from lab_interface.errors import DeviceError
from lab_interface.setup.config import Config
from lab_interface.setup.links import LOOPBACK, SerialLink, TcpLink, VisaLink
from lab_interface.setup.registers import Register

log = logging.getLogger(__name__)

SIGNATURE = dict(enumerate(struct.unpack(">8H", b"lineid-lab bench")))
SKIPPED_S = Register(address=len(SIGNATURE), type="float64")


def clock_address(config: Config) -> tuple[str, int]:
    """The first link, and the highest unit id that is free on it."""
    link = next(iter(config.devices.values())).link
    taken = {device.unit for device in config.devices.values() if device.link == link}
    return link, max(set(range(1, 248)) - taken)


def is_on_loopback(config: Config) -> bool:
    return all(loopback_port(link) for link in config.links.values())


def loopback_port(link: TcpLink | SerialLink | VisaLink) -> int | None:
    if isinstance(link, VisaLink):
        found = re.fullmatch(r"(?i)TCPIP\d*::(?:127\.0\.0\.1|localhost)::(\d+)::SOCKET", link.resource)
        return int(found[1]) if found else None
    return link.port if isinstance(link, TcpLink) and link.host in (LOOPBACK, "localhost") else None


class RemoteClock(SkippingClock):
    """Skips a wait only once the bench has agreed to, so that hardware is never hurried."""

    def __init__(self, unit: Unit, skipped_s: float) -> None:
        super().__init__(skipped_s)
        self._unit = unit

    @classmethod
    def find(cls, config: Config) -> "RemoteClock | None":
        if config.simulation is None or not is_on_loopback(config):
            return None
        name, unit_id = clock_address(config)
        link = config.links[name]
        assert isinstance(link, TcpLink)  # a meter's
        unit = Unit(Link(link), unit_id)
        try:
            words = unit.read([range(SKIPPED_S.span.stop)])
        except DeviceError:
            words = {}
        if SIGNATURE.items() <= words.items():
            log.info("A simulated bench serves these addresses, so waits are skipped.")
            return cls(unit, SKIPPED_S.decode(words))
        unit.link.close()
        log.info("No simulated bench answers, so this is taken for hardware. To rehearse, use --simulate.")
        return None

    def sleep(self, seconds: float) -> None:
        try:
            self._unit.write(SKIPPED_S.encode(self.skipped_s + seconds))
        except DeviceError:
            Clock().sleep(seconds)
        else:
            super().sleep(seconds)

    def close(self) -> None:
        self._unit.link.close()
