"""Reads each source in its own way and joins the results into one standard table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader import limits
from pp_lineid.files.reader.containers.archives import unpacked
from pp_lineid.files.reader.containers.cells import Cells, NoReadingsError, frame_cells
from pp_lineid.files.reader.containers.sources import Opener, flatten, reading_files
from pp_lineid.files.reader.conversion.channels import Channel, to_channels, with_phases_as_powers_have
from pp_lineid.files.reader.conversion.standard import (
    LABELS,
    from_channels,
    is_standard,
    read_standard,
    require_one_clock,
)
from pp_lineid.files.reader.conversion.units import spoken
from pp_lineid.files.reader.formats.output_writer import is_writer_path, read_writer
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.meters import Directory
from pp_lineid.files.reader.meaning.shapes import Recording, read_recordings
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.meaning.vocabulary import Glossary
from pp_lineid.files.reader.notes import Notes

if TYPE_CHECKING:
    from pandapower import pandapowerNet

COLUMN_ORDER = ("time", *LABELS, "value", "std_dev")


class Reader:
    def __init__(self, net: "pandapowerNet", layout: Layout) -> None:
        self.net, self.layout, self.notes = net, layout, Notes()
        self.directory, self.glossary = Directory(net, layout), Glossary(layout.columns)
        self.opener = Opener(layout.encoding, self.directory.texts(), self.glossary, self.notes)
        self.finished: list[tuple[str, pd.DataFrame]] = []
        self.recordings: list[Recording] = []
        self.hints: set[str | None] = set()
        self.n_readings = 0

    def read(self, source: Any) -> pd.DataFrame:
        for number, (title, part) in enumerate(flatten(source), start=1):
            if isinstance(part, pd.DataFrame):
                name = (
                    f"the frame '{title}'" if title else "the frame" if part is source else f"frame {number}"
                )
                limits.require_table_fits(len(part), len(part.columns), name)
                for note in part.attrs.get("notes", []):
                    self.notes.add(note.replace("{", "{{").replace("}", "}}"))
                self._add(frame_cells(part, name, title))
            elif isinstance(part, Mapping) or is_writer_path(part):
                if channels := read_writer(part, self.opener, self.layout):
                    self.finished.append(("the OutputWriter", from_channels(channels)))
            elif part.is_dir():
                self._add_folder(part)
            elif part.suffix.lower() == ".zip":
                with unpacked(part) as files:
                    self._add_each([partial(self._add_file, path, title) for path in files])
            else:
                self._add_file(part, title)
        if self.recordings:
            self._finish_recordings()
        table = self._joined()
        table.attrs = {"notes": self.notes.sentences()}
        return table

    def _add_folder(self, folder: Path) -> None:
        files = reading_files(folder)
        if not files:
            raise MeasurementError(f"The folder {folder} holds no CSV, xlsx or Parquet file.")
        self._add_each([partial(self._add_file, path, "") for path in files])

    def _add_file(self, path: Path, title: str) -> None:
        tables = [replace(cells, title=title or cells.title) for cells in self.opener.tables(path)]
        self._add_each([partial(self._add, cells) for cells in tables])

    def _add_each(self, steps: Sequence[Callable[[], None]]) -> None:
        """A folder or workbook may hold other things too, as long as something in it holds readings."""
        refusals = []
        for step in steps:
            try:
                step()
            except NoReadingsError as error:
                refusals.append(error)
        if len(refusals) == len(steps):
            raise refusals[0]
        if refusals:
            self.notes.add("Left out: {items}", *refusals)

    def _add(self, cells: Cells) -> None:
        table = Table(cells, self.layout, self.glossary, self.notes)
        if is_standard(table):
            self.finished.append((cells.name, read_standard(table, self.net)))
            self.n_readings += len(cells)
        else:
            recordings, hint = read_recordings(table, self.directory)
            self.recordings += recordings
            self.hints.add(hint)
            self.n_readings += sum(len(recording.values) for recording in recordings)
        limits.require_at_most(
            self.n_readings, limits.MOST_READINGS, "readings", f"The input up to {cells.name}"
        )

    def _finish_recordings(self) -> None:
        require_one_clock([(recording.where, recording.values.index) for recording in self.recordings])
        labels = dict.fromkeys(recording.label for recording in self.recordings)
        hints = self.hints - {None}
        places = self.directory.match(labels, hints.pop() if len(hints) == 1 else None, self.notes)
        channels = to_channels(self.recordings, places, self.net, self.layout, self.notes)
        name = self.recordings[0].where
        self.recordings.clear()  # a year's readings are not to be held three times over
        if not any("phase" in table for _, table in self.finished):
            channels = with_phases_as_powers_have(channels, self.notes)
        if channels := {channel: values for channel, values in channels.items() if len(values)}:
            self._note_unshared_times(channels)
            self.finished.append((name, from_channels(channels)))

    def _note_unshared_times(self, channels: dict[Channel, pd.Series]) -> None:
        times = {}
        for quantity in ("v", "p"):
            own = [values.index for key, values in channels.items() if key.measurement_type == quantity]
            times[quantity] = max(own, key=len, default=pd.Index([]))
            if not isinstance(times[quantity], pd.DatetimeIndex) or len(times[quantity]) < 2:
                return
        steps = {quantity: own.diff().median() for quantity, own in times.items()}
        if len(times["v"].intersection(times["p"])) < 0.5 * max(map(len, times.values())):
            self.notes.add(
                f"Voltages (every {spoken(steps['v'])} from {times['v'][0]}) and powers (every "
                f"{spoken(steps['p'])} from {times['p'][0]}) share few of their times. resample= averages "
                "them onto one grid."
            )

    def _joined(self) -> pd.DataFrame:
        tables = [(name, table) for name, table in self.finished if len(table)]
        if not tables:
            raise MeasurementError(" ".join(["No reading is left to use.", *self.notes.sentences()]))
        if len(tables) == 1:
            return tables[0][1]
        require_one_clock([(name, table["time"]) for name, table in tables])
        joined = pd.concat([table for _, table in tables], ignore_index=True)
        for name in joined.columns.intersection(["side", "phase"]):
            joined[name] = joined[name].where(joined[name].notna(), None)
        return joined[[name for name in COLUMN_ORDER if name in joined]]
