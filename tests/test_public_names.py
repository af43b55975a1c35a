"""What programs may rely on. A release may add to these lists, and must take nothing away."""

import inspect
import re
import subprocess
import sys
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import pytest

import pp_lineid
from pp_lineid.errors import import_extra

# Arguments after the star are keyword-only.
PUBLIC = {
    "pp_lineid": {
        "LineIdError": None,
        "LineIdResult": None,
        "LineIdWarning": None,
        "OnlineTuner": "net rule * forgetting lines prior_std accuracy_class",
        "TuningController": "net tuner * period_steps measurements",
        "VoltageController": "net * model sgens min_vm_pu max_vm_pu min_power_factor",
        "compare_methods": "net measurements * methods",
        "estimate_fleet": "source out * workers client report impact progress",
        "estimate_line_params": (
            "net measurements method * params lines prior_std accuracy_class write progress structure "
            "allow_common_factor"
        ),
        "export_line_codes": "net path",
        "identify_network": "net measurements * method buses accuracy_class",
        "line_matrices": "net",
        "read_measurements": (
            "source net * layout meters match columns generation_positive nominal_v timezone dayfirst "
            "interval resample decimal encoding keep_detail"
        ),
        "read_net": "path",
        "restore_line_params": "net",
        "simulate_measurements": (
            "net days seed * by_phase metered_share buses interval accuracy_class voltages powers reactive "
            "voltage_step_v substation start"
        ),
        "write_cgmes": "net source out",
        "write_net": "net path",
    },
    "pp_lineid.fleet": {"FleetResult": None, "estimate_fleet": None},
    "pp_lineid.identify": {
        "IdentifiedNetwork": None,
        "estimate_admittances": "net measurements * accuracy_class",
        "identify_network": None,
    },
    "pp_lineid.plots": {
        "plot_impedances": "result ax * part",
        "plot_network": "result ax",
        "plot_paths": "result ax * part",
        "plot_residuals": "result ax",
    },
    "lab_interface": {
        "LabError": None,
        "NotAtZeroError": None,
        "run_campaign": "config out * simulate resume progress",
    },
}
RESULT_MEMBERS = (
    "apply changes converged details error_after_pu error_before_pu findings impact iterations lines method "
    "objective_after objective_before params paths proposals residuals to_html validation verdict written "
    "z_matrix"
)
HEAVY = {"pandapower", "pandas", "scipy", "matplotlib", "pymodbus", "cvxpy", "dask"}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    positional = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    named = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    return " ".join(positional + ["*"] * bool(named) + named)


@pytest.mark.parametrize("module_name", PUBLIC)
def test_the_names_and_their_arguments_stay(module_name):
    module = import_module(module_name)
    assert sorted(module.__all__) == sorted(PUBLIC[module_name])
    for name, expected in PUBLIC[module_name].items():
        member = getattr(module, name)
        assert expected is None or arguments(member) == expected, name


def test_the_result_keeps_its_members():
    members = {*dir(pp_lineid.LineIdResult), *(field.name for field in fields(pp_lineid.LineIdResult))}
    assert sorted(name for name in members if not name.startswith("_")) == RESULT_MEMBERS.split()


def test_saved_nets_find_their_controllers():
    """pandapower's JSON names each controller's module."""
    assert pp_lineid.TuningController.__module__ == "pp_lineid.online.tuning_controller"
    assert pp_lineid.VoltageController.__module__ == "pp_lineid.online.voltage_controller"


def test_the_manual_lists_every_name():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert {name for names in PUBLIC.values() for name in names} <= set(re.findall(r"`(\w+)", manual))


def test_importing_loads_nothing_heavy():
    script = "import sys, pp_lineid; print(*sys.modules)"
    assert not HEAVY.intersection(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(pp_lineid.LineIdError, match=r'pip install "\.\[control\]"'):
        import_extra("cvxpy", "control")
