"""Which kind of file this is, by how it begins."""

import codecs
import re
from pathlib import Path

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xlsm", ".parquet", ".pq")
HEAD_BYTES = 2**13
FORMATS = {
    "nem12": re.compile(
        r'\A[\s,;]*("?100"?\s*[,;\t]\s*"?NEM1[23]\b)|^"?200"?[,;\t][^\n\r]*[\r\n][\s,;]*"?300"?\s*[,;\t]\s*"?\d{8}\b',
        re.IGNORECASE | re.MULTILINE,
    ),
    "mscons": re.compile(r"\A\s*(UNA.{6}\s*)?UN[BH]\W.*?MSCONS", re.DOTALL),
    "p1": re.compile(
        r"(^|\s)[01]-0:\d+\.\d+\.\d+\([^()\n]*\)\s.*?(^|\s)1-0:\d+\.[78]\.\d\([\d.]+\*", re.DOTALL
    ),
    "prime": re.compile(r"\A\s*<.*?<(\w+:)?Report\s[^>]*IdRpt|\A\s*<(\w+:)?Report\s[^>]*IdRpt", re.DOTALL),
}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)


def marked_encoding(head: bytes) -> str | None:
    """The one that a byte-order mark gives, or the zeros of UTF-16."""
    marked = next((codec for mark, codec in BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    if not marked and head[:200].count(0) > len(head[:200]) / 3:
        return "utf-16-le" if head[0] else "utf-16-be"
    return marked


def format_of(head: bytes) -> str | None:
    """The interchange format, if it is one."""
    text = head.decode(marked_encoding(head) or "latin-1", "ignore")
    return next((name for name, pattern in FORMATS.items() if pattern.search(text)), None)


def packing_of(name: str, head: bytes) -> str | None:
    """`zip` or `gzip`. A workbook is a zip too, but not an archive."""
    suffix = Path(name).suffix.lower()
    if head.startswith(b"\x1f\x8b\x08"):
        return "gzip"
    is_zip = suffix == ".zip" or (head.startswith(b"PK\x03\x04") and suffix in ("", ".csv", ".txt", ".xml"))
    return "zip" if is_zip else None


def holds_readings(path: Path) -> bool:
    """Whether a file in a folder is one to try: a table by its suffix, or a format by its content."""
    if path.suffix.lower() in TABLE_SUFFIXES:
        return True
    try:
        return path.is_file() and format_of(head_of(path)) is not None
    except OSError:
        return False
