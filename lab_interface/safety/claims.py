"""Keeping two of this user's processes from driving one emulator, whatever their configs and folders."""

import getpass
import hashlib
import logging
import socket
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from lab_interface.errors import LabError
from lab_interface.records.locks import is_locked, locked
from lab_interface.safety.background import repeating
from lab_interface.safety.signals import StopRequest
from lab_interface.setup.lab import Lab
from lab_interface.setup.links import TcpLink

log = logging.getLogger(__name__)


@contextmanager
def claimed_emulators(lab: Lab, stop: StopRequest) -> Iterator[None]:
    """Trips `stop` when another process asks for the emulators."""
    locks = _lock_files(lab)
    with ExitStack() as stack:
        for lock, name in locks.items():
            try:
                lock.parent.mkdir(mode=0o700, exist_ok=True)
                if not stack.enter_context(locked(lock)):
                    raise LabError(
                        f"Another lineid-lab is driving emulator {name}, so nothing was written. "
                        "Let it finish, or stop it with: lineid-lab zero CONFIG"
                    )
                lock.with_suffix(".stop").unlink(missing_ok=True)
            except (OSError, sqlite3.Error) as error:  # a full disk must not keep us from the emulators
                log.warning("Cannot lock %s, so make sure that no other run drives %s: %s", lock, name, error)

        def look() -> None:
            if any(lock.with_suffix(".stop").exists() for lock in locks):
                stop.trip("lineid-lab zero was run")

        with repeating(look):
            yield


def ask_for_emulators(lab: Lab) -> bool:
    """Tell whoever drives them to stop. True if nobody does."""
    held = [lock for lock in _lock_files(lab) if is_locked(lock)]
    for lock in held:
        with suppress(OSError):
            lock.with_suffix(".stop").touch()
    return not held


def _lock_files(lab: Lab) -> dict[Path, str]:
    user, temporary = "", Path("/tmp")
    with suppress(KeyError, OSError):  # an account may have no name, and a full disk no usable folder
        user = getpass.getuser()
    with suppress(OSError):
        temporary = Path(tempfile.gettempdir())
    locks = {}
    for name, emulator in lab.config.emulators.items():
        link = lab.config.links[emulator.link]
        address = str(link)
        if isinstance(link, TcpLink):
            with suppress(OSError, UnicodeError):
                address = f"{socket.gethostbyname(link.host)}:{link.port}"
        place = f"{address} {emulator.unit} {min(lab.profiles[name].places())}"
        locks[temporary / f"lineid-lab-{user}" / hashlib.sha256(place.encode()).hexdigest()[:16]] = name
    return locks
