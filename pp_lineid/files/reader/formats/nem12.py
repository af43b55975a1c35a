"""NEM12, Australia's interval data: a 200 record for each stream, and a 300 record for each of its days."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.containers.text import lenient_text
from pp_lineid.files.reader.formats.collector import HOUR_S, Collector, Track, seconds_of
from pp_lineid.files.reader.meaning.recording import VOID
from pp_lineid.files.reader.words.meanings import Meaning
from pp_lineid.files.reader.words.vocabulary import UNITS

NAME = "NEM12"
DAY_S, MARKET_OFFSET_S = 24 * HOUR_S, 10 * HOUR_S
# The letters are the market's view: E is exported to the customer.
FLOWS = {"E": ("p", "drawn"), "B": ("p", "fed"), "Q": ("q", "drawn"), "K": ("q", "fed")}
UNUSED = {**dict.fromkeys("CFLR", "check meters"), "T": "apparent power"}
QUALITY = re.compile(r"[AEFNSV]\d{0,2}")


def read(path: Path, found: Collector) -> None:
    track, has_stream, is_open, streams = None, False, False, dict[str, tuple[str, set[str]]]()
    for record, events in _records(path):
        kind = record[0]
        if kind == "100":
            if "".join(record[1:2]).upper() != NAME:
                raise MeasurementError(
                    f"{found.name} is not NEM12, and so holds no intervals. Ask for interval data."
                )
            is_open = True
        elif kind == "200":
            track, has_stream = _track(record, found), True
            streams.setdefault(record[1], (record[2].upper(), set()))[1].add(record[4].upper())
        elif kind == "300" and track:
            _add_day(record, events, track, found)
        elif kind == "900":
            track, has_stream, is_open = None, False, False
        elif not has_stream or kind not in ("300", "500"):
            found.leave_out(
                "Lines that are no record of a stream", f"{','.join(record)[:30]!r} in {found.name}"
            )
            if (
                kind != "300" and len(record) > 8 and any(record[1:])
            ):  # it may have been the next stream's head
                track, has_stream = None, False
    if is_open:
        found.notes.add("The last record, 900, is missing, so the file may be cut off: {items}.", found.name)
    for nmi, (configured, present) in streams.items():
        if absent := set(re.findall(r"[EB]\w", configured)) - present:
            found.notes.add(
                "Streams that a meter has are not in its file, so its power is incomplete unless another "
                "file holds them: {items}.",
                f"{' and '.join(sorted(absent))} of {nmi!r}",
            )


def _records(path: Path) -> Iterator[tuple[list[str], list[list[str]]]]:
    """Each with the 400 records that follow it. A spreadsheet may have changed the separator."""
    with lenient_text(path).open() as file:
        mark = re.search(r'(?m)^"?[23]00"? *([,;\t])', file.read(2**13).replace("\r", "\n"))
        file.seek(0)
        last, events = None, list[list[str]]()
        for row in csv.reader(file, delimiter=mark[1] if mark else ",", skipinitialspace=True):
            record = [cell.strip() for cell in row]
            if record[:1] == ["400"]:
                events.append(record)
            elif any(record):
                if last:
                    yield last, events
                last, events = record, []
        if last:
            yield last, events


def _track(record: list[str], found: Collector) -> Track | None:
    minutes = record[8] if len(record) > 8 else ""
    if not (minutes.isdecimal() and 0 < int(minutes) <= 60 and 60 % int(minutes) == 0 and record[1]):
        raise MeasurementError(
            f"{found.name} has the record {','.join(record)[:60]!r}, which lacks its NMI or an interval of "
            "5, 15 or 30 minutes. Export the file again."
        )
    suffix, unit, window_s = record[4].upper(), record[7].lower(), 60.0 * int(minutes)
    letter, quantity = suffix[:1], UNITS[unit].quantity if unit in UNITS else None
    if letter in FLOWS and quantity not in ("p", FLOWS[letter][0]):
        raise MeasurementError(
            f"In {found.name}, the stream {suffix} of {record[1]} has the unit {record[7]!r}, which does not "
            "suit its letter. Export the file again."
        )
    if letter in FLOWS:
        meaning = Meaning(
            FLOWS[letter][0], unit, FLOWS[letter][1], counting="interval", part=suffix, window_s=window_s
        )
    elif letter == "V" and quantity in ("v", "i"):
        meaning = Meaning(quantity, unit, part=suffix, window_s=window_s)
    elif suffix == "G1":
        meaning = Meaning("pf", window_s=window_s)
    else:
        found.set_aside(suffix, UNUSED.get(letter, "streams of an unknown kind"))
        return None
    # The market keeps UTC+10 all year. Without a zone its stamps stay as they are, like any local ones.
    return Track((record[1], record[6]), suffix, meaning, is_utc=found.layout.timezone is not None)


def _add_day(record: list[str], events: list[list[str]], track: Track, found: Collector) -> None:
    step_s = int(track.meaning.window_s or 0)
    n_values = DAY_S // step_s
    midnight = seconds_of(record[1]) if len(record) > 1 and len(record[1]) == 8 else None
    quality = record[2 + n_values].upper() if len(record) > 2 + n_values else ""
    if midnight is None or not QUALITY.fullmatch(quality):
        found.leave_out(
            "Days whose record lacks a date, a quality or the right number of values",
            f"{','.join(record[:2])[:20]!r} of {track.names[0]} in {found.name}",
        )
        return
    is_actual = [quality == "A"] * n_values
    for _, first, last, own in ([*event, "", "", ""][:4] for event in events):
        if not (first.isdecimal() and last.isdecimal() and 1 <= int(first) <= int(last) <= n_values):
            is_actual = [False] * n_values
            break
        is_actual[int(first) - 1 : int(last)] = [own.upper() == "A"] * (int(last) - int(first) + 1)
    found.leave_out("Estimated, substituted and null values", n=is_actual.count(False))
    start = midnight - MARKET_OFFSET_S * track.is_utc
    values = [
        found.number(text) if actual else VOID for text, actual in zip(record[2:], is_actual, strict=False)
    ]
    found.add(track, list(range(start, start + DAY_S, step_s)), values)
