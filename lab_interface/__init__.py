"""Lab campaigns: drive load emulators and read meters over Modbus, and end with a corrected net."""

from lab_interface.errors import LabError, NotAtZeroError
from lab_interface.run import run_campaign

__all__ = ["LabError", "NotAtZeroError", "run_campaign"]
