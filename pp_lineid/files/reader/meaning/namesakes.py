"""Names that begin or end like a known meter's: `Farm Barn` is another meter, but `Farm Myynti` an export."""

from collections import defaultdict
from collections.abc import Iterator

from pp_lineid.files.reader.meaning.meters import Directory, key_of, key_of_words
from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.spelling import words_of
from pp_lineid.files.reader.words.vocabulary import Words

LONGEST_NAME = 12  # words


def names_in(words: Words, directory: Directory) -> Iterator[tuple[Words, Words]]:
    """Each run of words that is a known name, longest first, with the other words."""
    for length in range(min(len(words), LONGEST_NAME), 0, -1):
        for start in range(len(words) - length + 1):
            if directory.has_name(key_of_words(name := words[start : start + length])):
                yield name, (*words[:start], *words[start + length :])


def ask_about_namesakes(recordings: list[Recording], directory: Directory, notes: Notes) -> None:
    """Where an unknown meter has only powers, and the known one in its name lacks a direction."""
    kinds = defaultdict(set)
    for recording in recordings:
        kinds[key_of(recording.label)].add((recording.meaning.quantity, recording.meaning.direction))
    for recording in recordings:
        own, quantity = kinds[key_of(recording.label)], recording.meaning.quantity
        if (
            not own <= {("p", None), ("q", None)}
            or recording.label not in recording.name
            or directory.knows(recording.label)
        ):
            continue
        name, rest = next(names_in(words_of(recording.label), directory), ((), ()))
        ways = {way for other, way in kinds.get(key_of_words(name), ()) if other == quantity}
        if (
            name
            and None not in ways
            and len(ways) < 2
            and all(len(word) > 1 and word.isalpha() for word in rest)
        ):
            key = " ".join(rest)
            notes.ask(
                f"{recording.where} may be a meter of its own, or a register of {' '.join(name)!r}. Say "
                f'which, like columns={{"{key}": "export"}}, or place it with meters=.',
                *({"columns": {key: meaning}} for meaning in ("export", "import", "ignore")),
            )
