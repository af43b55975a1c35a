"""Time as a campaign sees it."""

import time


class Clock:
    """The wall clock."""

    def now_s(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


class SkippingClock(Clock):
    """Runs like the wall clock but jumps over every wait.

    A clock that merely ran fast would turn each hiccup of a busy computer into an expired watchdog.
    """

    def __init__(self, skipped_s: float = 0.0) -> None:
        self.skipped_s = skipped_s

    def now_s(self) -> float:
        return time.monotonic() + self.skipped_s

    def sleep(self, seconds: float) -> None:
        self.skipped_s += seconds
