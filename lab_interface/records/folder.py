"""A run's folder."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from lab_interface.errors import LabError
from lab_interface.records.locks import is_locked, locked

JOURNAL, _LOCK = "journal.jsonl", ".lock"
MEASUREMENTS, GAPS, RAW_SAMPLES = "measurements.csv", "gaps.csv", "raw_samples"
RECORDED_NET, CORRECTED_NET, REPORT = "recorded_net.json", "net.json", "report.html"


def is_claimed(folder: Path) -> bool:
    return is_locked(folder / _LOCK)


@contextmanager
def claimed(folder: Path, *, resume: bool) -> Iterator[None]:
    """Hold a run's folder against other processes. Nothing in it is overwritten unless it is resumed."""
    if resume and not folder.is_dir():
        raise LabError(f"There is no run in {folder} to resume. Check the path, or start without --resume.")
    if not resume or not (folder / JOURNAL).exists():
        _refuse_to_overwrite(folder)
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            is_ours = stack.enter_context(locked(folder / _LOCK))
        except (OSError, sqlite3.Error) as error:
            raise LabError(f"Cannot write into {folder}: {error}. Choose another folder.") from None
        if not is_ours:
            raise LabError(f"Another process is running the campaign in {folder}. Stop it first.")
        yield


def _refuse_to_overwrite(folder: Path) -> None:
    if (folder / JOURNAL).exists():
        raise LabError(f"{folder} already holds a run. Go on with it by --resume, or choose another folder.")
    for name in (MEASUREMENTS, GAPS, RAW_SAMPLES, RECORDED_NET, CORRECTED_NET, REPORT):
        if (folder / name).exists():
            raise LabError(f"A run would overwrite {folder / name}. Choose another folder.")
