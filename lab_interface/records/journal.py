"""A run's folder, and the journal in it: one line of JSON for each event, on disk before the run goes on."""

import json
import logging
import os
import threading
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import AwareDatetime, BaseModel, TypeAdapter

from lab_interface.errors import LabError, bullets
from lab_interface.records.changes import Fingerprint, changed, described, harmful, narrowed
from lab_interface.records.folder import JOURNAL
from lab_interface.setup.lab import Setpoint
from pp_lineid.files import atomic

log = logging.getLogger(__name__)

FORMAT = 1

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
        self.idle: IdleReadings | None = None  # the latest
        self._latest_config = self._config_of_points = fingerprint
        self._mended: bytes | None = None  # the content without its torn end, until that is on disk
        self._turn = threading.Lock()  # a write that stalled may still be under way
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
        with self._turn:
            if self._mended is not None:
                with atomic.replacing(self.path) as scratch:
                    scratch.write_bytes(self._mended)
                self._mended = None
            size = self.path.stat().st_size
            try:
                with self.path.open("ab") as file:
                    file.write(json.dumps(event).encode() + b"\n")
                    file.flush()
                    os.fsync(file.fileno())
            except OSError:
                with suppress(OSError):  # the next line would be glued to the half that a full disk took
                    os.truncate(self.path, size)
                raise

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
            self._mended = whole  # not now: a full disk must not keep a resume from the emulators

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
