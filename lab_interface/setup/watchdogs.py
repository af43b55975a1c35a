"""How often to feed a watchdog, and how much silence to bear, so that it never runs out meanwhile."""

from typing import NamedTuple

from lab_interface.setup.config import Config
from lab_interface.setup.registers import Register

ROUNDING = 0.05  # how far a device's time may be from the one asked for
_FEEDS_PER_WATCHDOG = 3


class Feeding(NamedTuple):
    interval_s: float
    silent_s: float
    warning: str | None


def feeding(config: Config, emulator: str, held_s: float | None = None) -> Feeding:
    """`held_s` is the time that the device turned out to hold, if that is known."""
    timing = config.timing
    held_s = min(held_s or timing.watchdog_s, timing.watchdog_s)
    # A silence is seen up to a poll and a failed try after it begins, and its end as late again.
    unseen_s = 2 * (timing.sample_s + config.links[config.emulators[emulator].link].failed_try_s)
    needed_s = max(2 * timing.silent_s, timing.silent_s + unseen_s)
    silent_s, warning = max(0.0, min(timing.silent_s, held_s / 2, held_s - unseen_s)), None
    if held_s < (1 - ROUNDING) * needed_s or timing.watchdog_s < needed_s - 1e-9:
        warning = (
            f"The watchdog of emulator {emulator} runs out after {held_s:g} s, which is too soon for "
            f"timing.silent_s = {timing.silent_s:g}, so its silence trips a run after {silent_s:.2g} s. "
            f"Give it a timing.watchdog_s of at least {needed_s:g}, or lower silent_s."
        )
    return Feeding(
        max(0.0, min(held_s / _FEEDS_PER_WATCHDOG, held_s - silent_s - unseen_s)), silent_s, warning
    )


def misfit(register: Register, watchdog_s: int) -> str | None:
    """Why the register cannot hold this time, if so. Rounded to zero, it would turn the watchdog off."""
    if not register.fits(watchdog_s):
        return f"{watchdog_s} s is beyond the range of its {register.type}"
    held_s = register.decode(register.encode(watchdog_s))
    if abs(held_s - watchdog_s) > ROUNDING * watchdog_s:
        return f"it counts in steps of {register.resolution:g} s, so {watchdog_s} s would become {held_s:g} s"
    return None
