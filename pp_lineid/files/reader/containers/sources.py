"""From whatever the user hands over to frames, files and folders."""

import glob
import io
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.containers.archives import PASSED_OVER
from pp_lineid.files.reader.containers.signatures import holds_readings
from pp_lineid.files.reader.notes import Notes

MAY_HOLD_READINGS = (".zip", ".xls", ".ods", ".xml", ".dat")


def reading_files(folder: Path, notes: Notes) -> list[Path]:
    """Those in a folder, without hidden files and Excel's lock files."""
    files = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "~$")) or not path.is_file():
            continue
        if holds_readings(path):
            files.append(path)
        elif path.suffix.lower() in MAY_HOLD_READINGS:
            notes.add(PASSED_OVER, path.name)
    if not files:
        raise MeasurementError(
            f"The folder {folder} holds no CSV, xlsx or Parquet file, and no known format."
        )
    return files


def expand(path: str | os.PathLike[str]) -> list[Path]:
    """The path itself, or the matches of a pattern like `2025-*.csv`: Windows' shells do not expand it."""
    path = Path(path).expanduser()
    if path.exists():
        return [path]
    if matches := sorted(glob.glob(str(path))):  # noqa: PTH207  (Path.glob takes no absolute pattern)
        return [Path(match) for match in matches]
    raise MeasurementError(f"There is no file or folder {path}.")


def is_writer_output(source: Any) -> bool:
    """Whether this is `OutputWriter.output`, with keys such as `res_bus.vm_pu`."""
    return isinstance(source, Mapping) and any(
        str(key).startswith("res_") and "." in str(key) for key in source
    )


def flatten(source: Any, title: str = "") -> Iterator[tuple[str, Any]]:
    """Each frame, path or OutputWriter output in `source`, with the key that it has in a mapping."""
    if not isinstance(source, pd.DataFrame) and is_writer_output(getattr(source, "output", None)):
        source = source.output
    if isinstance(source, pd.DataFrame) or is_writer_output(source):
        yield title, source
    elif isinstance(source, str | os.PathLike):
        yield from ((title, path) for path in expand(source))
    elif isinstance(source, Mapping):
        for key, part in source.items():
            yield from flatten(part, str(key))
    elif isinstance(source, list | tuple | Iterator) and not isinstance(source, io.IOBase):
        for part in source:
            yield from flatten(part, title)
    else:
        raise MeasurementError(
            f"Readings cannot be taken from {type(source).__name__}. Give a DataFrame, a path, an "
            "OutputWriter, or a list of them."
        )
