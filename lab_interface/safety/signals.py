"""Turning signals into a request to stop, so that none can land in the middle of a write or a shutdown."""

import signal
import threading
from types import FrameType
from typing import Any, Self

from lab_interface.errors import Interrupted

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")  # each system has some of them


class StopRequest:
    """While entered on the main thread, notes a signal and leaves it to `check` to act on it."""

    def __init__(self) -> None:
        self._received: int | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for name in _NAMES:
                number = getattr(signal, name, None)
                if number is None or (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
                    continue  # under nohup, a campaign is meant to outlive its terminal
                self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if error_type is None:
            self.check()

    def check(self) -> None:
        if self._received is not None:
            raise Interrupted(self._received)

    def _note(self, number: int, _frame: FrameType | None) -> None:
        self._received = self._received or number
