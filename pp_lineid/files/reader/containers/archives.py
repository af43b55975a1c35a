"""The tables in a zip archive, as files."""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pp_lineid.errors import LineIdError, MeasurementError
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.sources import READING_SUFFIXES


@contextmanager
def unpacked(path: Path) -> Iterator[list[Path]]:
    """The files last as long as the block. Of a member's path only the name counts: it may name a meter."""
    with tempfile.TemporaryDirectory() as folder:
        files = _unpack(path, Path(folder))
        try:
            yield files
        except MeasurementError as error:  # name the archive, not the passing copy
            message = re.sub(re.escape(folder) + r"[\\/]\d+", lambda _: str(path), str(error))
            raise type(error)(message) from error.__cause__


def _unpack(path: Path, folder: Path) -> list[Path]:
    files = []
    try:
        with zipfile.ZipFile(path) as archive:
            members = sorted(filter(_is_table, archive.infolist()), key=lambda member: member.filename)
            if not members:
                raise MeasurementError(f"The archive {path} holds no CSV, xlsx or Parquet file.")
            size = sum(member.file_size for member in members)
            limits.require_at_most(size, limits.MOST_TEXT_BYTES, "bytes when unpacked", path.name)
            for number, member in enumerate(members):
                files.append(folder / str(number) / _name(member))
                files[-1].parent.mkdir()
                with archive.open(member) as packed, files[-1].open("wb") as file:
                    shutil.copyfileobj(packed, file)
    except (LineIdError, MemoryError):
        raise
    except Exception as error:  # damage, a password and each way of packing have their own errors
        cause = getattr(error, "strerror", None) or str(error).rstrip(".")
        raise MeasurementError(f"Cannot read {path}: {cause}. Unpack it, or export it again.") from error
    return files


def _name(member: zipfile.ZipInfo) -> str:
    return re.sub(r'[:*?"<>|]', "_", re.split(r"[\\/]", member.filename)[-1])


def _is_table(member: zipfile.ZipInfo) -> bool:
    name = _name(member)
    return name.lower().endswith(READING_SUFFIXES) and not name.startswith((".", "~$"))
