"""Reads a file in the interchange format that its content shows."""

from importlib import import_module
from pathlib import Path

from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.cells import NoReadingsError, readable
from pp_lineid.files.reader.formats.collector import Collector
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.meters import Directory
from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.notes import Notes

# Each reading has one of these in the file, and a line has about so many that belong to no reading.
MARKS = {"nem12": (b",", 6), "mscons": (b"QTY", 0), "p1": (b"*", 0), "prime": (b'="', 2)}


def count_readings(path: Path, kind: str) -> int:
    """Roughly, and refusing a file that is too large before any of it is parsed."""
    limits.require_at_most(path.stat().st_size, limits.MOST_MESSAGE_BYTES, "bytes", path.name)
    mark, n_others = MARKS[kind]
    with path.open("rb") as file:
        blocks = iter(lambda: file.read(limits.MOST_LINE_BYTES), b"")
        n_readings = sum(block.count(mark) - n_others * block.count(b"\n") for block in blocks)
    limits.require_at_most(n_readings, limits.MOST_READINGS, "readings", path.name)
    return max(n_readings, 0)


def read_format(
    path: Path, kind: str, title: str, directory: Directory, layout: Layout, notes: Notes
) -> list[Recording]:
    module, found = (
        import_module(f"{__package__}.{kind}"),
        Collector(path.name, title or path.stem, layout, notes),
    )
    notes.add(f"Read as {module.NAME}: {{items}}.", path.name)
    with readable(path):
        count_readings(path, kind)
        module.read(path, found)
    if recordings := found.recordings(directory):
        return recordings
    reasons = [note for note in notes.sentences() if "left out" in note or "aside" in note]
    raise NoReadingsError(
        " ".join([f"{path.name} is {module.NAME}, but holds no reading that can be used.", *reasons])
    )
