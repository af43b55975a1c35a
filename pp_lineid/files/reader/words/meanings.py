"""What the words of a header or label say: a column's role, or the meaning of its readings."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from pp_lineid.files.reader.words import vocabulary as known
from pp_lineid.files.reader.words.spelling import SCALE, UTC_OFFSET, WINDOW
from pp_lineid.files.reader.words.vocabulary import PHASES, QUANTITIES, UNITS, Words

GLUED_PHASE = re.compile(r"([uvipq])(l[123]n?|l12|l23|l31|[abc]n?|ab|bc|ca|ln|ll)")
GLUED_NUMBER = re.compile(r"([uvipq])(\d+)n?")
GLUED_WORD = re.compile(
    r"([uvipqs])(min|max|avg|mean|imp|exp|total|sum|fund|fnd|peak|abs|thd|angle|h\d+)([123])?"
)
HARMONIC = re.compile(r"h(?!0?1$)\d\d?|\d\d?(rd|th|nd)")
SHIFTS = ("pf", "phi", "angle")  # between voltage and current
NAMES = {
    "v": "voltage",
    "va": "voltage angle",
    "i": "current",
    "p": "active power",
    "q": "reactive power",
    "pf": "power factor",
    "phi": "phase angle",
    "angle": "angle",  # of the voltage, or between voltage and current: the meter's other readings tell
}


class Meaning(NamedTuple):
    """What a header or register name says about a series of readings."""

    quantity: str
    unit: str | None = None
    direction: str | None = None  # "drawn" or "fed"; "both" if the words contradict each other
    phase: str | None = None
    tariff: str | None = None
    counting: str | None = None
    part: str | None = None  # a quadrant or circuit: the reading is the sum of all parts
    window_s: float | None = None  # 0 for a sample
    scale: float = 1.0
    standby: str | None = None  # "fundamental" or "gross": used only for want of the real thing
    unknown: Words = ()

    @property
    def is_energy(self) -> bool:
        return self.unit is not None and UNITS[self.unit].is_energy

    @property
    def register(self) -> tuple[object, ...]:
        """Two series of one meter that agree in this stand for the same thing."""
        return self.quantity, self.is_energy, self.direction, self.phase, self.tariff, self.part

    def spelt(self, unit: str | None) -> str:
        """As an entry of `columns` would give it, with this unit."""
        direction = {"drawn": "import", "fed": "export"}.get(self.direction or "")
        phase = {"a": "L1", "b": "L2", "c": "L3", "ab": "L12", "bc": "L23", "ca": "L31"}.get(self.phase or "")
        name = {"p": "P", "q": "Q"}.get(self.quantity, NAMES[self.quantity])
        return " ".join(filter(None, (name, self.part or direction, phase, self.tariff, spelt_unit(unit))))

    def in_full(self) -> str:
        window = "sampled" if self.window_s == 0 else self.window_s and f"over {self.window_s:g} s"
        phase = {"?": "of one phase", "lone": "of one phase", "between": "between phases"}.get(
            self.phase or ""
        )
        unknown = self.unknown and f"passing over {' '.join(self.unknown)!r}"
        parts = (phase or (self.phase and f"phase {self.phase}"), self.tariff, self.part, window, unknown)
        return ", ".join(
            [
                self.describe() + (f" in {spelt_unit(self.unit)}" if self.unit else ""),
                *map(str, filter(None, parts)),
            ]
        )

    def describe(self) -> str:
        kind = NAMES[self.quantity].replace("power", "energy") if self.is_energy else NAMES[self.quantity]
        return f"{kind} {self.direction}" if self.direction else kind


def spelt_unit(unit: str | None) -> str:
    """`kwh` as `kWh`."""
    parts = re.fullmatch(r"(milli|k|m|)(wh?|varh?|v|a)", unit or "")
    if not parts or unit == "a":
        return "amp" if parts else unit or ""
    prefix = {"milli": "m", "m": "m" if parts[2] == "a" else "M"}.get(parts[1], parts[1])
    return prefix + (parts[2] if parts[2].startswith("var") else parts[2].capitalize())


def role_of(words: Words) -> str | None:
    """`time`, `end`, `meter`, or one of ROLES; None for a column of readings or of something unknown."""
    if not words or "ignore" in words:
        return None
    as_time = {"filler" if UTC_OFFSET.fullmatch(word) else known.TIME_WORDS.get(word) for word in words}
    if None not in as_time and as_time != {"filler"}:
        return "end" if "end" in as_time and "start" not in as_time else "time"
    as_meter = {known.METER_WORDS.get(word) for word in words}
    if None not in as_meter and (as_meter != {"filler"} or words in (("id",), ("name",))):
        return "meter"
    if words == ("type",):
        return "register"
    core = [word for word in words if word not in ("type", "name", "code", "id", "validation", "read")]
    if core and all(word in known.ROLES for word in core):
        return "status" if "estimated" in core else known.ROLES[core[-1]]
    return "duration" if "duration" in words or words[:2] == ("interval", "length") else None


def meaning_of(words: Sequence[str], *, digits_are_phases: bool = True) -> Meaning | None:
    """None if the words name no reading that the estimator can use."""
    found = _read(words, digits_are_phases)
    return found if isinstance(found, Meaning) else None


def reason_against(words: Sequence[str]) -> str | None:
    """What the words name, if that is known to be no usable reading."""
    found = _read(words, True)
    return found if isinstance(found, str) else None


def _read(given: Sequence[str], digits_are_phases: bool) -> Meaning | str | None:
    window_s = next((float(match[1]) for word in given if (match := WINDOW.fullmatch(word))), None)
    window_s = 0.0 if window_s is None and known.SAMPLES.intersection(given) else window_s
    powers = [int(match[2]) * (-1 if match[1] else 1) for word in given if (match := SCALE.fullmatch(word))]
    given = [word for word in given if not (WINDOW.fullmatch(word) or SCALE.fullmatch(word))]
    words = _unglued(given, digits_are_phases)
    if factor := _power_factor(words):
        return factor._replace(window_s=window_s)
    if reason := _reason(words):
        return reason
    if {"active", "wirkleistung", "wirkenergie"} & {*words} and known.QUADRANTS.keys() & {*words}:
        words = [word for word in words if word != "q"]  # which only the quadrant brought
    quantity, unit = _take_quantity(words)
    if quantity is None:
        return None
    if reason := _reason_for(quantity, unit, words):
        return reason
    is_flow = quantity in ("p", "q")
    phase, spare = _phase(words)
    if is_flow and phase == "ca" and ("l13" in words or "l1" in words):
        phase = None  # "P L1-L3"
    direction, part = _direction(words) if is_flow or quantity in ("phi", "angle") else (None, None)
    direction = known.ACTIVE_QUADRANTS[part] if part and quantity == "p" else direction
    is_gross = {word in known.GROSS for word in words if word in known.DIRECTIONS} == {True}
    return Meaning(
        quantity,
        unit,
        direction,
        phase,
        tariff=_first(words, known.TARIFFS) if is_flow else None,
        counting=_first(words, known.COUNTING),
        part=part,
        window_s=window_s,
        scale=10.0 ** sum(powers),
        standby="fundamental" if known.FUNDAMENTAL.intersection(words) else "gross" if is_gross else None,
        unknown=tuple(
            word
            for word in words
            if word not in known.KNOWN or word in spare or (not is_flow and word in ("high", "low"))
        ),
    )


def _first(words: Sequence[str], table: dict[str, str]) -> str | None:
    return next((table[word] for word in words if word in table), None)


def _unglued(given: Sequence[str], digits_are_phases: bool) -> list[str]:
    """`UL1`, `Ia` and `P2` are a quantity and a phase; where headers name the meters, `P2` is meter 2."""
    is_angle = any(word in UNITS and UNITS[word].quantity == "va" for word in given)
    others = {QUANTITIES[word] for word in given if word in QUANTITIES}
    words: list[str] = []
    for word in given:
        if word == "va" and is_angle:
            words += ("u", "angle")
        elif word == "va" and ("p" in others or "s" in given or any(other in PHASES for other in given)):
            words.append("apparent")
        elif word == "p1" and (
            others & {"v", "i"} or {"meter", "port", "l1", "l2", "l3"}.intersection(given)
        ):
            words.append(word)  # the customer's port of a Dutch meter
        elif parts := GLUED_PHASE.fullmatch(word) or GLUED_WORD.fullmatch(word):
            words += (
                parts[1].replace("v", "u"),
                parts[2],
                *(f"l{digit}" for digit in parts.groups()[2:] if digit),
            )
        elif parts := GLUED_NUMBER.fullmatch(word):
            is_phase = digits_are_phases and f"l{parts[2]}" in PHASES
            words += (parts[1].replace("v", "u"), f"l{parts[2]}" if is_phase else parts[2])
        elif word in ("a", "b", "c") and words and words[-1] in known.NUMBERED:
            words[-1] += f" {word}"
        elif not (word == "n" and words and words[-1] in PHASES):  # "A-N"
            words.append(word)
    return words


def _power_factor(words: list[str]) -> Meaning | None:
    """With `export` or `capacitive` beside it, that is what a negative factor stands for."""
    beside = {*PHASES, *known.FILLERS, *known.SAMPLES, "percent", "export", "capacitive"}
    if " ".join(word for word in words if word not in beside) not in known.POWER_FACTORS:
        return None
    negative = next((word for word in words if word in ("export", "capacitive")), None)
    return Meaning("pf", phase=_phase(words)[0], part=negative)


def _reason(words: list[str]) -> str | None:
    for word, following in zip(words, [*words[1:], ""], strict=False):
        if word in known.NOT_A_READING:
            return known.NOT_A_READING[word]
        if HARMONIC.fullmatch(word):
            return known.NOT_A_READING["harmonic"]
        if word == "n" and not following.isdecimal():
            return known.NOT_A_READING["neutral"]
    return None


def _reason_for(quantity: str, unit: str | None, words: list[str]) -> str | None:
    """Some words rule out one quantity and not another."""
    is_flow, is_energy = quantity in ("p", "q"), unit is not None and UNITS[unit].is_energy
    if is_flow and known.MAGNITUDES.intersection(words):
        return "powers without their sign"
    if "peak" in words and not is_energy and not (is_flow and _first(words, known.DIRECTIONS)):
        return known.NOT_A_READING["max"]
    if quantity in ("v", "i") and {"plus", "minus"}.intersection(words):
        return known.NOT_A_READING["sequence"]
    if quantity == "i" and {"real", "active", "reactive"}.intersection(words):
        return "parts of a current"
    if quantity == "angle" and any(QUANTITIES.get(word) == "i" for word in words):
        return "the angles of currents"
    return None


def _take_quantity(words: list[str]) -> tuple[str | None, str | None]:
    """The quantity and the unit, which is removed from `words`."""
    named = {QUANTITIES[word] for word in words if word in QUANTITIES}
    named |= {"q"} if _first(words, known.REACTANCES) else set()
    has_degrees = any(word in UNITS and UNITS[word].quantity == "va" for word in words)
    if named & {"va", "phi"} or (has_degrees and (named == {"v"} or "phase" in words)):
        is_shift = "phi" in named or "p" in named or {"v", "i"} <= named
        return "phi" if is_shift else "va" if "v" in named else "angle", _take_unit(words, ("va",))
    if "i" in named and any(UNITS[word].quantity in ("p", "q") for word in words if word in UNITS):
        named.remove("i")  # "current power (kW)" and "Strom (kWh)"
    # Earlier quantities win: "reactive power" is q.
    quantity: str | None = next((name for name in ("i", "v", "q", "p") if name in named), None)
    unit = _take_unit(
        words, ("v", "p", "q", "i") if not quantity else ("p", "q") if quantity in "pq" else (quantity,)
    )
    if unit and not (quantity == "q" and UNITS[unit].quantity == "p"):  # reactive energy is often in kWh
        quantity = UNITS[unit].quantity
    elif quantity and any(word in UNITS and word not in ("a", "v") for word in words):
        return None, None  # the unit contradicts the quantity
    if not unit and any(known.TIME_WORDS.get(word) == "time" for word in words):
        return None, None  # "import time"
    return quantity or ("p" if _first(words, known.DIRECTIONS) else None), unit


def _take_unit(words: list[str], suits: Words) -> str | None:
    """`A` is a unit only of a current or on its own; else it is a phase."""
    units = [word for word in words if word in UNITS and UNITS[word].quantity in suits]
    if len(suits) > 2 and "a" in units and (len(units) > 1 or words[-1] != "a"):
        units = [word for word in units if word != "a"]
    if not units:
        return None
    unit = next((word for word in reversed(units) if word not in ("a", "v")), units[-1])
    del words[len(words) - 1 - words[::-1].index(unit)]
    return unit


def _phase(words: list[str]) -> tuple[str | None, set[str]]:
    """Two phases are a pair, and three a total. Also the letters that are no phase, since `L2` is there."""
    named = [word for word in words if word in PHASES]
    if len(named) > 1:
        named = [word for word in named if word not in ("ll", "singlephase")]
    spare = {word for word in named if len(word) == 1} if any(word[0] == "l" for word in named) else set()
    phases = sorted({PHASES[word] for word in named if word not in spare})
    if len(phases) == 1:
        return phases[0], spare
    letters = "".join(sorted(set("".join(phases))))
    return {"ab": "ab", "bc": "bc", "ac": "ca"}.get(letters), spare


def _direction(words: list[str]) -> tuple[str | None, str | None]:
    """The direction, and the quadrant if there is one."""
    if quadrant := next((word for word in words if word in known.QUADRANTS), None):
        return known.QUADRANTS[quadrant], quadrant
    ways = {known.DIRECTIONS[word] for word in words if word in known.DIRECTIONS and word not in known.GROSS}
    ways = ways or {known.GROSS[word] for word in words if word in known.GROSS}
    reactances = {known.REACTANCES[word] for word in words if word in known.REACTANCES}
    if reactances == {"inductive"} and len(ways) == 1:
        return ("drawn", "quadrant1") if ways == {"drawn"} else ("fed", "quadrant3")
    if reactances and ways:  # makers differ on whether capacitive import is quadrant 2 or 4
        return "both", None
    ways = ways or {"drawn" if reactance == "inductive" else "fed" for reactance in reactances}
    if len(ways) == 2:
        return None if "net" in words else "both", None
    return next(iter(ways), None), None
