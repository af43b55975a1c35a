"""Puts in the meanings that the user gave as `columns`, and then those of a preset."""

from collections.abc import Collection, Mapping
from typing import Any

from pp_lineid.files.reader.words.spelling import plain, text_of, words_of
from pp_lineid.files.reader.words.vocabulary import UNITS, Words


class Glossary:
    """Turns text into words. A key is a whole text, or a phrase within it."""

    def __init__(
        self, columns: Mapping[Any, str], preset: Mapping[str, str] = {}, headers: Collection[str] = ()
    ) -> None:
        """`headers` are those of the table at hand: a key that was copied from one means that one alone."""
        self.columns = columns
        entries = {text_of(key): words_of(meaning) for key, meaning in columns.items()}
        self._exact = {plain(key): meaning for key, meaning in entries.items()}
        spelt = {plain(header) for header in headers}
        own = {
            words_of(key): meaning
            for key, meaning in entries.items()
            if meaning != ("ignore",) or not _is_narrow(key, plain(key) in spelt)
        }
        self._tiers = (own, {words_of(key): words_of(meaning) for key, meaning in preset.items()})
        self._lengths = sorted(
            {len(phrase) for tier in self._tiers for phrase in tier if phrase}, reverse=True
        )

    def __call__(self, text: Any) -> Words:
        text = text_of(text)
        if self._exact and plain(text) in self._exact:
            return self._exact[plain(text)]
        words = words_of(text)
        if not self._lengths:
            return words
        pieces: list[tuple[Words, bool]] = [(words, False)]  # each with whether it is a meaning already
        for tier in self._tiers:
            pieces = [new for old in pieces for new in ([old] if old[1] else self._replaced(old[0], tier))]
        # "power" may stand for "P W", but not in "Power (kW)".
        has_unit = any(_is_unit(word) for part, is_meaning in pieces if not is_meaning for word in part)
        return tuple(
            word
            for part, is_meaning in pieces
            for word in part
            if not (is_meaning and has_unit and _is_unit(word))
        )

    def _replaced(self, words: Words, meanings: dict[Words, Words]) -> list[tuple[Words, bool]]:
        pieces, start, at = [], 0, 0
        while at < len(words):
            phrases = (words[at : at + length] for length in self._lengths)
            if phrase := next((phrase for phrase in phrases if phrase in meanings), None):
                pieces += [(words[start:at], False), (meanings[phrase], True)]
                start = at = at + len(phrase)
            else:
                at += 1
        return [*pieces, (words[start:], False)]


def _is_unit(word: str) -> bool:
    return word in UNITS and UNITS[word].quantity in ("p", "q")


def _is_narrow(key: str, is_header: bool) -> bool:
    """Whether a key to be ignored stands for one text: a status's letter, or a header with its signs."""
    return len(key) == 1 or (is_header and not key.replace(" ", "").isalnum())
