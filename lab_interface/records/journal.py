"""A run's folder, and the journal in it: one line of JSON for each event, on disk before the run goes on."""

import json
import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import AwareDatetime, BaseModel, TypeAdapter

from lab_interface.errors import LabError, bullets
from lab_interface.records.changes import Fingerprint, changed, described, harmful, narrowed
from lab_interface.setup.lab import Setpoint
from pp_lineid.files import atomic

log = logging.getLogger(__name__)

FORMAT = 1
JOURNAL, _LOCK = "journal.jsonl", ".lock"
MEASUREMENTS, GAPS = "measurements.csv", "gaps.csv"
RECORDED_NET, CORRECTED_NET, REPORT = "recorded_net.json", "net.json", "report.html"

IdleReadings = dict[str, list[tuple[float, float] | None]]  # kW and kvar by meter and phase; None for a gap


class Mean(NamedTuple):
    value: float
    standard_error: float
    samples: int


class Point(BaseModel):
    """One finished setpoint."""

    index: int
    time: AwareDatetime  # when the window began
    setpoint: dict[str, tuple[float, float]]  # kW and kvar by channel
    readings: dict[str, dict[str, Mean]]  # by meter and quantity, in V, A, W, var and Hz
    gaps: dict[str, dict[str, str]]  # why a quantity has no mean

    def kva(self) -> Setpoint:
        return np.array([complex(*pair) for pair in self.setpoint.values()])


class Journal:
    def __init__(self, folder: Path, fingerprint: Fingerprint) -> None:
        self.path, self.fingerprint = folder / JOURNAL, fingerprint
        self.points: list[Point] = []
        self.has_begun = False
        self.left_at_zero = True  # False if the last run was killed, or could not reach an emulator
        self.ended_in_alarm = False  # whether an emulator was left in doubt, and not seen at rest since
        self.idle: IdleReadings | None = None  # the latest
        self._latest_config = self._config_of_points = fingerprint
        if self.path.exists():
            self._read()

    def begin(self) -> None:
        if not self.path.exists():
            header = {"event": "run", "format": FORMAT, "config": self.fingerprint}
            atomic.write_text(self.path, json.dumps(header) + "\n")
        self.record_changes()
        self._append({"event": "start", "time": datetime.now(UTC).isoformat()})
        self.has_begun = True

    def record_changes(self) -> None:
        if changes := changed(self._latest_config, self.fingerprint):
            lines = [described(key, self._latest_config, self.fingerprint) for key in changes]
            log.info("%s", bullets("Going on with these changes to the config:", lines))
            self._append({"event": "config", "time": datetime.now(UTC).isoformat(), "changes": changes})
            self._latest_config = self.fingerprint

    def add(self, point: Point) -> None:
        self._append({"event": "point", **point.model_dump(mode="json")})
        self.points.append(point)

    def add_idle(self, readings: IdleReadings) -> None:
        self._append({"event": "idle", "readings": readings})
        self.idle = readings

    def end(self, reason: str, *, at_zero: bool) -> None:
        time = datetime.now(UTC).isoformat()
        self._append({"event": "stop", "time": time, "reason": reason, "at_zero": at_zero})

    def _append(self, event: dict[str, Any]) -> None:
        with self.path.open("ab") as file:
            file.write(json.dumps(event).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())

    def _read(self) -> None:
        content = self.path.read_bytes()
        lines = _whole_lines(content)
        for number, line in enumerate(lines, 1):
            try:
                self._replay(json.loads(line), is_first=number == 1)
            except (ValueError, KeyError, TypeError):
                raise LabError(
                    f"{self.path}, line {number}, is damaged. Restore the file, or delete it from that line "
                    "on to measure the rest again."
                ) from None
        self._refuse_changes()
        self._forget_idle_unless_it_fits(self.fingerprint)
        if (whole := b"\n".join([*lines, b""])) != content:
            with atomic.replacing(self.path) as scratch:
                scratch.write_bytes(whole)

    def _replay(self, event: dict[str, Any], *, is_first: bool) -> None:
        if is_first:
            if event["format"] > FORMAT:
                raise LabError(f"{self.path} is from a later release. Upgrade pp-lineid.")
            self._latest_config = dict(event["config"])
        elif event["event"] == "config":
            config = {k: v for k, v in (self._latest_config | event["changes"]).items() if v is not None}
            self._forget_idle_unless_it_fits(config)
            self._latest_config = config
            return
        elif event["event"] == "point":
            self.points.append(Point.model_validate(event))
            self._config_of_points = self._latest_config
            if self.points[-1].index != len(self.points) - 1:
                raise ValueError("a point is missing or doubled")
        elif event["event"] == "idle":
            self.idle = TypeAdapter(IdleReadings).validate_python(event["readings"])
            self.ended_in_alarm = False
        elif event["event"] == "stop":
            self.ended_in_alarm = not event["at_zero"]
        self.left_at_zero = event["event"] == "stop" and event["at_zero"]

    def _forget_idle_unless_it_fits(self, config: Fingerprint) -> None:
        if harmful(self._latest_config, config):
            self.idle = None

    def _refuse_changes(self) -> None:
        then, now = self._config_of_points if self.points else self._latest_config, self.fingerprint
        keys = harmful(then, now) + (narrowed(then, now) if self.points else [])
        if not self.points and self.left_at_zero:  # nothing to spoil, as when the test step found a mistake
            keys = [key for key in keys if key == "bench"]
        if keys:
            heading = (
                f"The config has changed since the run in {self.path.parent} began, in a way that it cannot "
                "go on with. Undo this, or start a new run in another folder:"
            )
            raise LabError(bullets(heading, [described(key, then, now) for key in keys]))


