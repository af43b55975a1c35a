"""The start and the end of the `lineid-lab` command. It catches signals first, so it imports little."""

import os
from collections.abc import Sequence

from lab_interface.safety.signals import StopRequest


def main(argv: Sequence[str] | None = None) -> int:
    with StopRequest() as stop:
        from lab_interface.commands import NOT_AT_ZERO, execute
        from lab_interface.safety.console import console

        try:
            code = execute(argv, stop)
        finally:
            is_whole = console.finish()
        if argv is None and not is_whole:  # Python would hang in its last flush, or change the exit code
            console.leave_to_another_process()
            os._exit(code)
        if argv is None and code == NOT_AT_ZERO:
            stop.ignore_from_now_on()
    return code
