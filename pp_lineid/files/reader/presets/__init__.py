"""Well-known devices and portals. Each TOML file here says what one export's headers and codes mean.

name      of the device or portal
headers   those by which the export is recognised; it has all of them
columns   as in a layout file, whose own entries win
cells     by header, what the codes in that column mean
stamp     where in its interval a time stands, if the header does not say
dayfirst  as in a layout file
"""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.resources import files

from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.words.spelling import plain, words_of
from pp_lineid.files.reader.words.vocabulary import Words


@dataclass(frozen=True)
class Preset:
    name: str
    headers: list[str]
    columns: Mapping[str, str] = field(default_factory=dict)
    cells: Mapping[Words, Mapping[str, str]] = field(default_factory=dict)
    stamp: str | None = None
    dayfirst: bool | None = None

    def under(self, layout: Layout) -> Layout:
        """The user's settings win."""
        return replace(layout, dayfirst=self.dayfirst if layout.dayfirst is None else layout.dayfirst)


NO_PRESET = Preset("", [])


@cache
def presets() -> list[Preset]:
    found = []
    for file in sorted(files(__name__).iterdir(), key=lambda file: file.name):
        if file.name.endswith(".toml"):
            entries = tomllib.loads(file.read_text(encoding="utf-8"))
            cells = {
                words_of(header): {plain(code): meaning for code, meaning in codes.items()}
                for header, codes in entries.pop("cells", {}).items()
            }
            found.append(Preset(**entries, cells=cells))
    return found


def preset_for(headers: Iterable[str]) -> Preset:
    present = set(map(words_of, headers))
    return next((each for each in presets() if present.issuperset(map(words_of, each.headers))), NO_PRESET)
