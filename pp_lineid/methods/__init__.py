"""The table of methods. Each is the function `estimate` of the module with its name."""

from difflib import get_close_matches
from importlib import import_module

from pp_lineid.contracts import Method
from pp_lineid.errors import OptionError, listed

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
PAPER_OF_METHOD = {"newton": "grammatikos", "trr": "grammatikos", "ols": "brouillon", "tls": "brouillon"}
PAPER_OF_METHOD |= {"lindistflow": "distflow", "admm": "distflow"}


def find_method(name: str) -> Method:
    check_choice("method", name, tuple(PARAMS_OF_METHOD))
    module = f"{PAPER_OF_METHOD[name]}.{name}" if name in PAPER_OF_METHOD else name
    return import_module(f"{__name__}.{module}").estimate


def check_choice(argument: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        close = get_close_matches(str(value).lower(), choices, 1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise OptionError(
            f"{argument} {value!r} is not known. {hint}Use one of: {listed(choices, 20) or 'none'}."
        )
