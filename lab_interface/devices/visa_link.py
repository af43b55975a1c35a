"""A connection to one SCPI instrument, through PyVISA."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from lab_interface.devices.pacing import Pacer
from lab_interface.errors import ConfigError, NoReplyError
from lab_interface.setup.links import VisaLink
from pp_lineid.errors import import_extra


class Instrument:
    """Tries each message once, and connects anew after a failure, so that no late reply is ever read."""

    def __init__(self, config: VisaLink) -> None:
        self.config, self._pacer = config, Pacer(config)
        self._resource: Any = None
        pyvisa = import_extra("pyvisa", "scpi")
        try:
            self._manager = pyvisa.ResourceManager(config.library)
            self._is_socket = self._manager.resource_info(config.resource).resource_class == "SOCKET"
        except (OSError, ValueError, pyvisa.Error) as error:
            raise ConfigError(
                f"links: PyVISA cannot use {config}: {error}. Check the link's resource and library."
            ) from None

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def write(self, text: str) -> None:
        with self._turn() as resource:
            resource.write(text)

    def query(self, text: str) -> str:
        with self._turn() as resource:
            return str(resource.query(text)).strip()

    @contextmanager
    def _turn(self) -> Iterator[Any]:
        try:
            if self._resource is None:
                self._open()
            with self._pacer.turn():
                yield self._resource
        except Exception as error:  # the backends raise many kinds, the bare one among them
            self.close()
            raise NoReplyError(f"{self.config} does not answer") from error

    def _open(self) -> None:
        timeout_ms = round(1e3 * self.config.timeout_s)
        ends = {"read_termination": "\n", "write_termination": "\n"}
        self._resource = self._manager.open_resource(
            self.config.resource, open_timeout=timeout_ms, timeout=timeout_ms, **ends
        )
        if not self._is_socket:  # on a bus, a reply outlives the session that asked for it
            with suppress(Exception):  # not every backend can
                self._resource.clear()
        self._pacer.connected()
