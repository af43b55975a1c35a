"""Logs of DSMR P1 telegrams, from the customer's port of meters in the Netherlands and around."""

import re
from collections.abc import Iterator
from functools import lru_cache, reduce
from pathlib import Path

from pp_lineid.files.reader.containers.text import lenient_text
from pp_lineid.files.reader.conversion.choices import LONE
from pp_lineid.files.reader.formats.collector import HOUR_S, Collector, Track, seconds_of
from pp_lineid.files.reader.words.meanings import Meaning, meaning_of, reason_against
from pp_lineid.files.reader.words.spelling import words_of

NAME = "DSMR P1"
# A logger may put its own stamp in front of each line.
LINE = re.compile(
    r"(?:^|(?<=\s))(/[A-Za-z]{3}.*|\d-\d+:\d+\.\d+\.\d+\(.*|![0-9A-Fa-f]{0,4}$|^\(.*)", re.ASCII
)
READING = re.compile(r"\(([^()*]*)\*(\w+)\)")
STAMP = re.compile(r"\((\d{12})([WS])\)", re.ASCII)
CLOCK, IDENTITIES = "0-0:1.0.0", ("0-0:96.1.1", "0-0:96.1.0", "0-0:42.0.0")
CRC_TABLE = [reduce(lambda crc, _: crc >> 1 ^ 0xA001 * (crc & 1), range(8), byte) for byte in range(256)]
MOST_LINES = 500


def read(path: Path, found: Collector) -> None:
    winter_s = found.winter_offset_s()
    for lines in _telegrams(path, found):
        entries = {code: f"({rest}" for code, _, rest in (line.partition("(") for line in lines)}
        stamp = STAMP.fullmatch(entries.get(CLOCK, ""))
        if not stamp or (seconds := seconds_of(f"20{stamp[1]}")) is None:
            found.leave_out("Telegrams without a time")
            continue
        time_s = seconds - winter_s - HOUR_S * (stamp[2] == "S")
        names = _names(next((entries[code] for code in IDENTITIES if code in entries), ""))
        for code, entry in entries.items():
            reading = READING.fullmatch(entry)
            meaning = _meaning(code, reading[2]) if reading else None
            if isinstance(meaning, str):
                found.set_aside(code, meaning)
            elif reading and meaning:
                found.add(Track(names, code, meaning, None), [time_s], [found.number(reading[1])])
    _keep_best(found)


def _telegrams(path: Path, found: Collector) -> Iterator[list[str]]:
    """The lines of each telegram that is whole and, if it has a checksum, sound."""
    lines: list[str] = []
    with lenient_text(path).open() as file:
        for raw in file:
            line = match[1] if (match := LINE.search(raw.strip(" \t\r\n\x00"))) else raw.strip()
            if line.startswith("/") or len(lines) > MOST_LINES:
                found.leave_out("Telegrams that are cut off", n=bool(lines))
                lines = []
            if line.startswith("!"):
                if not lines or not lines[0].startswith("/") or not match:
                    found.leave_out("Telegrams that are cut off")
                elif line[1:] and int(line[1:], 16) != _checksum(lines):
                    found.leave_out("Telegrams with a wrong checksum")
                else:
                    yield lines
                lines = []
            elif match:
                lines.append(line)
    found.leave_out("Telegrams that are cut off", n=bool(lines))


def _checksum(lines: list[str]) -> int:
    """CRC-16 of the telegram as the meter sent it, whatever the log did to its line ends."""
    crc = 0
    for byte in "\r\n".join([lines[0], "", *lines[1:], "!"]).encode():
        crc = crc >> 8 ^ CRC_TABLE[(crc ^ byte) & 0xFF]
    return crc


@lru_cache(maxsize=256)
def _names(entry: str) -> tuple[str, ...]:
    """The serial number is written in hex."""
    text = entry.strip("()")
    serial = (
        bytes.fromhex(text).decode("latin-1").strip() if re.fullmatch(r"([2-7][0-9A-Fa-f])+", text) else text
    )
    return serial, text


@lru_cache(maxsize=256)
def _meaning(code: str, unit: str) -> Meaning | str:
    """Or the reason for which the code is set aside."""
    words = words_of(f"{code} {'amp' if unit == 'A' else unit}")
    meaning = meaning_of(words)
    if not meaning or not meaning.unit or meaning.unknown:
        return reason_against(words) or "other quantities"
    if meaning.window_s == 0 and not meaning.is_energy:
        return meaning
    return (
        meaning._replace(counting="cumulative") if meaning.counting and meaning.is_energy else "running means"
    )


def _keep_best(found: Collector) -> None:
    """Counters are too coarse beside sampled power. A single-phase meter's L1 may be any phase."""
    tracks = dict(found.tracks)
    found.tracks.clear()
    for track, readings in tracks.items():
        own = [other.meaning for other in tracks if other.names == track.names]
        meaning, alike = track.meaning, [other for other in own if other.quantity == track.meaning.quantity]
        is_single = {other.phase for other in own} - {None} == {"a"}
        if meaning.is_energy and not all(other.is_energy for other in alike):
            found.set_aside(track.header, "counters beside a sampled power")
        elif is_single and meaning.phase and any(not other.phase and not other.is_energy for other in alike):
            found.set_aside(track.header, "the one phase of a total")
        else:
            found.tracks[track._replace(meaning=meaning._replace(phase=LONE) if is_single else meaning)] = (
                readings
            )
