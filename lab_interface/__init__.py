"""Lab campaigns: drive load emulators and read meters over Modbus, and end with a corrected net."""

from typing import TYPE_CHECKING, Any

from lab_interface.errors import LabError, NotAtZeroError

if TYPE_CHECKING:
    from lab_interface.run import run_campaign

__all__ = ["LabError", "NotAtZeroError", "run_campaign"]


def __getattr__(name: str) -> Any:
    """Loads on first use, since the command must catch signals before anything slow."""
    if name != "run_campaign":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from lab_interface.run import run_campaign

    return run_campaign


def __dir__() -> list[str]:
    return __all__
