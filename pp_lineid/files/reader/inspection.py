"""`pp-lineid inspect`: what the reader takes each column for, and what it finds of each meter."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.conversion.finishing import finished_table
from pp_lineid.files.reader.conversion.units import spoken
from pp_lineid.files.reader.joining import Reader
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.meters import Place
from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.questions import layout_text
from pp_lineid.files.reader.words.meanings import NAMES

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Times = dict[tuple[str, str], list[pd.Index]]  # by meter and quantity


class Inspection(NamedTuple):
    text: str
    layout: str  # a layout file, with any open questions in it
    is_readable: bool


def inspect_files(source: Any, net: "pandapowerNet | None", layout: Layout) -> Inspection:
    """Without a net, each meter is read as if it had a bus of its own."""
    import pandapower as pp

    reader, times, fault = Reader(pp.create_empty_network() if net is None else net, layout), Times(), None
    try:
        reader.gather(source)
        times = _times(reader)
        if net is None:
            _finish_without_net(reader)
        else:
            reader.finish()
    except MeasurementError as error:
        fault = str(error)
    notes, lines = reader.notes, []
    if not fault and not notes.questions and not any(len(table) for _, table in reader.finished):
        fault = "No reading is left to use."
    for table, verdicts in notes.verdicts.items():
        lines += [table, *_columns([(repr(part), verdict) for part, verdict in verdicts.items()]), ""]
    if times:
        head = ("meter", "place", "quantity", "from", "until", "step", "times", "gaps")
        alike = defaultdict(list)
        for (meter, quantity), own in times.items():
            alike[meter, _span(own)].append(quantity)
        rows = [
            (meter, str(reader.places.get(meter, "-")), ", ".join(quantities), *span)
            for (meter, span), quantities in alike.items()
        ]
        lines += ["Meters", *_columns([head, *rows]), ""]
    remarks = [note for note in notes.sentences() if not note.startswith("Set aside as")]
    questions = [f"{number}. {text}" for number, (text, _) in enumerate(notes.questions.values(), start=1)]
    for title, entries in (
        ("Notes", remarks),
        ("Open questions", questions),
        ("Refused", [fault] if fault else []),
    ):
        lines += [title, *(f"  {entry}" for entry in entries), ""] if entries else []
    text = "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)
    return Inspection(text.strip(), layout_text(notes, layout), not fault and not questions)


def _times(reader: Reader) -> Times:
    times: Times = defaultdict(list)
    for recording in reader.recordings:
        if len(measured := recording.measured):
            times[recording.label, NAMES[recording.meaning.quantity]].append(measured.index)
    for _, table in reader.finished:
        for (name, element, kind), own in table.groupby(["element_type", "element", "measurement_type"])[
            "time"
        ]:
            times[f"{name} {element}", NAMES.get(kind, kind)].append(pd.Index(own))
    return times


def _finish_without_net(reader: Reader) -> None:
    import pandapower as pp

    ratings_kv = dict.fromkeys((recording.label for recording in reader.recordings), 0.4)
    ratings_kv |= {each.label: rating for each in reader.recordings if (rating := _rating_kv(each))}
    if not ratings_kv:
        return
    buses = pp.create_buses(reader.net, len(ratings_kv), list(ratings_kv.values()))
    places = {label: Place("bus", bus, bus) for label, bus in zip(ratings_kv, buses, strict=True)}
    table = finished_table(
        reader.recordings, places, reader.net, reader.layout, reader.notes, has_phases=False
    )
    reader.finished += [] if table is None else [("", table)]
    reader.notes.add(
        "Without --net, meters are not placed, and each bus's rating is guessed from its voltage."
    )


def _rating_kv(recording: Recording) -> float | None:
    """One that suits the voltage, be that line to line or line to neutral."""
    values = recording.measured.to_numpy() * (1e3 if recording.meaning.unit == "kv" else 1)
    if recording.meaning.quantity != "v" or not (values > 50).any():
        return None
    volts = float(np.median(values[values > 50]))
    return 0.4 if 190 < volts < 480 else float(f"{volts * (np.sqrt(3) if volts < 190 else 1) / 1e3:.2g}")


def _span(indexes: list[pd.Index]) -> tuple[str, ...]:
    """The first and last time, the usual step, the number of times, and the gaps."""
    alike = [index for index in indexes if index.dtype == indexes[0].dtype]
    times = alike[0].append(alike[1:]).unique().sort_values()
    spacings = pd.Series(times).diff().dropna()
    first, last = (
        f"{time:%Y-%m-%d %H:%M %Z}".strip() if isinstance(time, pd.Timestamp) else f"{time:g}"
        for time in times[[0, -1]]
    )
    if not len(spacings):
        return first, last, "-", "1", "none"
    step = spacings.quantile(0.5, interpolation="lower")
    say = spoken if isinstance(step, pd.Timedelta) else "{:g}".format
    gaps = spacings[spacings > 1.5 * step]
    longest = (
        f"{len(gaps):,}, the longest {say(gaps.max() - step)} after {times[gaps.idxmax() - 1]}"
        if len(gaps)
        else "none"
    )
    return first, last, say(step), f"{len(times):,}", longest


def _columns(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [min(48, max(map(len, cells))) for cells in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
