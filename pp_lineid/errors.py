"""The package's errors and its warning. Each message names the cause and the cure."""

from collections.abc import Iterable
from importlib import import_module
from types import ModuleType


class LineIdError(Exception):
    """Base of every error that pp-lineid raises. The net is untouched when one is raised."""


class MeasurementError(LineIdError, ValueError):
    """The readings cannot be used as they are."""


class NetError(LineIdError, ValueError):
    """The net cannot be modelled as it is."""


class OptionError(LineIdError, ValueError):
    """An argument is wrong, or the chosen method cannot serve this net."""


class EstimationError(LineIdError):
    """The readings do not lead to a solution."""


class LineIdWarning(UserWarning):
    """The call went through, but not as you may expect: for example, the estimate was not written."""


def listed(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items for a message: `3, 7, 9 and 12 more`."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise LineIdError(
            f'This needs {module}, which comes with the extra "{extra}". '
            f'In the pp-lineid folder, run: pip install ".[{extra}]"'
        ) from error
