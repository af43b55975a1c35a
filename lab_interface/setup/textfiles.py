"""Finding and reading the files that people write by hand: configs, profiles and setpoint lists."""

import codecs
import difflib
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

import lab_configs
from lab_interface.errors import ConfigError, bullets

FORMAT = 1
PLACEHOLDER = "FILL IN"
SHIPPED_CONFIGS = Path(lab_configs.__file__).parent
SHIPPED_PROFILES = SHIPPED_CONFIGS / "profiles"


class Table(BaseModel):
    """A TOML table in which a misspelt key or a value of the wrong type is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


TableT = TypeVar("TableT", bound=Table)


def locate(name: str, folder: Path, shipped: Path) -> Path:
    """The file `name` in `folder`, or else the shipped one of that name."""
    if (folder / name).is_file():
        return folder / name
    choices = {path.stem: path for path in shipped.glob("*.toml")}
    if found := choices.get(name.removesuffix(".toml")):
        return found
    raise ConfigError(
        f"There is no file {folder / name}. Give a path, or a shipped name: {', '.join(sorted(choices))}."
    )


def read_text(path: Path) -> str:
    """Decode as Windows editors and spreadsheets save: UTF-8 with or without a mark, or marked UTF-16."""
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if wide else "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}, is not UTF-8 text. Save the file as UTF-8.") from None


def read_toml(path: Path, model: type[TableT]) -> TableT:
    try:
        data = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        hint = " Write Windows paths with / or in 'single quotes'." if "\\" in read_text(path) else ""
        raise ConfigError(f"{path} is not valid TOML: {error}.{hint}") from None
    if blanks := [key for key, value in flattened(data) if value == PLACEHOLDER]:
        heading = f'{path} is a template. In a copy of it, replace "{PLACEHOLDER}" at:'
        raise ConfigError(bullets(heading, blanks, most=40))
    version = data.pop("format", None)
    if isinstance(version, int) and version > FORMAT:
        raise ConfigError(f"{path} has format {version}, from a later release. Upgrade pp-lineid.")
    if version != FORMAT:
        raise ConfigError(f"{path} must begin with the line: format = {FORMAT}")
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = dict.fromkeys(_explained(problem, data) for problem in error.errors())
        raise ConfigError(bullets(f"{path} cannot be used:", list(problems))) from None


def flattened(data: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Every plain value of nested tables and lists, under its dotted key."""
    if isinstance(data, dict):
        for name, value in data.items():
            yield from flattened(value, f"{key}.{name}" if key else name)
    elif isinstance(data, list):
        for position, value in enumerate(data):
            yield from flattened(value, f"{key}[{position}]")
    else:
        yield key, data


def nearest(name: object, choices: list[str]) -> str:
    """The end of a message about an unknown name."""
    close = difflib.get_close_matches(str(name), choices, n=1)
    return f'Did you mean "{close[0]}"?' if close else f"Choose from: {', '.join(choices[:20])}."


def _explained(problem: Mapping[str, Any], data: Any) -> str:
    key = ""
    for part in problem["loc"]:  # pydantic adds the names of union members, which are not in the file
        if isinstance(data, list) and isinstance(part, int):
            key, data = f"{key}[{part}]", data[part]
        elif isinstance(data, dict) and part in data:
            key, data = f"{key}.{part}", data[part]
    if problem["type"] == "missing":
        key, text = f"{key}.{problem['loc'][-1]}", "this key is missing"
    elif problem["type"] == "union_tag_not_found":
        key, text = f"{key}.type", "this key is missing"
    elif problem["type"] == "extra_forbidden":
        text = "there is no such key; check its spelling"
    elif problem["type"] in ("model_type", "model_attributes_type", "dict_type"):
        text = "this must be a table, such as { key = value }"
    elif problem["type"] == "value_error":
        text = problem["msg"].removeprefix("Value error, ")
    else:
        text = problem["msg"] + ("" if isinstance(data, dict | list) else f", not {data!r}")
    return f"{key.lstrip('.')}: {text}" if key else text
