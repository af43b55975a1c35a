"""The table of methods. Each is the function `estimate` of the module with its name."""

from difflib import get_close_matches
from importlib import import_module

from pp_lineid.errors import OptionError, listed
from pp_lineid.methods.base import Method

ALL_PARAMS = ("rx", "length", "line_type", "sequence", "matrix", "diagonal")
PER_PHASE_PARAMS = ("sequence", "matrix", "diagonal")
PARAMS_OF_METHOD = {
    "wls": ALL_PARAMS,
    "wlav": ALL_PARAMS,
    "newton": ("rx",),
    "trr": ("rx",),
    "ols": ("rx",),
    "tls": ("rx",),
    "lindistflow": ("rx",),
    "admm": ("rx",),
}


def find_method(name: str) -> Method:
    check_choice("method", name, tuple(PARAMS_OF_METHOD))
    return import_module(f"{__name__}.{name}").estimate


def check_choice(argument: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        close = get_close_matches(str(value).lower(), choices, 1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise OptionError(
            f"{argument} {value!r} is not known. {hint}Use one of: {listed(choices, 20) or 'none'}."
        )
