"""The pauses that some gateways need."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from lab_interface.setup.links import PacedLink


class Pacer:
    def __init__(self, link: PacedLink) -> None:
        self._link, self._ready_s = link, 0.0

    def connected(self) -> None:
        self._ready_s = max(self._ready_s, time.monotonic() + self._link.connect_delay_s)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Around one request and its reply."""
        if (left_s := self._ready_s - time.monotonic()) > 0:
            time.sleep(left_s)
        try:
            yield
        finally:
            self._ready_s = time.monotonic() + self._link.request_gap_s
