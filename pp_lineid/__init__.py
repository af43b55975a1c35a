"""Find the real line impedances of a pandapower net from meter readings."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pp_lineid.errors import LineIdError, LineIdWarning

if TYPE_CHECKING:
    from pp_lineid.compare import compare_methods
    from pp_lineid.estimation import estimate_line_params
    from pp_lineid.files.measurements import read_measurements
    from pp_lineid.files.nets import read_net, write_net
    from pp_lineid.files.opendss import export_line_codes
    from pp_lineid.fleet import estimate_fleet
    from pp_lineid.grid.record import line_matrices, restore_line_params
    from pp_lineid.handover.cgmes import write_cgmes
    from pp_lineid.identify import identify_network
    from pp_lineid.online.tuner import OnlineTuner
    from pp_lineid.online.tuning_controller import TuningController
    from pp_lineid.online.voltage_controller import VoltageController
    from pp_lineid.result import LineIdResult
    from pp_lineid.simulation import simulate_measurements

# Each is imported on first use, since pandapower alone takes seconds to import.
_MODULE_OF = {
    "LineIdResult": "result",
    "OnlineTuner": "online.tuner",
    "TuningController": "online.tuning_controller",
    "VoltageController": "online.voltage_controller",
    "compare_methods": "compare",
    "estimate_fleet": "fleet",
    "estimate_line_params": "estimation",
    "export_line_codes": "files.opendss",
    "identify_network": "identify",
    "line_matrices": "grid.record",
    "read_measurements": "files.measurements",
    "read_net": "files.nets",
    "restore_line_params": "grid.record",
    "simulate_measurements": "simulation",
    "write_cgmes": "handover.cgmes",
    "write_net": "files.nets",
}

__all__ = [
    "LineIdError",
    "LineIdResult",
    "LineIdWarning",
    "OnlineTuner",
    "TuningController",
    "VoltageController",
    "compare_methods",
    "estimate_fleet",
    "estimate_line_params",
    "export_line_codes",
    "identify_network",
    "line_matrices",
    "read_measurements",
    "read_net",
    "restore_line_params",
    "simulate_measurements",
    "write_cgmes",
    "write_net",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
