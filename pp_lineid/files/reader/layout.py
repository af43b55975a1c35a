"""What the user says about their files, by arguments or in a TOML file."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from pp_lineid.errors import OptionError, listed

LAYOUT_VERSION = 1
MATCHES = ("bus_index", "bus_name", "load_name")


@dataclass(frozen=True)
class Layout:
    """The arguments of `read_measurements`, checked."""

    meters: Mapping[Any, Any] = field(default_factory=dict)
    match: str | None = None
    columns: Mapping[Any, str] = field(default_factory=dict)
    generation_positive: bool = False
    nominal_v: float | None = None
    timezone: str | None = None
    dayfirst: bool | None = None
    interval: pd.Timedelta | None = None
    resample: pd.Timedelta | None = None
    decimal: str | None = None
    encoding: str | None = None
    keep_detail: bool | None = None


LAYOUT_KEYS = tuple(option.name for option in fields(Layout))


def make_layout(path: str | os.PathLike[str] | None, arguments: Mapping[str, Any]) -> Layout:
    """Arguments that are not None win over the file; `meters` and `columns` add to it."""
    options = _read_toml(Path(path)) if path is not None else {}
    options = {name: _checked(name, value) for name, value in options.items()}
    for name, value in arguments.items():
        if value is not None:
            value = _checked(name, value)
            options[name] = options.get(name, {}) | value if isinstance(value, dict) else value
    return Layout(**options)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        options = tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except OSError as error:
        raise OptionError(f"Cannot read the layout {path}: {error.strerror}.") from error
    except ValueError as error:
        raise OptionError(f"The layout {path} is not TOML in UTF-8: {error}.") from error
    version = options.pop("version", LAYOUT_VERSION)
    if version != LAYOUT_VERSION:
        raise OptionError(f"The layout {path} has version {version!r}; this release reads {LAYOUT_VERSION}.")
    if unknown := [key for key in options if key not in LAYOUT_KEYS]:
        raise OptionError(
            f"The layout {path} has the unknown keys {listed(unknown)}. It takes {', '.join(LAYOUT_KEYS)}."
        )
    return options


def _checked(name: str, value: Any) -> Any:
    check, expected = CHECKS[name]
    try:
        return check(value)
    except (TypeError, ValueError, LookupError, AttributeError, OSError):
        raise OptionError(f"{name}={value!r} is not understood: give {expected}.") from None


def _provided(condition: bool, value: Any) -> Any:
    if not condition:
        raise ValueError(value)
    return value


def _duration(value: Any) -> pd.Timedelta:
    has_unit = isinstance(value, timedelta) or not value.strip()[-1].isdigit() or ":" in value
    return _provided(has_unit and pd.Timedelta(value) > pd.Timedelta(0), pd.Timedelta(value))


def _zone(value: Any) -> Any:
    return _provided(not isinstance(value, int | float) and pd.Timestamp(0, tz=value).tz is not None, value)


FLAG = (lambda value: _provided(isinstance(value, bool), value), "true or false")
DURATION = (_duration, 'a duration such as "15min"')
CHECKS: dict[str, tuple[Any, str]] = {
    "meters": (lambda value: dict(value.items()), 'a mapping such as {"1SAG123": "bus 4"}'),
    "match": (lambda value: _provided(value in MATCHES, value), " or ".join(MATCHES)),
    "columns": (
        lambda value: {header: meaning.strip() for header, meaning in value.items()},
        'a mapping such as {"Spg": "voltage V"}',
    ),
    "generation_positive": FLAG,
    "nominal_v": (lambda value: _provided(0 < value < float("inf"), float(value)), "a voltage in V"),
    "timezone": (_zone, 'a zone such as "Europe/Brussels", "UTC" or "+01:00"'),
    "dayfirst": FLAG,
    "keep_detail": FLAG,
    "interval": DURATION,
    "resample": DURATION,
    "decimal": (lambda value: _provided(value in (".", ","), value), '"." or ","'),
    "encoding": (
        lambda value: _provided(bool("a".encode(value)), value),
        'the name of an encoding, such as "cp1250"',
    ),
}
