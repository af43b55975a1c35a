"""Where in the net each device sits, and so which meters see an emulator."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MeterSite:
    bus: int
    nominal_v: float  # phase to neutral
    has_power: bool
    line: int | None = None  # set if the meter measures what flows from its bus into this line
    side: str | None = None
    beyond: frozenset[int] = frozenset()  # the buses that only this line feeds


@dataclass(frozen=True)
class Sites:
    meters: dict[str, MeterSite]
    emulator_buses: dict[str, int]

    def own_meters(self, emulator: str) -> list[str]:
        """The meters that show the emulator's power directly."""
        bus = self.emulator_buses[emulator]
        return [
            n for n, site in self.meters.items() if site.has_power and site.line is None and site.bus == bus
        ]

    def feeder_meters(self, emulator: str) -> list[str]:
        """The meters on lines that carry all of its power along with that of others, the nearest first."""
        bus = self.emulator_buses[emulator]
        names = [name for name, site in self.meters.items() if site.has_power and bus in site.beyond]
        return sorted(names, key=lambda name: len(self.meters[name].beyond))
