"""A text file with its encoding, read in blocks so that it is never in memory as a whole."""

import codecs
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.signatures import head_of, marked_encoding
from pp_lineid.files.reader.notes import Notes

CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "gbk", "cp932", "cp949", "cp950")
AS_CP1252 = "pp_lineid.cp1252"


def _as_cp1252(error: Any) -> tuple[str, int]:
    """For bytes that are not UTF-8, be they a whole file's or one pasted letter."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(AS_CP1252, _as_cp1252)


class Text(NamedTuple):
    path: Path
    encoding: str
    errors: str
    n_lines: int = 0

    def open(self) -> TextIO:
        return self.path.open(encoding=self.encoding, errors=self.errors, newline="")

    @property
    def is_utf8(self) -> bool:
        return self.encoding in ("utf-8", "utf-8-sig") and self.errors == "strict"


def lenient_text(path: Path) -> Text:
    """For formats that are ASCII but for names and line noise."""
    encoding = marked_encoding(head_of(path)) or "utf-8"
    return Text(path, encoding, AS_CP1252 if encoding.startswith("utf-8") else "replace")


def surveyed_text(path: Path, given: str | None, names: Collection[str], notes: Notes) -> Text:
    """`names` are texts that the file may hold, which tell one code page from another."""
    limits.require_at_most(path.stat().st_size, limits.MOST_TEXT_BYTES, "bytes", path.name)
    marked = marked_encoding(head_of(path))
    encoding = marked or given or "utf-8"
    n_lines, fault = _survey(path, encoding)
    if not fault:
        return Text(path, encoding, "strict", n_lines)
    if encoding != "utf-8-sig" and (marked or given):
        raise MeasurementError(f"{path.name} is not text in {encoding}: {fault}. Give the right encoding=.")
    page = "cp1252" if marked else _code_page(path, names)
    notes.add(f"Not UTF-8, so read as {page}: {{items}}. If names come out wrong, give encoding=.", path.name)
    return (
        Text(path, encoding, AS_CP1252, n_lines) if page == "cp1252" else Text(path, page, "replace", n_lines)
    )


def _survey(path: Path, encoding: str) -> tuple[int, str | None]:
    """The number of lines, and what is wrong with the encoding."""
    decoder, n_lines, fault = codecs.getincrementaldecoder(encoding)(), 0, None
    with path.open("rb") as file:
        while block := file.read(limits.MOST_LINE_BYTES):
            line_ends = block.count(b"\n") or block.count(b"\r")
            if len(block) == limits.MOST_LINE_BYTES and not line_ends:
                raise MeasurementError(
                    f"{path.name} is not a table: it has a line of over {limits.MOST_LINE_BYTES:,} bytes."
                )
            n_lines += line_ends
            limits.require_at_most(n_lines - 100, limits.MOST_READINGS, "readings", path.name)
            try:
                if not fault:
                    decoder.decode(block, final=len(block) < limits.MOST_LINE_BYTES)
            except UnicodeError as error:
                fault = str(error)
    return n_lines, fault


def _code_page(path: Path, names: Collection[str]) -> str:
    """The one in which the most names of the net appear; Western European if none does."""
    telling = [text for text in names if not text.isascii()][:200]
    with path.open("rb") as file:
        part = file.read(2**20)

    def found(page: str) -> int:
        text = part.decode("utf-8", AS_CP1252) if page == "cp1252" else part.decode(page, "replace")
        return sum(name in text for name in telling)

    return max(("cp1252", *CODE_PAGES), key=found)
