"""Reads each source in its own way and joins the results into one standard table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.archives import Unpacker, unpacking
from pp_lineid.files.reader.containers.cells import Cells, NoReadingsError, frame_cells, readable
from pp_lineid.files.reader.containers.opener import Opener
from pp_lineid.files.reader.containers.signatures import format_of, head_of
from pp_lineid.files.reader.containers.sources import flatten, reading_files
from pp_lineid.files.reader.conversion.assembly import from_channels, joined
from pp_lineid.files.reader.conversion.finishing import finished_table
from pp_lineid.files.reader.conversion.standard import is_standard, read_standard
from pp_lineid.files.reader.formats import interchange
from pp_lineid.files.reader.formats.output_writer import is_writer_path, read_writer
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.meters import Directory, Place
from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.meaning.reshaping import side_by_side, with_row_per_time
from pp_lineid.files.reader.meaning.shapes import read_recordings
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.questions import refusal
from pp_lineid.files.reader.words.glossary import Glossary

if TYPE_CHECKING:
    from pandapower import pandapowerNet


class Reader:
    def __init__(self, net: "pandapowerNet", layout: Layout) -> None:
        self.net, self.layout, self.notes = net, layout, Notes()
        self.directory = Directory(net, layout, self.notes)
        self.opener = Opener(layout.encoding, self.directory.texts(), Glossary(layout.columns), self.notes)
        self.finished: list[tuple[str, pd.DataFrame]] = []
        self.recordings: list[Recording] = []
        self.hints: set[str | None] = set()
        self.places: dict[str, Place] = {}
        self.n_readings = 0

    def read(self, source: Any) -> pd.DataFrame:
        try:
            self.gather(source)
            self.finish()
        except MeasurementError as error:
            if not self.notes.questions:
                raise
            raise refusal(self.notes, self.layout, str(error)) from None
        if self.notes.questions:
            raise refusal(self.notes, self.layout)
        tables = [(name, table) for name, table in self.finished if len(table)]
        if not tables:
            raise MeasurementError(" ".join(["No reading is left to use.", *self.notes.sentences()]))
        table = joined(tables)
        table.attrs = {"notes": self.notes.sentences()}
        return table

    def gather(self, source: Any) -> None:
        """Fill `recordings`, and `finished` with what is in the standard form already."""
        with unpacking(self.notes) as unpacker:
            parts = [(title, part, self._files(part, unpacker)) for title, part in flatten(source)]
            self._require_fit([path for _, _, files in parts for path in files])
            for number, (title, part, files) in enumerate(parts, start=1):
                if files:
                    self._add_each([partial(self._add_file, path, title) for path in files])
                elif isinstance(part, pd.DataFrame):
                    name = (
                        f"the frame '{title}'"
                        if title
                        else "the frame"
                        if part is source
                        else f"frame {number}"
                    )
                    self._add_frame(part, name, title)
                elif channels := read_writer(part, self.net, self.opener, self.layout):
                    self.finished.append(("the OutputWriter", from_channels(channels)))

    def finish(self) -> None:
        """Turn `recordings` into one more finished table."""
        if not self.recordings:
            return
        name, hints = self.recordings[0].where, self.hints - {None}
        labels = dict.fromkeys(recording.label for recording in self.recordings)
        self.places = self.directory.match(labels, hints.pop() if len(hints) == 1 else None)
        has_phases = any("phase" in table for _, table in self.finished)
        table = finished_table(
            self.recordings, self.places, self.net, self.layout, self.notes, has_phases=has_phases
        )
        if table is not None:
            self.finished.append((name, table))

    def _files(self, part: Any, unpacker: Unpacker) -> list[Path]:
        if isinstance(part, pd.DataFrame | Mapping) or is_writer_path(part):
            return []
        packed = reading_files(part, self.notes) if part.is_dir() else [part]
        return [file for path in packed for file in unpacker.files(path)]

    def _require_fit(self, files: list[Path]) -> None:
        """Several large files are counted before the first is loaded."""
        if len(files) < 2 or sum(path.stat().st_size for path in files) < limits.MOST_READINGS // 10:
            return
        n_readings = 0
        for path in files:
            try:
                kind = format_of(head_of(path))
                n_readings += (
                    interchange.count_readings(path, kind) if kind else self.opener.count_readings(path)
                )
            except NoReadingsError:
                continue
            limits.require_at_most(
                n_readings, limits.MOST_READINGS, "readings", f"The input up to {path.name}"
            )

    def _add_frame(self, frame: pd.DataFrame, name: str, title: str) -> None:
        limits.require_table_fits(len(frame), len(frame.columns), name)
        self.opener.require_fits(
            len(frame), list(frame.columns), [kind.kind in "fiu" for kind in frame.dtypes], name
        )
        for note in frame.attrs.get("notes", []):
            self.notes.add(note.replace("{", "{{").replace("}", "}}"))
        self._add(frame_cells(frame, name, title))

    def _add_file(self, path: Path, title: str) -> None:
        with readable(path):
            kind = format_of(head_of(path))
        if kind:
            self._add_recordings(
                interchange.read_format(path, kind, title, self.directory, self.layout, self.notes), path.name
            )
        else:
            tables = [replace(cells, title=title or cells.title) for cells in self.opener.tables(path)]
            self._add_each([partial(self._add, cells) for cells in tables])

    def _add_each(self, steps: Sequence[Callable[[], None]]) -> None:
        """A folder or workbook may hold other things too, as long as something in it holds readings."""
        refusals = []
        for step in steps:
            questions = dict(self.notes.questions)
            try:
                step()
            except NoReadingsError as error:
                refusals.append(error)
                if len(refusals) < len(steps):
                    self.notes.questions = questions  # what is left out needs no answers
        if len(refusals) == len(steps):
            raise refusals[0]
        if refusals:
            self.notes.add("Left out: {items}", *refusals)

    def _add(self, cells: Cells) -> None:
        table = Table(with_row_per_time(cells), self.layout, self.notes)
        if is_standard(table):
            self.finished.append((cells.name, read_standard(table, self.net)))
            self._count(len(self.finished[-1][1]), cells.name)
        elif groups := side_by_side(table):
            self._add_each([partial(self._add, group) for group in groups])
        else:
            recordings, hint = read_recordings(table, self.directory)
            table.cells.release()
            self.hints.add(hint)
            self._add_recordings(recordings, cells.name)

    def _add_recordings(self, recordings: list[Recording], name: str) -> None:
        self.recordings += recordings
        self._count(sum(len(recording.values) for recording in recordings), name)

    def _count(self, n_readings: int, name: str) -> None:
        self.n_readings += n_readings
        limits.require_at_most(self.n_readings, limits.MOST_READINGS, "readings", f"The input up to {name}")