def surviving_events(folder: Path) -> list[dict[str, Any]]:
    """The events of a journal that may be damaged, with an empty one for what cannot be read."""
    try:
        lines = _whole_lines((folder / JOURNAL).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError:
        return [{}]
    events = [json.loads(line) if _is_json(line) else None for line in lines]
    return [event if isinstance(event, dict) else {} for event in events]


def is_claimed(folder: Path) -> bool:
    if not (folder / _LOCK).is_file():
        return False
    try:
        with closing(sqlite3.connect(folder / _LOCK, timeout=0)) as lock:
            _take(lock)
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False


@contextmanager
def claimed(folder: Path, *, resume: bool) -> Iterator[None]:
    """Hold a run's folder against other processes. Nothing in it is overwritten unless it is resumed."""
    if resume and not folder.is_dir():
        raise LabError(f"There is no run in {folder} to resume. Check the path, or start without --resume.")
    if not resume or not (folder / JOURNAL).exists():
        _refuse_to_overwrite(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / _LOCK, timeout=0)
    except (OSError, sqlite3.Error) as error:
        raise LabError(f"Cannot write into {folder}: {error}. Choose another folder.") from None
    # SQLite's is the standard library's one lock that works on every system and dies with its process.
    with closing(lock):
        try:
            _take(lock)
        except sqlite3.OperationalError:
            raise LabError(f"Another process is running the campaign in {folder}. Stop it first.") from None
        yield


def _take(lock: sqlite3.Connection) -> None:
    lock.execute("PRAGMA journal_mode = OFF")
    lock.execute("BEGIN EXCLUSIVE")


def _refuse_to_overwrite(folder: Path) -> None:
    if (folder / JOURNAL).exists():
        raise LabError(f"{folder} already holds a run. Go on with it by --resume, or choose another folder.")
    for name in (MEASUREMENTS, GAPS, RECORDED_NET, CORRECTED_NET, REPORT):
        if (folder / name).exists():
            raise LabError(f"A run would overwrite {folder / name}. Choose another folder.")


def _whole_lines(content: bytes) -> list[bytes]:
    lines = content.rstrip(b"\0\r\n ").splitlines() or [b""]  # a power cut can leave zero bytes
    if len(lines) > 1 and not _is_json(lines[-1]):
        lines.pop()  # torn by a crash, so its setpoint was never finished
    return lines


def _is_json(line: bytes) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return False
    return True
