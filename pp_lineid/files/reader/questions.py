"""One refusal with all open questions, and a layout file in which to answer them."""

import textwrap
from dataclasses import fields
from typing import Any

import pandas as pd
import tomli_w

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.layout import LAYOUT_VERSION, Layout
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.spelling import text_of

MOST_SHOWN = 20
TABLES = ("meters", "columns")


def refusal(notes: Notes, layout: Layout, also: str = "") -> MeasurementError:
    """`also` is a fault that ended the reading after the questions had come up."""
    questions = [question for question, _ in notes.questions.values()]
    lines = [f"{number}. {question}" for number, question in enumerate(questions[:MOST_SHOWN], start=1)]
    if len(questions) > MOST_SHOWN:
        lines.append(
            f"{len(questions) - MOST_SHOWN} more are in the file from pp-lineid inspect --write-layout."
        )
    head = "One question is" if len(questions) == 1 else f"{len(questions)} questions are"
    parts = [
        f"{head} open, so nothing was read.",
        *lines,
        *([f"Besides: {also}"] if also else []),
        "To answer in a file, save this as layout.toml, remove the # before each right answer, and give it "
        "as layout=.",
        "",
        layout_text(notes, layout, MOST_SHOWN),
    ]
    return MeasurementError("\n".join(parts))


def layout_text(notes: Notes, layout: Layout, most: int | None = None) -> str:
    """The settings so far, and each possible answer as a comment: no guess is in force until it is chosen."""
    sections: dict[str, list[str]] = {"": [f"version = {LAYOUT_VERSION}"]} | {name: [] for name in TABLES}
    for option in fields(Layout):
        value = getattr(layout, option.name)
        if option.name in TABLES:
            sections[option.name] += [_line(key, _text(entry)) for key, entry in value.items()]
        elif value != option.default:
            sections[""].append(
                _line(option.name, value if isinstance(value, bool | float) else _text(value))
            )
    for number, (question, answers) in enumerate(list(notes.questions.values())[:most], start=1):
        offered: dict[str, list[str]] = {}
        for name, value in (setting for answer in answers for setting in answer.items()):
            entries = value if name in TABLES else {name: value}
            offered.setdefault(name if name in TABLES else "", []).extend(
                map(_line, entries, entries.values())
            )
        gist = textwrap.shorten("".join(filter(str.isprintable, question)), 100, placeholder=" ...")
        for section, lines in offered.items():
            sections[section] += [f"## {number}. {gist}", *(f"# {line}" for line in lines)]
    blocks = ("\n".join([f"[{name}]"] * bool(name) + lines) for name, lines in sections.items() if lines)
    return "\n\n".join(blocks) + "\n"


def _line(key: Any, value: Any) -> str:
    return tomli_w.dumps({text_of(key): value}).strip()


def _text(value: Any) -> str | int:
    if isinstance(value, pd.Timedelta):
        return f"{value.total_seconds():g}s"
    if isinstance(value, tuple | list):
        return " ".join(map(text_of, value))
    return int(value) if pd.api.types.is_integer(value) else text_of(value)
