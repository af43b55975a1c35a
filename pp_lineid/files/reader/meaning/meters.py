"""Which element of the net each meter sits on."""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from pp_lineid.errors import OptionError, listed
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.spelling import text_of, words_of

if TYPE_CHECKING:
    from pandapower import pandapowerNet

LOADS = ("load", "asymmetric_load", "storage")
GENERATORS = ("sgen", "asymmetric_sgen", "gen")
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
MOST_OFFERED = 200  # lines for unknown meters in a layout file
PLACE = re.compile(
    r"(?:(?P<table>bus|node|n|line|trafo|trafo 3 w|ext grid|(?:asymmetric )?(?:load|sgen)|gen|storage) )?"
    r"(?P<index>\d{1,9})(?: (?P<side>from|to|hv|mv|lv))?"
    r"(?: (?:phase )?(?P<phase>[abc]|l [123]|singlephase))?(?P<reversed> reversed)?"
)


class Place(NamedTuple):
    element_type: str
    element: int
    bus: int
    side: str | None = None
    phase: str | None = None
    reversed: bool = False

    def __str__(self) -> str:
        return f"{self.element_type} {self.element} {self.side or ''}".strip()


def key_of(name: Any) -> str:
    """One spelling for `Bus 7`, `bus_7` and `BUS7`."""
    return key_of_words(words_of(text_of(name)))


def key_of_words(words: Iterable[str]) -> str:
    return " ".join(re.findall(r"\d+|[^\d ]+", " ".join(words)))


