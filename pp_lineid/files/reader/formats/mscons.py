"""MSCONS, the EDIFACT message for load profiles: a LOC for each meter, a PIA for each register, then QTYs."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from pydifact.control import Characters
from pydifact.exceptions import EDISyntaxError
from pydifact.parser import Parser
from pydifact.tokenizer import Tokenizer

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.containers.text import lenient_text
from pp_lineid.files.reader.formats.collector import HOUR_S, Collector, Track, seconds_of
from pp_lineid.files.reader.meaning.recording import VOID
from pp_lineid.files.reader.words.meanings import Meaning, meaning_of, reason_against
from pp_lineid.files.reader.words.spelling import words_of

NAME = "MSCONS"
TRUE_VALUE, SUBSTITUTED = "220", "Z32"
START, END, LENGTH = "163", "164", "672"
UNITS = {
    "": "kWh",
    "KWH": "kWh",
    "MWH": "MWh",
    "KWT": "kW",
    "MAW": "MW",
    "K3": "kvarh",
    "KVR": "kvar",
    "VLT": "V",
    "AMP": "amp",
}
TIME = re.compile(r"(\d{12}|\d{14})(?:([-+])(\d\d):?(\d\d)?)?", re.ASCII)
Segment = list[list[str]]  # elements, each with its components


@dataclass
class _Value:
    quantity: list[str]  # qualifier, number and unit
    times: dict[str, str] = field(default_factory=dict)
    is_substituted: bool = False


def read(path: Path, found: Collector) -> None:
    meter, register, value, n_segments = "", "", None, None
    period, n_values = dict[str, str](), 0
    for segment in _segments(path, found.name):
        tag, first, second = segment[0][0].strip().upper(), segment[1], segment[2]
        n_segments = 1 if tag == "UNH" else n_segments and n_segments + 1
        if value and tag not in ("DTM", "STS"):
            _add(value, meter, register, period, n_values, found)
            value, n_values = None, n_values + 1
        if tag == "QTY":
            value = _Value(first)
        elif tag == "DTM":
            (value.times if value else period)[first[0]] = first[1]
        elif tag == "STS" and value:
            value.is_substituted |= first[0] == SUBSTITUTED
        elif tag == "LOC" and first[0] == "172":
            meter, register, period = second[0] or second[3], "", {}
        elif tag == "LIN" or (tag == "PIA" and first[0] == "5"):
            # Some senders leave the colon of an OBIS code without its release character.
            is_cut = re.fullmatch(r"\d-\d+", second[0])
            register, n_values = "" if tag == "LIN" else ":".join(second[: 2 if is_cut else 1]), 0
        elif tag in ("UNH", "NAD"):
            meter = register = ""
        elif tag == "UNT":
            if first[0].lstrip("0") != str(n_segments):
                found.notes.add(
                    "A message has not as many segments as it says, so some may be lost: {items}.", found.name
                )
            n_segments = None
    if n_segments:
        raise MeasurementError(f"{found.name} ends within a message, so it is cut off. Fetch it again.")


def _segments(path: Path, name: str) -> Iterator[Segment]:
    """Filled up with blanks, so that each has three elements of four components."""
    with lenient_text(path).open() as file:
        message = re.sub(r"[\r\n]+", "", file.read()).strip(" \t\x1a")
    characters = Characters.from_str(message[:9]) if message.startswith("UNA") else Characters()
    tokens = Tokenizer().get_tokens(
        message[9:].lstrip() if message.startswith("UNA") else message, characters
    )
    try:
        for raw in Parser().convert_tokens_to_raw_segments(tokens):
            elements = (
                [element] if isinstance(element, str) else element or [] for element in (*raw, "", "")
            )
            yield [[*element, "", "", "", ""] for element in elements]
    except EDISyntaxError as error:
        raise MeasurementError(f"{name} is cut off or no valid EDIFACT ({error}). Fetch it again.") from error


def _add(
    value: _Value, meter: str, register: str, period: dict[str, str], number: int, found: Collector
) -> None:
    """Values without times of their own follow each other from the period's start."""
    qualifier, text, unit = value.quantity[:3]
    meaning = _meaning(register, unit.upper())
    if not meter or not register:
        found.leave_out("Values without a metering point or a register")
    elif isinstance(meaning, str):
        found.set_aside(register, meaning)
    elif not (interval := _interval(value.times, period, number)):
        found.leave_out("Values without a start and an end", f"those of {register} in {found.name}")
    else:
        start, length_s, is_utc = interval
        is_true = qualifier == TRUE_VALUE and not value.is_substituted
        found.leave_out("Substituted, provisional and unusable values", n=not is_true)
        track = Track((meter,), register, meaning._replace(window_s=float(length_s)), is_utc=is_utc)
        found.add(track, [start], [found.number(text) if is_true else VOID])


@lru_cache(maxsize=256)
def _meaning(register: str, unit: str) -> Meaning | str:
    """Or the reason for which the register is set aside."""
    words = words_of(register)
    bare, meaning = meaning_of(words), meaning_of((*words, *words_of(UNITS.get(unit, ""))))
    if bare and (unit not in UNITS or not meaning):
        raise MeasurementError(
            f"The MSCONS register {register} has the unit {unit!r}, which does not suit it."
        )
    if not bare or not meaning:
        return reason_against(words) or "registers of an unknown kind"
    return meaning._replace(counting=meaning.counting or "interval")


def _interval(times: dict[str, str], period: dict[str, str], number: int) -> tuple[int, int, bool] | None:
    """Its start, its length in seconds, and whether the start is in UTC."""
    minutes = period.get(LENGTH, "")
    if (
        not times
        and minutes.isdecimal()
        and 0 < int(minutes) <= 1440
        and (first := _time(period.get(START, "")))
    ):
        return first[0] + 60 * int(minutes) * number, 60 * int(minutes), first[1]
    start, end = _time(times.get(START, "")), _time(times.get(END, ""))
    if not start or not end or start[1] != end[1]:
        return None
    length_s = end[0] - start[0]
    if not start[1] and (length_s <= 0 or HOUR_S < length_s < 2 * HOUR_S):  # a local clock has changed
        length_s = length_s % HOUR_S or HOUR_S
    return (start[0], length_s, start[1]) if length_s > 0 else None


def _time(text: str) -> tuple[int, bool] | None:
    parts = TIME.fullmatch(text)
    if not parts or (seconds := seconds_of(parts[1])) is None:
        return None
    offset_s = int(parts[3] or 0) * HOUR_S + int(parts[4] or 0) * 60
    return seconds - (offset_s if parts[2] == "+" else -offset_s), bool(parts[2])
