"""The lab's errors. Each message names the cause and the cure."""

import signal

from pp_lineid import LineIdError


class LabError(LineIdError):
    """A campaign was refused or had to stop. The emulators that it drove are back at zero."""


class ConfigError(LabError, ValueError):
    """A config, a profile or a plan cannot be used as it is. Nothing was written to a device."""


class DeviceError(LabError):
    """One request to a device failed."""


class NoReplyError(DeviceError):
    """A device did not answer at all."""


class RefusedError(DeviceError):
    """A device answered that it will not do this."""


class NotAtZeroError(LineIdError):
    """An emulator could not be confirmed at zero: someone must go and look.

    It is no LabError, so that code which shrugs off a stopped campaign does not shrug this off too.
    """


class Interrupted(KeyboardInterrupt):
    """A signal ended the campaign, and the emulators are back at zero."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


def alarm_text(error: BaseException) -> str:
    """The message, with what led to an alarm above it."""
    cause = error.__context__ if isinstance(error, NotAtZeroError) else None
    return f"{cause}\n{error}" if cause and str(cause) else str(error) or repr(error)


def bullets(heading: str, items: list[str], most: int = 12) -> str:
    """A heading with one problem a line below it."""
    more = [f"and {len(items) - most} more"] if len(items) > most else []
    return "\n  - ".join([heading, *items[:most], *more])
