"""What tells the tables of one file apart: a line above each header, or the header of its times."""

from dataclasses import replace

from pp_lineid.files.reader.containers.cells import Cells
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.glossary import Glossary
from pp_lineid.files.reader.words.meanings import meaning_of
from pp_lineid.files.reader.words.vocabulary import DIRECTIONS, KNOWN, NOT_A_READING, TIME_WORDS, Words


def by_captions(tables: list[Cells], glossary: Glossary, notes: Notes) -> list[Cells]:
    """Without those of minima or events. Alone, a caption such as `Export` says nothing of the flow."""
    if len(tables) < 2:
        return tables
    captions = [_caption(cells, glossary) for cells in tables]
    ways = [
        _way((*words, *_time_header(cells, glossary))) for cells, words in zip(tables, captions, strict=True)
    ]
    kept = []
    for cells, words, way in zip(tables, captions, ways, strict=True):
        against = [word for word in words if word in NOT_A_READING]
        if against and len(words) == len(against) + sum(word in KNOWN for word in words):
            notes.set_aside(cells.name, cells.name, NOT_A_READING[against[0]])
        else:
            kept.append(replace(cells, direction=way) if {"drawn", "fed"} <= {*ways} else cells)
    return kept or tables


def _caption(cells: Cells, glossary: Glossary) -> Words:
    texts = [text for text in cells.above[-1] if text] if cells.above else []
    return glossary(texts[0]) if len(texts) == 1 else ()


def _time_header(cells: Cells, glossary: Glossary) -> Words:
    words = glossary(cells.headers[0])
    return words if TIME_WORDS.keys() & {*words} and not meaning_of(words) else ()


def _way(words: Words) -> str | None:
    ways = {DIRECTIONS[word] for word in words if word in DIRECTIONS}
    return ways.pop() if len(ways) == 1 else None
