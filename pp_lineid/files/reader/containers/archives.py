"""What zip and gzip archives hold, as passing files."""

import gzip
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.cells import NoReadingsError, readable
from pp_lineid.files.reader.containers.signatures import (
    HEAD_BYTES,
    TABLE_SUFFIXES,
    format_of,
    head_of,
    packing_of,
)
from pp_lineid.files.reader.notes import Notes

BLOCK_BYTES = 2**22
PASSED_OVER = "Files of other kinds were passed over: {items}."


class Unpacker:
    """Of a member's path only the name counts: it may name a meter."""

    def __init__(self, scratch: Path, notes: Notes) -> None:
        self._scratch, self._notes = scratch, notes
        self._origins: list[str] = []  # the archive behind each numbered folder in `scratch`
        self._n_bytes = self._n_members = self._most_bytes = 0

    def files(self, path: Path) -> list[Path]:
        """The file itself, or those in it. The limits hold for an archive with all that is nested in it."""
        with readable(path):
            self._n_bytes = self._n_members = 0
            self._most_bytes = max(limits.LOOSELY_PACKED_BYTES, limits.MOST_PACKING * path.stat().st_size)
        files = self._files(path, path.name, 0)
        if not files:
            raise NoReadingsError(
                f"The archive {path} holds no CSV, xlsx or Parquet file, and no known format."
            )
        return files

    def named(self, message: str) -> str:
        """With the archives in place of the passing copies."""
        folder = re.compile(re.escape(str(self._scratch)) + r"[\\/](\d+)")
        while folder.search(message):
            message = folder.sub(lambda match: self._origins[int(match[1])], message)
        return message

    def _files(self, path: Path, outermost: str, depth: int) -> list[Path]:
        with readable(path, "Unpack it, or export it again"):
            packing = packing_of(path.name, head_of(path))
            if not packing:
                return [path]
            if depth == limits.MOST_NESTING:
                raise MeasurementError(
                    f"{outermost} has archives nested more than {limits.MOST_NESTING} deep. Unpack it first."
                )
            if packing == "zip":
                members = self._unzip(path, outermost)
            else:
                with gzip.open(path) as packed:
                    members = [self._copy(packed, path, re.sub(r"(?i)(?<=.)\.gz$", "", path.name), outermost)]
        return [file for member in members for file in self._files(member, outermost, depth + 1)]

    def _unzip(self, path: Path, outermost: str) -> list[Path]:
        with zipfile.ZipFile(path) as archive:
            self._n_members += len(archive.infolist())
            limits.require_at_most(self._n_members, limits.MOST_MEMBERS, "files", outermost)
            members = sorted(archive.infolist(), key=lambda member: member.filename)
            members = [member for member in members if self._is_wanted(archive, member)]
            self._require_room(self._n_bytes + sum(member.file_size for member in members), outermost)
            files = []
            for member in members:
                with archive.open(member) as packed:
                    files.append(self._copy(packed, path, _name(member), outermost))
        return files

    def _is_wanted(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
        name = _name(member)
        if not name or name.startswith((".", "~$")) or not member.file_size:
            return False
        if name.lower().endswith((*TABLE_SUFFIXES, ".zip")):
            return True
        with archive.open(member) as packed:
            head = packed.read(HEAD_BYTES)
        if not (is_wanted := bool(format_of(head) or packing_of(name, head))):
            self._notes.add(PASSED_OVER, name)
        return is_wanted

    def _copy(self, packed: IO[bytes] | gzip.GzipFile, origin: Path, name: str, outermost: str) -> Path:
        target = self._scratch / str(len(self._origins)) / name
        self._origins.append(str(origin))
        target.parent.mkdir()
        with target.open("wb") as file:
            while block := packed.read(BLOCK_BYTES):
                self._n_bytes += len(block)
                self._require_room(self._n_bytes, outermost)
                file.write(block)
        return target

    def _require_room(self, n_bytes: int, name: str) -> None:
        limits.require_at_most(n_bytes, limits.MOST_TEXT_BYTES, "bytes when unpacked", name)
        if n_bytes > self._most_bytes:
            raise MeasurementError(
                f"{name} is too large: it has more than {limits.MOST_PACKING} times its size when unpacked, "
                "which no file of readings has. If it does hold readings, unpack it first."
            )


@contextmanager
def unpacking(notes: Notes) -> Iterator[Unpacker]:
    """The unpacked files last as long as the block."""
    with tempfile.TemporaryDirectory() as folder:
        unpacker = Unpacker(Path(folder), notes)
        try:
            yield unpacker
        except MeasurementError as error:
            error.args = (unpacker.named(str(error)),)
            raise


def _name(member: zipfile.ZipInfo) -> str:
    return re.sub(r'[:*?"<>|\x00-\x1f]', "_", re.split(r"[\\/]", member.filename)[-1])
