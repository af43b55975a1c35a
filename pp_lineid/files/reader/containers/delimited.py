"""CSV and its relatives: the encoding, the separator and the header are found from the file."""

import codecs
import csv
import gzip
import io
from collections import Counter
from collections.abc import Collection
from itertools import islice
from pathlib import Path
from typing import IO, Any, cast

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.cells import HEAD_ROWS, Cells, NoReadingsError, find_header
from pp_lineid.files.reader.meaning.vocabulary import Glossary
from pp_lineid.files.reader.notes import Notes

SEPARATORS = "\t;|,"  # on a tie the comma loses: it may be the decimal mark
BLOCK_BYTES = 2**23
CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "gbk", "cp932", "cp949", "cp950")
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_cp1252(error: Any) -> tuple[str, int]:
    """For bytes that are not UTF-8, be they a whole file's or one pasted letter."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("pp_lineid.cp1252", _as_cp1252)


def read_delimited(
    path: Path, encoding: str | None, names: Collection[str], glossary: Glossary, notes: Notes
) -> Cells:
    """Every cell as text. `names` are texts that the file may hold, which tell one code page from another."""
    is_utf8 = _survey(path)
    with _open(path) as file:
        if is_utf8 and encoding is None:  # the usual case, which is never held in memory as a whole
            file.seek(len(codecs.BOM_UTF8) if file.read(3) == codecs.BOM_UTF8 else 0)
            return _read_cells(file, path, glossary, notes)
        content = _as_utf8(file.read(), encoding, names, path.name, notes)
    return _read_cells(io.BytesIO(content), path, glossary, notes)


def _read_cells(file: IO[bytes], path: Path, glossary: Glossary, notes: Notes) -> Cells:
    start = file.tell()
    head = file.read(BLOCK_BYTES).decode("utf-8", "ignore")
    lines = list(islice(io.StringIO(head, newline=""), HEAD_ROWS))
    if not head.strip():
        raise NoReadingsError(f"{path.name} is empty.")
    separator = max(SEPARATORS, key=lambda candidate: _support(lines, candidate))
    rows = _split(lines, separator)
    headers, first = find_header([row for row, _ in rows], glossary, path.name)
    widths = Counter(len(row) for row, _ in rows[first:] if len(row) > 1 and any(row))
    if not widths:
        raise NoReadingsError(f"{path.name} has a header but no rows.")
    file.seek(start + len("".join(lines[: rows[first - 1][1]]).encode()))
    width = widths.most_common(1)[0][0]
    columns = _read_body(file, separator, width, path.name, notes)
    if any(column.str.strip().ne("").any() for column in columns[len(headers) :]) or any(headers[width:]):
        raise MeasurementError(
            f"{path.name} has {len(headers)} headers, but {width} fields in its rows. If {separator!r} also "
            "stands inside numbers or names, export the file with another separator or with quotes."
        )
    title = Path(path.name.removesuffix(".gz")).stem
    return Cells(path.name, title, headers[:width], columns[: len(headers)], separator)


def _open(path: Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path)) if path.suffix.lower() == ".gz" else path.open("rb")


def _survey(path: Path) -> bool:
    """Refuse a file that is too large, block by block before memory grows, and tell whether it is UTF-8."""
    limits.require_at_most(path.stat().st_size, limits.MOST_TEXT_BYTES, "bytes", path.name)
    size = n_lines = n_columns = 0
    utf8, is_utf8 = codecs.getincrementaldecoder("utf-8")("replace"), True
    with _open(path) as file:
        while block := file.read(BLOCK_BYTES):
            line_ends = block.count(b"\n") or block.count(b"\r")
            n_columns = n_columns or max(map(block.count, SEPARATORS.encode())) // (line_ends + 1) + 1
            size, n_lines = size + len(block), n_lines + line_ends
            if len(block) == BLOCK_BYTES and not line_ends:
                raise MeasurementError(
                    f"{path.name} is not a table: it has a line of over {BLOCK_BYTES:,} bytes."
                )
            limits.require_at_most(size, limits.MOST_TEXT_BYTES, "bytes", path.name)
            limits.require_table_fits(n_lines, n_columns, path.name)
            text = utf8.decode(block, final=len(block) < BLOCK_BYTES)
            is_utf8 = is_utf8 and "\ufffd" not in text and 0 not in block[:200]
    return is_utf8


def _as_utf8(content: bytes, encoding: str | None, names: Collection[str], name: str, notes: Notes) -> bytes:
    marked = next((codec for mark, codec in BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if content.startswith(codecs.BOM_UTF8):
        content, encoding = content[len(codecs.BOM_UTF8) :], None
    elif not marked and content[:200].count(0) > len(content[:200]) / 3:
        marked = "utf-16-le" if content[0] else "utf-16-be"
    if encoding := marked or encoding:
        try:
            return content.decode(encoding).encode()
        except UnicodeError as error:
            raise MeasurementError(
                f"{name} is not text in {encoding}: {error}. Give the right encoding=."
            ) from None
    try:
        content.decode()
    except UnicodeDecodeError:
        return _from_code_page(content, names, name, notes).encode()
    return content


def _from_code_page(content: bytes, names: Collection[str], name: str, notes: Notes) -> str:
    """Take the code page in which the most names of the net appear; Western European if none does."""
    telling = [text for text in names if not text.isascii()][:200]

    def decoded(part: bytes, page: str) -> str:
        return part.decode("utf-8", "pp_lineid.cp1252") if page == "cp1252" else part.decode(page, "replace")

    def found(page: str) -> int:
        text = decoded(content[: 2**20], page)
        return sum(name in text for name in telling)

    page = max(("cp1252", *CODE_PAGES), key=found)
    notes.add(f"Not UTF-8, so read as {page}: {{items}}. If names come out wrong, give encoding=.", name)
    return decoded(content, page)


def _split(lines: list[str], separator: str) -> list[tuple[list[str], int]]:
    """Each row, with the number of lines up to its end."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return [(row, reader.line_num) for row in reader]
    except csv.Error:
        return []


def _support(lines: list[str], separator: str) -> int:
    """How many rows the separator cuts into the same number of fields."""
    widths = Counter(len(row) for row, _ in _split(lines, separator) if len(row) > 1)
    return max(widths.values(), default=0)


def _read_body(body: IO[bytes], separator: str, width: int, name: str, notes: Notes) -> list[pd.Series]:
    ragged: list[str] = []

    def skip(row: Any) -> str:
        if row.text.strip(f"{separator} \t`\x1a\x00"):
            ragged.append(row.text)
        return "skip"

    fields = [str(position) for position in range(width)]
    table = pyarrow.csv.read_csv(
        body,
        pyarrow.csv.ReadOptions(column_names=fields, block_size=BLOCK_BYTES, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, invalid_row_handler=skip),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(fields, pa.string())),
    )
    if swallowed := next((text for text in ragged if text.count("\n") > 1), None):
        raise MeasurementError(f"{name} has a quote that is never closed, in the row {swallowed[:60]!r}.")
    if ragged:
        notes.count(
            "Rows with too few or too many fields were left out: {n}, such as {items}.",
            len(ragged),
            f"{ragged[0][:60]!r} in {name}",
        )
    return [pd.Series(pd.arrays.ArrowExtensionArray(column)) for column in table.columns]
