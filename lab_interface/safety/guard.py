"""The loop that runs whenever power may flow: tend the emulators, poll the meters, and trip."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Self, TypeVar

from lab_interface.errors import LabError, NotAtZeroError
from lab_interface.safety.background import is_done, started
from lab_interface.safety.drive import Drive
from lab_interface.safety.following import Following
from lab_interface.safety.idle import Idle
from lab_interface.safety.shutdown import bring_down
from lab_interface.safety.stand import Stand
from lab_interface.safety.watch import Sweep, Watch
from lab_interface.setup.sites import Sites

T = TypeVar("T")
log = logging.getLogger(__name__)

_LONGEST_SLEEP_S = 0.5  # between looks at the stop request


class Guard:
    """Leaving it in any way returns the emulators to zero. Its thread never waits on output or a disk."""

    def __init__(self, stand: Stand, sites: Sites, idle: Idle, show: Callable[[Sweep], None]) -> None:
        self.stand, self.sites, self.idle, self._show = stand, sites, idle, show
        self._clock, self._stop = stand.clock, stand.stop
        self.drive = Drive(stand.lab, stand.station.emulators, stand.clock)
        self.following = Following(stand.lab, sites, idle)
        self._watch = Watch(stand.lab, sites, stand.station.meters, stand.clock)
        self._due_s = stand.clock.now_s()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        try:
            mishap = bring_down(
                self.stand, lambda: self.sites, self.idle, self.drive.failing, self.drive.notes()
            )
        except NotAtZeroError as alarm:
            self.stand.hook.report(alarm)
            raise
        if mishap and not error:
            self.stand.hook.report(error := LabError(mishap))
            raise error
        if mishap:
            log.error("%s", mishap)
        if isinstance(error, Exception):  # whoever sent a signal knows
            self.stand.hook.report(error)

    def await_poll(self) -> None:
        while self._clock.now_s() < self._due_s:
            self._stop.check()
            self._clock.sleep(self._slack_s())
            if self._clock.now_s() < self._due_s:
                self.drive.keep_alive(retry=True)

    def tick(self, *, watch: bool = True) -> Sweep | None:
        """Wait for the next poll, and make it."""
        self.await_poll()
        self._due_s = self._clock.now_s() + self.stand.lab.config.timing.sample_s
        for name in self.stand.station.emulators:
            self._stop.check()
            self.drive.tend(name)
        for name in self.sites.meters if watch else ():
            self._stop.check()
            self.drive.keep_alive(retry=False)  # silent meters must not starve a watchdog
            self._watch.poll(name)
        if sweep := self._watch.take_sweep():
            self.idle.note(sweep.kva)
            self.following.trip_above_rating(sweep)
            self._show(sweep)
        return sweep

    def until(self, has_happened: Callable[[float], bool], patience_s: float = float("inf")) -> bool:
        """Keep guard until something outside has happened. The callable may wait so many seconds for it."""
        start_s = time.monotonic()  # a simulated bench does not hurry the disk
        while not has_happened(self._slack_s()):
            if time.monotonic() - start_s > patience_s:
                return False
            self._stop.check()
            self.drive.keep_alive(retry=True)
            if self._clock.now_s() >= self._due_s:
                self.tick()
        return True

    def computed(self, job: Callable[[], T]) -> T:
        self.until(partial(is_done, future := started(job)))
        return future.result()

    def stored(self, job: Callable[[], None]) -> None:
        if not self.until(partial(is_done, future := started(job)), self.stand.disk_patience_s):
            raise LabError(f"Tripped: the disk has not answered for {self.stand.disk_patience_s:g} s.")
        try:
            future.result()
        except OSError as error:
            raise LabError(
                f"Tripped: cannot write to the run's folder: {error}. Mend that and resume."
            ) from None

    def _slack_s(self) -> float:
        return max(0.0, min(min(self._due_s, self.drive.due_s) - self._clock.now_s(), _LONGEST_SLEEP_S))
