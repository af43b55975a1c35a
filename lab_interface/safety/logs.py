"""Log handlers and warnings write to terminals, files and sockets, so they are called from another thread."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from lab_interface.safety.background import Backlog

_LOGGERS_ON_THE_GUARDS_THREAD = ("lab_interface", "pymodbus", "pyvisa")
_PATIENCE_S = 2.0


@contextmanager
def relayed_logs() -> Iterator[None]:
    with ExitStack() as stack:
        for name in _LOGGERS_ON_THE_GUARDS_THREAD:
            logger = logging.getLogger(name)
            if not any(isinstance(handler, _Relay) for handler in logger.handlers):
                stack.callback(_Relay(logger).step_aside)
        yield


@contextmanager
def relayed_warnings() -> Iterator[None]:
    show = warnings.showwarning
    backlog = Backlog[tuple](lambda arguments: show(*arguments))
    warnings.showwarning = lambda *arguments: backlog.put(arguments)
    try:
        yield
    finally:
        backlog.drain(_PATIENCE_S)
        warnings.showwarning = show


class _Relay(logging.Handler):
    """Takes the place of a logger's handlers and of its parents'."""

    def __init__(self, logger: logging.Logger) -> None:
        super().__init__()
        self._logger, self._twin = logger, logging.Logger(logger.name)
        self._twin.parent, self._twin.handlers = logger.parent, logger.handlers
        self._twin.propagate = logger.propagate
        self._backlog = Backlog(self._twin.callHandlers)
        logger.handlers, logger.propagate = [self], False

    def emit(self, record: logging.LogRecord) -> None:
        self._backlog.put(record)

    def step_aside(self) -> None:
        self._backlog.drain(_PATIENCE_S)
        added = [handler for handler in self._logger.handlers if handler is not self]
        self._logger.handlers, self._logger.propagate = self._twin.handlers + added, self._twin.propagate
