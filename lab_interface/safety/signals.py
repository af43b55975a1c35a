"""Turning signals into a request to stop, so that none can land in the middle of a write or a shutdown."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

from lab_interface.errors import Interrupted, LabError

# Each system has some of these.
_STOPPING = ("SIGINT", "SIGTERM", "SIGQUIT", "SIGBREAK")
# These would end or suspend us unguarded, unless someone has seen to them, as nohup does.
_STOPPING_BY_DEFAULT = ("SIGHUP", "SIGTSTP", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU")
_IGNORED = ("SIGTTOU",)  # suspends a background job that writes to its terminal


class StopRequest:
    """While entered on the main thread, notes a signal and leaves it to `check` to act on it."""

    def __init__(self) -> None:
        self._reason: BaseException | None = None
        self._acts_at_once = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for name in _STOPPING + _STOPPING_BY_DEFAULT + _IGNORED:
                number = getattr(signal, name, None)
                if number is not None and (name in _STOPPING or signal.getsignal(number) == signal.SIG_DFL):
                    handler = signal.SIG_IGN if name in _IGNORED else self._note
                    self._previous[number] = signal.signal(number, handler)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def check(self) -> None:
        if self._reason is not None:
            raise self._reason

    def trip(self, why: str) -> None:
        """From any thread."""
        self._reason = self._reason or LabError(f"Tripped: {why}.")

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For slow work while no power flows: a signal then acts as Ctrl-C usually does."""
        try:
            self._acts_at_once = True
            self.check()
            yield
        except Exception:
            self.check()  # a library may have turned the interruption into an error of its own
            raise
        finally:
            self._acts_at_once = False
        self.check()

    def ignore_from_now_on(self) -> None:
        """So that nothing replaces the exit code while Python shuts down."""
        self._previous = dict.fromkeys(self._previous, signal.SIG_IGN)

    def _note(self, number: int, _frame: FrameType | None) -> None:
        if self._acts_at_once and signal.Signals(number).name == "SIGTSTP":
            signal.raise_signal(signal.SIGSTOP)
            return
        self._reason = self._reason or Interrupted(number)
        if self._acts_at_once:
            self.check()
