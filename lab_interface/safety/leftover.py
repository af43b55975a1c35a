"""The alarm for a run that ends before it could zero what the folder's last run left behind."""

from pathlib import Path
from typing import Self

from lab_interface.errors import NotAtZeroError
from lab_interface.records.folder import is_claimed
from lab_interface.records.journal import surviving_events


class Leftover:
    """While entered, turns any failure into NotAtZeroError if the last run's emulators may be live.

    It writes to none: a config that was refused cannot be trusted to name the right registers.
    """

    def __init__(self, folder: Path, *, simulate: bool) -> None:
        self._folder = folder
        events = surviving_events(folder)
        self._was_simulated = bool(events) and _bench_of(events[0]) == "simulated"
        last = next((event for event in reversed(events) if event.get("event") != "config"), None)
        is_at_zero = last is None or last.get("at_zero") is True
        self._may_be_live = not is_at_zero and not is_claimed(folder)
        if simulate:
            self.no_bench_is_served()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        if error is not None and self._may_be_live:
            raise NotAtZeroError(
                f"DANGER: THE EMULATORS MAY STILL BE LIVE. The last run in {self._folder} did not confirm "
                "them at zero, and this one stopped before it wrote to any. Go and switch off by hand, or "
                "mend the cause and run with --resume, which zeroes them first."
            ) from error

    def no_bench_is_served(self) -> None:
        """A simulated bench that has gone took its emulators with it."""
        if self._was_simulated:
            self.dismiss()

    def dismiss(self) -> None:
        self._may_be_live = False


def _bench_of(header: dict[str, object]) -> object:
    config = header.get("config")
    return config.get("bench") if isinstance(config, dict) else None
