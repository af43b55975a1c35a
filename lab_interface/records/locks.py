"""File locks. SQLite's is the standard library's only one that works everywhere and dies with its process."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

_PATIENCE_S = 0.1  # for a process that only looks whether the lock is free


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Yields False if another holds the lock."""
    with closing(sqlite3.connect(path, timeout=_PATIENCE_S)) as lock:
        is_ours = True
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            is_ours = False
        yield is_ours


def is_locked(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with locked(path) as is_ours:
            return not is_ours
    except (OSError, sqlite3.Error):
        return False
