"""A net together with the file that it came from, which may be an operator's only copy."""

import filecmp
import math
import shutil
from collections.abc import Iterator
from itertools import count
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_lineid.errors import NetError, listed
from pp_lineid.files.nets import read_net, write_net
from pp_lineid.files.tables import writing
from pp_lineid.files.workbook import losses

if TYPE_CHECKING:
    from pandapower import pandapowerNet

CURE = "Write to a new file with -o."


class NetFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._state = self._current_state()
        self.net = read_net(path)

    def _current_state(self) -> tuple[int, int] | None:
        if not self.path.exists():
            return None
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def save(self, path: Path) -> str:
        """Save the net, and say what was done.

        The source is replaced only if nobody has saved it since it was read and the new file holds all of it.
        """
        is_workbook = self.path.suffix.lower() == path.suffix.lower() == ".xlsx"
        if path.resolve() != self.path.resolve():
            write_net(self.net, path)
            lost = losses(self.path, path) if is_workbook and self._current_state() == self._state else []
            return f"Wrote {path}" + (f". Only {self.path} has {listed(lost, 3)}." if lost else "")
        with writing(path) as scratch:
            write_net(self.net, scratch)
            self._require_unchanged()
            if is_workbook and (lost := losses(path, scratch)):
                raise NetError(f"{path} would lose {listed(lost, 3)}, and is left as it was. {CURE}")
            if changed := list(_differences(self.net, read_net(scratch))):
                raise NetError(
                    f"The new net does not read back as it was written, in {listed(changed, 3)}, so {path} "
                    f"is left as it was. {CURE}"
                )
            self._require_unchanged()  # the checks take a while
            backup = _back_up(path)
        remark = ". Only that one keeps the sheets' formatting and links." if is_workbook else ""
        return f"Updated {path}; the old file is {backup}{remark}"

    def _require_unchanged(self) -> None:
        if self._current_state() != self._state:
            raise NetError(f"{self.path} was changed by something else meanwhile, and is left so. Run again.")


def _back_up(path: Path) -> Path:
    """An earlier backup moves to the first free number, since it may be the last good copy."""
    backup = path.with_name(f"{path.name}.bak")
    if backup.is_file() and not filecmp.cmp(path, backup, shallow=False):
        numbered = (path.with_name(f"{backup.name}.{number}") for number in count(1))
        backup.rename(next(name for name in numbered if not name.exists()))
    with writing(backup) as copy:
        shutil.copyfile(path, copy)
        shutil.copymode(path, copy)
    return backup


def _differences(ours: "pandapowerNet", read: "pandapowerNet") -> Iterator[str]:
    """The first changed cell of each column, in all of the net's tables."""
    for name, table in ours.items():
        if name.startswith("_") or not isinstance(table, pd.DataFrame) or table.empty:
            continue
        other = read.get(name)
        if not isinstance(other, pd.DataFrame) or len(other) != len(table):
            yield f"the table {name}"
            continue
        if table.index.is_unique and other.index.is_unique:  # pandapower may sort the rows
            other = other.reindex(table.index)
        for header, column in table.items():
            cells = zip(table.index, column, other.get(header, [None] * len(table)), strict=True)
            for index, cell, back in cells:
                if not _is_same(cell, back):
                    yield f"{header!r} of {name} {index}"
                    break


def _is_same(cell: Any, back: Any) -> bool:
    if _is_blank(cell) or _is_blank(back):
        return _is_blank(cell) and _is_blank(back)
    if isinstance(cell, str | Integral | np.bool_):
        return bool(cell == back)
    if isinstance(cell, Real):
        return isinstance(back, Real) and math.isclose(cell, back, rel_tol=1e-12, abs_tol=1e-14)
    return True  # controllers and other objects have no equality to go by


def _is_blank(cell: Any) -> bool:
    return not cell if isinstance(cell, str) else pd.isna(cell) is True
