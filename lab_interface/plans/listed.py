"""Setpoints from a CSV file."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from lab_interface.errors import ConfigError
from lab_interface.setup.lab import Channel, Setpoint
from lab_interface.setup.textfiles import nearest, read_text

_PARTS = {"p_kw": 1, "q_kvar": 1j}


def read_setpoints(path: Path, channels: list[Channel]) -> list[Setpoint]:
    """A column `p_kw` sets every channel; `NAME.p_kw` sets one. What no column sets is zero."""
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(' \t,;"') and not line.startswith(("# ", "sep="))  # but #REF! is no comment
    ]
    if len(lines) < 2:
        raise ConfigError(f"{path} holds no setpoints. It needs a header such as p_kw,q_kvar, and rows.")
    delimiter = next((mark for mark in ";\t" if mark in lines[0][1]), ",")
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    header = rows[0][1]
    effects = _effects(header, channels, f"{path}, line {rows[0][0]}")
    setpoints = []
    for number, cells in rows[1:]:
        where = f"{path}, line {number}"
        if len(cells) != len(header):
            raise ConfigError(f"{where}: {len(cells)} values under {len(header)} columns. Give one for each.")
        setpoints.append(np.array([_number(cell, delimiter, where) for cell in cells]) @ effects)
    return setpoints


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line.rstrip(f"{delimiter} ")], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _effects(header: list[str], channels: list[Channel], where: str) -> Setpoint:
    """What one unit in each column adds to a setpoint."""
    known = {column: np.full(len(channels), complex(part)) for column, part in _PARTS.items()}
    for channel, alone in zip(channels, np.eye(len(channels), dtype=complex), strict=True):
        known |= {f"{channel}.{column}": alone * part for column, part in _PARTS.items()}
    any_case = {column.lower(): effect for column, effect in known.items()} | known
    for column in header:
        if column.lower() not in any_case:
            raise ConfigError(f'{where}: unknown column "{column}". {nearest(column, list(known))}')
    effects = np.array([any_case.get(column, any_case[column.lower()]) for column in header])
    if max(effects.real.sum(axis=0).max(), effects.imag.sum(axis=0).max()) > 1:
        raise ConfigError(f"{where}: two columns set the same value. Keep one.")
    return effects


def _number(cell: str, delimiter: str, where: str) -> float:
    text = cell.replace("−", "-")
    if delimiter != "," and not re.fullmatch(r"[+-]?[1-9]\d*,\d{3}", text):  # 1,500 could mean either
        text = text.replace(",", ".")
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ConfigError(f'{where}: "{cell}" is not a plain number. Write kW and kvar like -1.5.')
