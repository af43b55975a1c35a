"""The user's own command, called after a trip or an alarm."""

import logging
import os
import shutil
import subprocess
from concurrent.futures import Future
from typing import Self

from lab_interface.errors import NotAtZeroError, alarm_text
from lab_interface.safety.background import is_done, started
from lab_interface.setup.lab import Lab

log = logging.getLogger(__name__)

_UNNOTICED_S = 1.0


class AlarmHook:
    """The command runs once at most, beside whatever is left to do. Leaving the block waits for it."""

    def __init__(self, lab: Lab | None = None) -> None:
        self.lab = lab  # None until a config has been read
        self.is_simulated = False
        self._call: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, NotAtZeroError):
            self.report(error)
        if self._call and self.lab and self.lab.config.alarm and not is_done(self._call, _UNNOTICED_S):
            log.error("%s\nWaiting for alarm.command.", alarm_text(error) if error else "")
            is_done(self._call, self.lab.config.alarm.timeout_s + 1)

    def report(self, error: Exception) -> None:
        lab = self.lab
        if lab and lab.config.alarm and not self._call:
            told = {
                "LINEID_EVENT": "not_at_zero" if isinstance(error, NotAtZeroError) else "tripped",
                "LINEID_MESSAGE": alarm_text(error).replace("\0", ""),
                "LINEID_BENCH": "simulated" if self.is_simulated else "hardware",
            }
            self._call = started(lambda: _run(lab, told))


def program_of(lab: Lab) -> str | None:
    """The hook's program, beside the config or else on the PATH."""
    assert lab.config.alarm is not None
    name = lab.config.alarm.command[0]
    return shutil.which(str(lab.folder.absolute() / name)) or shutil.which(name)


def _run(lab: Lab, told: dict[str, str]) -> None:
    alarm, nowhere = lab.config.alarm, subprocess.DEVNULL
    assert alarm is not None
    try:
        subprocess.run(
            [program_of(lab) or alarm.command[0], *alarm.command[1:]],
            cwd=lab.folder,
            env=os.environ | told,
            stdin=nowhere,
            stdout=nowhere,
            stderr=nowhere,
            timeout=alarm.timeout_s,
            check=True,
            start_new_session=True,  # or Ctrl-C would end it
        )
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        log.error("alarm.command failed, so nobody may have been told: %s", error)
