"""The XML reports of PRIME's data concentrators: S02 (energy), S14 (mean voltages), S01 and S21 (samples)."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, iterparse

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.containers.text import lenient_text
from pp_lineid.files.reader.formats.collector import HOUR_S, Collector, Track, seconds_of
from pp_lineid.files.reader.meaning.recording import VOID
from pp_lineid.files.reader.words.meanings import Meaning, meaning_of
from pp_lineid.files.reader.words.spelling import words_of

NAME = "PRIME"
MOST_DEPTH = 16
SAMPLED = {
    r"L([123])v": r"voltage L\1 V",
    r"L([123])i": r"current L\1 amp",
    r"P(imp|exp)": r"\1 W",
    r"Q(imp|exp)": r"\1 var",
    r"P(imp|exp)([123])": r"\1 L\2 W",
    r"Q(imp|exp)([123])": r"\1 L\2 var",
}
ATTRIBUTES = {
    "S01": SAMPLED,
    "S21": SAMPLED,
    "S02": {"AI": "import interval Wh", "AE": "export interval Wh", r"R([1-4])": r"quadrant\1 interval varh"},
    "S14": {r"V([123])": r"voltage L\1 V", r"I([123])": r"current L\1 amp"},
}
PROFILES = ("S02", "S14")  # stamped at the end of their period, which is an hour unless the stamps show less
STAMP = re.compile(r"(\d{14})\d{0,3}([WS])", re.ASCII)
INVALID = 0x80  # in the quality byte Bc


def read(path: Path, found: Collector) -> None:
    winter_s = found.winter_offset_s()
    for meter, kind, attributes in _elements(path, found.name):
        if "ErrCat" in attributes or "ErrCode" in attributes:
            found.leave_out(
                "Meters or records that report an error", f"{meter.get('Id', '')!r} in {found.name}"
            )
        elif kind in ATTRIBUTES:
            _add(meter, kind, attributes, winter_s, found)
        elif re.fullmatch(r"[SG]\d\d\w?", kind):
            found.set_aside(kind, "reports without interval readings")
    for track in [track for track in found.tracks if track.stamp]:
        steps_s = np.diff(np.unique(found.tracks[track][0]))
        step_s = next(
            (step for step in (300, 600, 900, 1800) if 2 * (steps_s == step).sum() > len(steps_s)), HOUR_S
        )
        found.tracks[track._replace(meaning=track.meaning._replace(window_s=float(step_s)))] = (
            found.tracks.pop(track)
        )


def _elements(path: Path, name: str) -> Iterator[tuple[Mapping[str, str], str, Mapping[str, str]]]:
    """The attributes of the meter that each element lies in, its tag and its own attributes."""
    meter, parents = dict[str, str](), list[Any]()
    with lenient_text(path).open() as file:
        try:
            for event, element in iterparse(file, ("start", "end")):
                tag = element.tag.rpartition("}")[2]
                if event == "end":
                    parents.pop()
                    meter = {} if tag == "Cnt" else meter
                    if parents:
                        del parents[-1][:]  # so that memory stays flat
                    continue
                parents.append(element)
                if len(parents) > MOST_DEPTH:
                    raise MeasurementError(
                        f"{name} is nested more than {MOST_DEPTH} deep, which no report is."
                    )
                meter = dict(element.attrib) if tag == "Cnt" else meter
                yield meter, tag, element.attrib
        except DefusedXmlException as error:
            raise MeasurementError(
                f"{name} defines XML entities, which could read other files or fill the memory. Remove its "
                "DOCTYPE."
            ) from error
        except ParseError as error:
            raise MeasurementError(f"{name} is cut off or no valid XML ({error}). Fetch it again.") from error


def _add(
    meter: Mapping[str, str], kind: str, attributes: Mapping[str, str], winter_s: int, found: Collector
) -> None:
    stamp = STAMP.fullmatch(attributes.get("Fh", "").strip())
    if not stamp or (seconds := seconds_of(stamp[1])) is None or not meter.get("Id"):
        found.leave_out("Records without a time or a meter")
        return
    quality = attributes.get("Bc", "").strip() or "0"
    is_valid = bool(re.fullmatch(r"[0-9A-Fa-f]{1,2}", quality)) and not int(quality, 16) & INVALID
    found.leave_out("Records marked as invalid", n=not is_valid)
    magnitude = attributes.get("Magn", meter.get("Magn", "")).strip() if kind == "S02" else "1"
    if not re.fullmatch("10{0,6}", magnitude):
        raise MeasurementError(
            f"In {found.name}, the meter {meter['Id']!r} has no Magn that gives the unit of its energy. It "
            "is 1 for Wh and 1000 for kWh."
        )
    time_s = seconds - winter_s - HOUR_S * (stamp[2] == "S")
    for name, text in attributes.items():
        if (meaning := _meaning(kind, name)) and (text.strip() or kind == "S02"):
            value = found.number(text.strip()) * int(magnitude) if is_valid else VOID
            found.add(
                Track((meter["Id"],), f"{kind} {name}", meaning, "end" if kind in PROFILES else None),
                [time_s],
                [value],
            )
        elif not meaning and name not in ("Fh", "Bc", "Magn"):
            found.set_aside(f"{kind} {name}", "other quantities")


@lru_cache(maxsize=256)
def _meaning(kind: str, name: str) -> Meaning | None:
    for pattern, words in ATTRIBUTES[kind].items():
        if match := re.fullmatch(pattern, name):
            meaning = meaning_of(words_of(match.expand(words)))
            return meaning if not meaning or kind in PROFILES else meaning._replace(window_s=0.0)
    return None
