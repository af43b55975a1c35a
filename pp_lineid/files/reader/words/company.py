"""Words whose meaning depends on the other words in their table."""

from collections.abc import Set

LETTERED_PHASES = ("rst", "ryb")


def told_by_company(words: Set[str]) -> dict[str, str]:
    """What each such word stands for, in a table whose headers and labels have `words`."""
    meanings: dict[str, str] = {}
    for letter in "qr":  # there is no fourth phase, and no meter on phases 1 and 3 alone
        numbers = {number for number in "1234" if letter + number in words}
        if ("4" in numbers or numbers == {"1", "3"}) and not words & (
            {"u4", "v4"} if "4" in numbers else {"p3", "u3", "v3"}
        ):
            meanings |= {f"{letter}{number}": f"quadrant{number}" for number in "1234"}
    if "p4" in words and not words & {"u4", "v4", "i4"}:
        meanings |= {f"p{number}": f"t{number}" for number in range(1, 7)}
    for letters in LETTERED_PHASES:
        for prefix in ("", "v", "u", "i", "p", "q"):
            if all(prefix + letter in words for letter in letters):
                meanings |= {prefix + letter: f"{prefix}l{at}" for at, letter in enumerate(letters, start=1)}
            pairs = {prefix + letters[at] + letters[(at + 1) % 3]: at for at in range(3)}
            if pairs.keys() <= words:
                meanings |= {pair: f"{prefix}l{at + 1}{(at + 1) % 3 + 1}" for pair, at in pairs.items()}
    if {"a", "r"} <= words and not words & {"b", "s", "current"}:
        meanings |= {"a": "active", "r": "reactive"}
    return meanings
