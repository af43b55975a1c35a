"""Pausing a run from another process, through two files in its folder."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lab_interface.errors import LabError
from lab_interface.records.folder import is_claimed
from lab_interface.safety.background import repeating
from lab_interface.safety.leftover import Leftover

_WANTED, _AT_ZERO = ".pause", ".paused"


class Pause:
    def __init__(self) -> None:
        self.may_go_on = threading.Event()
        self.may_go_on.set()
        self.is_at_zero = False


@contextmanager
def pause_requests(folder: Path) -> Iterator[Pause]:
    pause = Pause()

    def look() -> None:
        if not (folder / _WANTED).exists():
            pause.is_at_zero = False
            pause.may_go_on.set()
            return
        pause.may_go_on.clear()
        if pause.is_at_zero and not (folder / _AT_ZERO).exists():
            (folder / _AT_ZERO).touch()

    with repeating(look):
        yield pause


def forget_pause(folder: Path) -> None:
    for name in (_WANTED, _AT_ZERO):
        with suppress(OSError):
            (folder / name).unlink()


def ask_to_pause(folder: Path) -> None:
    """Returns once the run has confirmed zero."""
    with suppress(FileNotFoundError):
        (folder / _AT_ZERO).unlink()  # only a new answer counts
    while is_claimed(folder):
        if (folder / _AT_ZERO).exists():
            return
        (folder / _WANTED).touch()
        time.sleep(0.1)
    _refuse_without_a_run(folder)


def ask_to_continue(folder: Path) -> None:
    if not is_claimed(folder):
        _refuse_without_a_run(folder)
    forget_pause(folder)


def _refuse_without_a_run(folder: Path) -> None:
    with Leftover(folder, simulate=False):
        raise LabError(f"No run is going on in {folder}. Check the path, or go on with: run --resume")
