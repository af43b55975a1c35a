"""`lineid-lab` in a process of its own, with output that a test can block or close. Linux only."""

import multiprocessing
import os
import select
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        *("lab_interface.commands", "lab_interface.campaign.commissioning", "pp_lineid.estimation"),
        *("matplotlib.figure", "jinja2", __name__),
    ]
)


def wait_for(condition, patience_s):
    deadline_s = time.monotonic() + patience_s
    while not condition():
        if time.monotonic() > deadline_s:
            return False
        time.sleep(0.005)
    return True


class Process:
    """It is forked with its libraries loaded, which saves seconds, unless it `is_cold`."""

    def __init__(self, arguments, *, on_terminal=False, is_cold=False):
        self._ours, theirs = os.openpty() if on_terminal else os.pipe()
        self.output, self._is_listening = "", True
        arguments = list(map(str, arguments))
        if is_cold:
            command = [sys.executable, "-m", "lab_interface", *arguments]
            self._process = subprocess.Popen(command, stdout=theirs, stderr=theirs)
            self.exit_code = self._process.poll
        else:
            self._process = _FORKS.Process(target=_main, args=(arguments, f"/proc/{os.getpid()}/fd/{theirs}"))
            self._process.start()
            self.exit_code = lambda: self._process.exitcode
        self.pid = self._process.pid
        assert wait_for(lambda: self.exit_code() is not None or self._catches_signals(), 60)
        os.close(theirs)
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def signal(self, number):
        if self.exit_code() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def type(self, keys):
        with suppress(OSError):
            os.write(self._ours, keys)

    def close_output(self):
        self._is_listening = False
        self._listener.join()

    def read_to_the_end(self):
        self._listener.join(20)
        return self.output

    def wait(self, patience_s=180):
        assert wait_for(lambda: self.exit_code() is not None, patience_s), f"it hangs:\n{self.output}"
        return self.exit_code()

    def _catches_signals(self):
        with suppress(OSError):
            caught = Path(f"/proc/{self.pid}/status").read_text().partition("SigCgt:")[2].split()[0]
            return int(caught, 16) >> (signal.SIGTERM - 1) & 1
        return False

    def _listen(self):
        with suppress(OSError):  # which is how a terminal ends
            while self._is_listening:
                if select.select([self._ours], [], [], 0.1)[0]:
                    if not (data := os.read(self._ours, 65536)):
                        break
                    self.output += data.decode(errors="replace")
        ours, self._ours = self._ours, -1
        os.close(ours)


def _main(arguments, output):
    from lab_interface.cli import main

    descriptor = os.open(output, os.O_WRONLY | os.O_NOCTTY)
    for number in (1, 2):
        os.dup2(descriptor, number)
    sys.stdout, sys.stderr = (os.fdopen(number, "w", closefd=False) for number in (1, 2))
    sys.argv[1:] = arguments
    sys.exit(main())