class Directory:
    """The names by which a meter may be known: the user's mapping, the net's names and its indices."""

    def __init__(self, net: "pandapowerNet", layout: Layout, notes: Notes) -> None:
        self.net, self._layout, self._notes = net, layout, notes

    @cached_property
    def _named(self) -> dict[str, dict[str, list[tuple[str, Place]]]]:
        named: dict[str, dict[str, list[tuple[str, Place]]]] = {"bus_name": {}, "load_name": {}}
        for table in ("bus", *LOADS, *GENERATORS):
            elements, places = self.net[table], named["bus_name" if table == "bus" else "load_name"]
            buses = elements.index if table == "bus" else elements["bus"]
            for index, bus, name in zip(elements.index, buses, elements["name"], strict=True):
                if name is not pd.NA and (key := key_of(name)):
                    places.setdefault(key, []).append((text_of(name), Place(table, int(index), int(bus))))
        return named

    @cached_property
    def _mapped(self) -> dict[str, Any]:
        return {key_of(meter): target for meter, target in self._layout.meters.items()}

    def texts(self) -> list[str]:
        """Names that the files are likely to hold."""
        names = [name for named in self._named.values() for entries in named.values() for name, _ in entries]
        return [*map(str, self._layout.meters), *map(str, self._layout.columns), *names]

    def has_name(self, key: str) -> bool:
        return key in self._mapped or any(key in named for named in self._named.values())

    def best_known(self, names: Sequence[str]) -> str:
        """Of several names for one meter, the first that is known, or else the first."""
        return next(
            (name for name in names if name and self.has_name(key_of(name))), next(filter(None, names), "")
        )

    def knows(self, label: str) -> bool:
        return self.has_name(key_of(label)) or self._by_index(key_of(label)) is not None

    def match(self, labels: Collection[str], hint: str | None) -> dict[str, Place]:
        """The place of each meter that has one. `hint` is the way of matching that the headers suggest."""
        notes, keys = self._notes, {label: key_of(label) for label in labels}
        mapped = {label: self._mapped[key] for label, key in keys.items() if key in self._mapped}
        places = {label: self._mapped_place(label, to) for label, to in mapped.items() if not _is_ignored(to)}
        rest = {label: key for label, key in keys.items() if key not in self._mapped}
        found = self._candidates(rest)
        ways = [self._layout.match] if self._layout.match else _ranked(found, len(rest), hint, notes)
        for way in ways:
            # A bare number is read in one way only, or an unknown meter would land on some bus by chance.
            new = [
                label
                for label in found[way]
                if label not in places and (way == ways[0] or not rest[label].isdecimal())
            ]
            places |= {label: self._only(label, found[way][label]) for label in new}
            if new and not self._layout.match:
                how = "index" if way == "bus_index" else way.replace("_", " ")
                matches = (f"'{label}' is {places[label]}" for label in new)
                notes.add(f"Meters were matched by {how}: {{items}}.", *matches)
        unknown = [repr(label) for label in rest if label not in places]
        if not places:
            example = f"bus {max(self.net.bus.index, default=0)}"
            notes.ask(
                "No meter matches a bus index, bus name or load name of the net: "
                f"{listed(unknown or labels)}. Say where they are, like "
                f'meters={{"{next(iter(labels))}": "{example}"}}.',
                *({"meters": {label: example}} for label in list(labels)[:MOST_OFFERED]),
            )
        elif unknown:
            notes.add(
                "Meters that match nothing in the net were left out: {items}. Place them with meters=.",
                *unknown,
            )
        self._note_absent(set(keys.values()), notes)
        return places

    def _note_absent(self, keys: set[str], notes: Notes) -> None:
        placed = (meter for meter, target in self._layout.meters.items() if not _is_ignored(target))
        if absent := [repr(meter) for meter in placed if key_of(meter) not in keys]:
            notes.add("meters= places meters that have no readings: {items}. Check their spelling.", *absent)

    def _candidates(self, keys: dict[str, str]) -> dict[str, dict[str, list[Place]]]:
        found = {
            way: {label: _closest(label, named[key]) for label, key in keys.items() if key in named}
            for way, named in self._named.items()
        }
        indexed = {label: place for label, key in keys.items() if (place := self._by_index(key))}
        if self._layout.match is None:
            # Where the net has a "Load 3", "Load 4" is a name too, even if no load bears it.
            as_names = {keys[label].split()[0] for label in indexed if self.has_name(keys[label])}
            indexed = {
                label: place
                for label, place in indexed.items()
                if keys[label].isdecimal() or place.side or keys[label].split()[0] not in as_names
            }
        return found | {"bus_index": {label: [place] for label, place in indexed.items()}}

    def _only(self, label: Any, places: list[Place]) -> Place:
        if len(places) == 1:
            return places[0]
        if len({place.bus for place in places}) == 1:  # a customer's load and PV plant under one name
            return Place("bus", places[0].bus, places[0].bus)
        self._notes.ask(
            f"The meter {label!r} could be {' or '.join(map(str, places[:4]))}, which share that name. "
            f'Choose, like meters={{"{label}": "{places[0]}"}}.',
            *({"meters": {label: str(place)}} for place in places[:4]),
        )
        return places[0]

    def _by_index(self, key: str) -> Place | None:
        if not (parts := PLACE.fullmatch(key)):
            return None
        table = {None: "bus", "node": "bus", "n": "bus", "trafo 3 w": "trafo3w"}.get(
            parts["table"], parts["table"]
        )
        table, index, side = table.replace(" ", "_"), int(parts["index"]), parts["side"]
        if side not in SIDES.get(table, (None,)) or index not in self.net[table].index:
            return None
        bus = index if table == "bus" else int(self.net[table].at[index, f"{side}_bus" if side else "bus"])
        phase = {"l 1": "a", "l 2": "b", "l 3": "c", "singlephase": "?"}.get(parts["phase"], parts["phase"])
        if table == "ext_grid":
            table, index = "bus", bus
        return Place(table, index, bus, side, phase, bool(parts["reversed"]))

    def _mapped_place(self, meter: Any, target: Any) -> Place:
        text = " ".join(map(text_of, target)) if isinstance(target, tuple | list) else text_of(target)
        key = key_of(text)
        named = [entry for places in self._named.values() for entry in places.get(key, [])]
        if not isinstance(target, str):
            named = []
        indexed = None if isinstance(target, Integral) and int(target) < 0 else self._by_index(key)
        if named and (indexed is None or any(name == text for name, _ in named)):
            return self._only(meter, _closest(text, named))
        if indexed is None:
            raise OptionError(
                f"meters= puts {meter!r} at {target!r}, which is not in the net. Give a bus index, the name "
                'of a bus or load, or a place such as "load 3", "bus 4 L2", "line 0 from" or "trafo 0 lv".'
            )
        return indexed


def _is_ignored(target: Any) -> bool:
    return text_of(target).lower() in ("", "ignore")


def _closest(label: str, named: list[tuple[str, Place]]) -> list[Place]:
    return [place for name, place in named if name == label] or [place for _, place in named]


def _ranked(
    found: dict[str, dict[str, list[Place]]], n_meters: int, hint: str | None, notes: Notes
) -> list[str]:
    """The ways of matching, best first. One that disagrees must have lost clearly."""
    ways = sorted(found, key=lambda way: (way != hint or not found[way], -len(found[way])))
    best = found[ways[0]]
    for way in ways[1:] if ways[0] != hint else ():
        is_clear = len(best) == n_meters > len(found[way]) or len(best) >= 2 * len(found[way])
        for label in () if is_clear else sorted(found[way].keys() & best.keys()):
            if not {place.bus for place in best[label]} & {place.bus for place in found[way][label]}:
                notes.ask(
                    f"The meter {label!r} is {best[label][0]} by {ways[0]}, but {found[way][label][0]} by "
                    f'{way}. Choose with match="{ways[0]}" or match="{way}".',
                    {"match": ways[0]},
                    {"match": way},
                )
    return ways
