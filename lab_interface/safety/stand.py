"""What it takes to drive a lab."""

from dataclasses import dataclass

from lab_interface.clock import Clock
from lab_interface.devices.station import Station
from lab_interface.safety.hook import AlarmHook
from lab_interface.safety.signals import StopRequest
from lab_interface.setup.lab import Lab

_LEAST_DISK_PATIENCE_S = 10.0


@dataclass(frozen=True)
class Stand:
    """A lab with its devices at hand."""

    lab: Lab
    station: Station
    clock: Clock
    stop: StopRequest
    hook: AlarmHook
    is_simulated: bool = False

    @property
    def disk_patience_s(self) -> float:
        return max(self.lab.config.timing.silent_s, _LEAST_DISK_PATIENCE_S)
