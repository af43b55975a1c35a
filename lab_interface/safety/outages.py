"""How long each device has been failing."""

import logging

from lab_interface.clock import Clock
from lab_interface.errors import LabError

log = logging.getLogger(__name__)


class Outages:
    """Time counts from a device's first failure, so a stall of our own computer is not held against it."""

    def __init__(self, role: str, clock: Clock) -> None:
        self._role, self._clock = role, clock
        self._since_s: dict[str, float] = {}

    def note(self, name: str, problem: object, silent_s: float) -> None:
        now_s = self._clock.now_s()
        log.debug("%s %s: %s", self._role, name, problem)
        lasted_s = now_s - self._since_s.setdefault(name, now_s)
        if lasted_s >= silent_s:
            raise LabError(f"Tripped: {self._role} {name} has failed for {lasted_s:.0f} s: {problem}.")

    def clear(self, name: str) -> None:
        self._since_s.pop(name, None)
