"""Standard output and error, written by another thread: Ctrl-S or a full pipe stalls only that one."""

import logging
import shutil
import subprocess
import sys
from contextlib import suppress
from typing import TextIO

from lab_interface.safety.background import Backlog

_PATIENCE_S = 3.0
_COPY = "import sys; sys.stdout.buffer.write(sys.stdin.buffer.read())"


class Console:
    def __init__(self) -> None:
        self._backlog = Backlog(self._write)
        self._live_width = 0
        self._is_broken = False

    @property
    def is_busy(self) -> bool:
        return bool(self._backlog.waiting)

    def print(self, text: str) -> None:
        self._line(sys.stdout, text)

    def tell(self, text: str) -> None:
        self._line(sys.stderr, text)

    def redraw(self, text: str) -> None:
        """A line on a terminal that the next output replaces."""
        text = text[: shutil.get_terminal_size().columns - 1]
        self._backlog.put((sys.stderr, f"\r{text:{self._live_width}}"))
        self._live_width = len(text)

    def finish(self) -> bool:
        """Wait a little for what is left. False if some of the output has not arrived."""
        self._erase()
        return self._backlog.drain(_PATIENCE_S) and not self._is_broken

    def leave_to_another_process(self) -> None:
        """The exit code is then known at once, and the last words still show when the terminal goes on."""
        left = list(self._backlog.waiting)
        for stream in {stream for stream, _ in left}:
            data = "".join(text for to, text in left if to is stream).encode(errors="replace")
            with suppress(OSError, ValueError):
                command, pipe = [sys.executable, "-I", "-c", _COPY], subprocess.PIPE
                copier = subprocess.Popen(
                    command, stdin=pipe, stdout=stream, stderr=subprocess.DEVNULL, start_new_session=True
                )
                assert copier.stdin is not None
                with copier.stdin:
                    copier.stdin.write(data)

    def _line(self, stream: TextIO, text: str) -> None:
        self._erase()
        self._backlog.put((stream, f"{text}\n"))

    def _erase(self) -> None:
        if width := self._live_width:
            self._live_width = 0
            self._backlog.put((sys.stderr, f"\r{'':{width}}\r"))

    def _write(self, item: tuple[TextIO, str]) -> None:
        stream, text = item
        try:
            stream.write(text)
            stream.flush()
        except OSError:
            self._is_broken = True


console = Console()


class ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        console.tell(self.format(record))
