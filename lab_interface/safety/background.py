"""Work that may block for ever, kept off the guard's thread. None of it keeps the process alive."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Generic, TypeVar

T = TypeVar("T")

_LOOK_EVERY_S = 0.1


def started(job: Callable[[], T]) -> Future[T]:
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(job())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


def is_done(future: Future[T], wait_s: float) -> bool:
    return bool(wait([future], wait_s).done)


def within(seconds: float, job: Callable[[], T]) -> T:
    """The result of work on the disk."""
    if not is_done(future := started(job), seconds):
        raise TimeoutError(f"The disk has not answered for {seconds:g} s.")
    return future.result()


@contextmanager
def repeating(look: Callable[[], None]) -> Iterator[None]:
    """Keep looking at the disk while the block runs."""
    is_over = threading.Event()

    def work() -> None:
        while not is_over.wait(_LOOK_EVERY_S):
            with suppress(OSError):
                look()

    future = started(work)
    try:
        yield
    finally:
        is_over.set()
        is_done(future, 1.0)


class Backlog(Generic[T]):
    """Hands items to `deliver` in order. `waiting` holds each until that has returned."""

    def __init__(self, deliver: Callable[[T], None]) -> None:
        self.waiting: deque[T] = deque()
        self._deliver, self._changed = deliver, threading.Condition()

    def put(self, item: T) -> None:
        with self._changed:
            self.waiting.append(item)
            if len(self.waiting) == 1:
                started(self._work)

    def drain(self, patience_s: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self.waiting, patience_s)

    def _work(self) -> None:
        while True:
            with suppress(Exception):
                self._deliver(self.waiting[0])
            with self._changed:
                self.waiting.popleft()
                if not self.waiting:
                    self._changed.notify_all()
                    return
