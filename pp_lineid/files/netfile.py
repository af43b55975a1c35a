"""A net together with the file that it came from, which may be an operator's only copy."""

import shutil
from pathlib import Path

import numpy as np

from pp_lineid.errors import NetError
from pp_lineid.files.nets import read_net, write_net
from pp_lineid.files.tables import writing

COMPARED = ["length_km", "r_ohm_per_km", "x_ohm_per_km"]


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

        The source is replaced only if nobody has saved it since it was read and the new file reads back.
        """
        if path.resolve() != self.path.resolve():
            write_net(self.net, path)
            return f"Wrote {path}"
        backup = path.with_name(f"{path.name}.bak")
        with writing(path) as scratch:
            write_net(self.net, scratch)
            self._require_same_lines(scratch)
            if self._current_state() != self._state:
                raise NetError(f"{path} was changed by something else meanwhile, and is left so. Run again.")
            with writing(backup) as copy:
                shutil.copyfile(path, copy)
                shutil.copymode(path, copy)
        return f"Updated {path}; the old file is {backup}"

    def _require_same_lines(self, written: Path) -> None:
        ours, read = self.net.line[COMPARED], read_net(written).line[COMPARED]
        if not np.allclose(
            read.reindex(ours.index).astype(float), ours.astype(float), 1e-12, 1e-14, equal_nan=True
        ):
            raise NetError(
                f"The new net does not read back as it was written, so {self.path} is left as it was."
            )
