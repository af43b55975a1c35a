"""The words of headers and register names, and what they say about a column."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache
from math import degrees
from typing import Any, NamedTuple

Words = tuple[str, ...]


class Unit(NamedTuple):
    quantity: str
    factor: float  # to V, degrees, MW, Mvar or kA, or to MWh or Mvarh
    is_energy: bool = False


UNITS = {
    "pu": Unit("v", 1.0),
    "kv": Unit("v", 1e3),
    "ka": Unit("i", 1.0),
    "ma": Unit("i", 1e-6),
    "rad": Unit("va", degrees(1.0)),
    **dict.fromkeys(("v", "volt", "volts"), Unit("v", 1.0)),
    **dict.fromkeys(("a", "amp", "amps", "ampere"), Unit("i", 1e-3)),
    **dict.fromkeys(("deg", "degree", "degrees"), Unit("va", 1.0)),
    **{
        prefix + base + hour: Unit(quantity, factor, bool(hour))
        for prefix, factor in (("", 1e-6), ("k", 1e-3), ("m", 1.0))
        for base, quantity in (("w", "p"), ("var", "q"))
        for hour in ("", "h")
    },
}


def _table(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


# Later quantities win: "reactive power" is q, and "voltage angle" is va.
QUANTITIES = _table(
    p="p power active real energy demand leistung wirkleistung energie wirkenergie vermogen puissance",
    q="q reactive blindleistung blindenergie blindarbeit reactief inductive capacitive",
    v="u vm vrms urms voltage voltages spannung spanning tension",
    i="i irms current strom stroom courant",
    va="angle winkel",
)
DIRECTIONS = _table(
    drawn="import imported offtake consumption consumed delivered inductive "
    "bezug verbrauch afname verbruik soutirage",
    fed="export exported injection injected generation generated production produced received "
    "feedin capacitive einspeisung erzeugung injectie teruglevering",
)
PHASES = _table(a="a l1 l1n an", b="b l2 l2n bn", c="c l3 l3n cn", between="l12 l23 l31 ab bc ca")
TARIFFS = _table(
    high="day dag tag ht t1 peak high", low="night nacht nt t2 offpeak low", third="t3", fourth="t4"
)
COUNTING = _table(cumulative="cumulative counter zahlerstand meterstand", interval="interval delta")
FILLERS = _table(
    filler="reading readings value values avg average mean rms total sum net phase magnitude measured "
    "in of at per ln ll volume wert messwert waarde valeur gesamt"
)
# A column with one of these is about a reading, or is a quantity that the estimator has no use for.
NOT_A_READING = _table(
    other="ignore min max minimum maximum std nominal rated contracted limit setpoint forecast status flag "
    "quality price cost eur factor pf cos cosphi apparent kva mva kvah thd loss losses neutral frequency hz"
)
POWER_FACTORS = {"pf", "power factor", "powerfactor", "cos phi", "cosphi", "cos φ", "cosφ", "leistungsfaktor"}
KNOWN = {*UNITS, *QUANTITIES, *DIRECTIONS, *PHASES, *TARIFFS, *COUNTING, *FILLERS, "va"}

TIME_WORDS = _table(
    time="time timestamp datetime date stamp ts t zeit zeitstempel zeitpunkt uhrzeit datum tijd tijdstip "
    "heure horodate fecha hora",
    step="step steps timestep",
    start="from start begin van von beginn debut",
    end="to until end ending tot bis ende fin",
    filler="utc gmt local reading read measurement interval period of at s ms unix epoch iso",
)
METER_WORDS = _table(
    meter="meter meters device customer ean mpan nmi serial sensor zahler zahlpunkt zahlernummer compteur "
    "meterid deviceid element",
    bus="bus node knoten busname busid",
    load="load loadname",
    filler="id name index code number no nr point metering",
)
ROLES = _table(
    register="register channel quantity variable measurement measurand parameter obis obiscode kanal "
    "messgrosse direction",
    tariff="tariff tarif tarief",
    unit="unit units uom einheit eenheid unite",
    phase="phase fase",
    value="value values volume reading wert messwert waarde valeur",
    status="status validatiestatus validationstatus quality",
)

OBIS = re.compile(r"(?<![\w.])(?:1-\d+:)?(\d{1,2})\.(7|8|9|24|29)\.(\d)(?:\*\d+)?(?![\w.])")
OBIS_QUANTITIES = {1: "p import", 2: "p export", 3: "q import", 4: "q export", 11: "i", 12: "u", 16: "p"}
SIGNED = re.compile(r"(?<![^\W_])(?:([APRQ])([+-])|([+-])([APRQ]))(?![^\W_])", re.IGNORECASE)
RESPELT = [
    (re.compile(pattern, re.IGNORECASE), replacement)
    for pattern, replacement in (
        (r"\bp\.u\b\.?", " pu "),
        (r"°(?![CF])", " deg "),
        (r"[(\[]([km]?) ?(w|var)[ ·⋅*-]?(h?)[)\]]", r" \1\2\3 "),  # "(k W)" and "[kW·h]"
        (r"(?<![a-z])L([123])[-_ ]?L([123])(?!\d)", r" l\1\2 "),
        (r"(?<![a-z])L([123])[-_ ]N(?![a-z\d])", r" l\1 "),
        (r"(?<![a-z])phase[-_ ]?([123])(?!\d)", r" l\1 "),
        (r"(?<![a-z])(off|feed)[-_ ](peak|in)(?![a-z])", r"\1\2"),
        (r"(?<![a-z])(?:tariff?|rate)[-_ ]?([1-4])(?!\d)", r" t\1 "),
    )
]
GLUED_PHASE = re.compile(r"([uvipq])(l[123]n?|l12|l23|l31|[abc]n?|ab|bc|ca)")
GLUED_NUMBER = re.compile(r"([uvipq])(\d+)")


class Meaning(NamedTuple):
    """What a header or register name says about a series of readings."""

    quantity: str
    unit: str | None
    direction: str | None
    phase: str | None
    tariff: str | None
    counting: str | None
    unknown: Words

    def describe(self) -> str:
        name = {"v": "voltage", "va": "angle", "i": "current", "p": "active power", "q": "reactive power"}
        kind = name.get(self.quantity, "power factor")
        if self.unit and UNITS[self.unit].is_energy:
            kind = kind.replace("power", "energy")
        return f"{kind} {self.direction}" if self.direction else kind


def text_of(cell: Any) -> str:
    """A cell as trimmed text. 7.0 is "7", and ="007", which keeps Excel from reading a number, is "007"."""
    if cell is None or (isinstance(cell, float) and cell != cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).strip().removeprefix('="').strip('"\x00').strip()


@lru_cache(maxsize=4096)
def words_of(text: str) -> Words:
    """Lower-case words without accents or punctuation."""
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not "\u0300" <= c <= "\u036f")
    text = OBIS.sub(_obis_words, unicodedata.normalize("NFC", text))
    text = SIGNED.sub(_signed_words, text)
    for pattern, replacement in RESPELT:
        text = pattern.sub(replacement, text)
    return tuple(part.casefold() for word in re.findall(r"[^\W_]+", text) for part in _camel_parts(word))


def _camel_parts(word: str) -> list[str]:
    """`ActivePowerL1` is three words, but `kWh` is one, and so is a name such as `McAdam`."""
    parts = re.findall(r"[kM](?:Wh?|(?i:varh?)|V|A)(?![a-z])|[A-Z]?[a-z]+\d*|[A-Z]+\d*(?![a-z])", word)
    known = all(
        any(part.lower() in table for table in (KNOWN, NOT_A_READING, TIME_WORDS, METER_WORDS))
        for part in parts
    )
    return (
        parts if known and "".join(parts) == word and word.lower() not in {*KNOWN, *NOT_A_READING} else [word]
    )


def _obis_words(code: re.Match[str]) -> str:
    """IEC 62056-61: group C names the quantity, 20 higher for each phase, and group E the tariff."""
    phase, quantity = divmod(int(code[1]), 20)
    if quantity not in OBIS_QUANTITIES or phase > 3:
        return code[0]
    return f" {OBIS_QUANTITIES[quantity]} {f'l{phase}' if phase else ''} {f't{code[3]}' * (code[3] != '0')} "


def _signed_words(code: re.Match[str]) -> str:
    letter, sign = (code[1] or code[4]).upper(), code[2] or code[3]
    return f" {'p' if letter in 'AP' else 'q'} {'import' if sign == '+' else 'export'} "


class Glossary:
    """Turns text into words, putting in the meanings that the user gave as `columns`."""

    def __init__(self, columns: Mapping[Any, str]) -> None:
        self._meanings = {words_of(text_of(key)): words_of(meaning) for key, meaning in columns.items()}
        self._lengths = sorted({len(phrase) for phrase in self._meanings if phrase}, reverse=True)

    def __call__(self, text: Any) -> Words:
        words, result, at = words_of(text_of(text)), list[str](), 0
        if words in self._meanings:
            return self._meanings[words]
        while at < len(words):
            phrases = (words[at : at + length] for length in self._lengths)
            phrase = next((phrase for phrase in phrases if phrase in self._meanings), words[at : at + 1])
            result += self._meanings.get(phrase, phrase)
            at += len(phrase)
        return tuple(result)


def role_of(words: Words) -> str | None:
    """`time`, `end`, `meter`, or one of ROLES; None for a column of readings or of something unknown."""
    if not words or "ignore" in words:
        return None
    as_time, as_meter = ({table.get(word) for word in words} for table in (TIME_WORDS, METER_WORDS))
    if None not in as_time and as_time != {"filler"}:
        return "end" if "end" in as_time else "time"
    if None not in as_meter and (as_meter != {"filler"} or words in (("id",), ("name",))):
        return "meter"
    if words == ("type",):
        return "register"
    core = [word for word in words if word not in ("type", "name", "code", "id", "validation")]
    if core and core[-1] in ROLES and all(word in ROLES for word in core):
        return ROLES[core[-1]]
    return None


def meaning_of(words: Sequence[str], *, digits_are_phases: bool = True) -> Meaning | None:
    """None if the words name no reading that the estimator can use."""
    if " ".join(word for word in words if word not in PHASES and word not in FILLERS) in POWER_FACTORS:
        phase = next((PHASES[word] for word in words if word in PHASES), None)
        return Meaning("pf", None, None, phase, None, None, ())
    if any(word in NOT_A_READING for word in words):
        return None
    is_angle = any(word in UNITS and UNITS[word].quantity == "va" for word in words)
    words = [part for word in words for part in _unglued(word, is_angle, digits_are_phases)]
    named = {QUANTITIES[word] for word in words if word in QUANTITIES}
    quantity: str | None = next((name for name in ("va", "i", "v", "q", "p") if name in named), None)
    unit = _take_unit(words, "va" if is_angle and quantity == "v" else quantity)
    if unit and not (
        quantity == "q" and UNITS[unit].quantity == "p"
    ):  # reactive energy is often given in kWh
        quantity = UNITS[unit].quantity
    elif quantity and any(word in UNITS and word not in ("a", "v") for word in words):
        return None  # the unit contradicts the quantity
    if not unit and any(TIME_WORDS.get(word) == "time" for word in words):
        return None  # "import time"
    direction, phase, tariff, counting = (
        next((table[word] for word in words if word in table), None)
        for table in (DIRECTIONS, PHASES, TARIFFS, COUNTING)
    )
    quantity = quantity or ("p" if direction else None)
    if quantity is None or (quantity == "va" and not named):  # degrees alone may be a temperature
        return None
    unknown = tuple(word for word in words if word not in KNOWN)
    return Meaning(
        quantity, unit, direction if quantity in ("p", "q") else None, phase, tariff, counting, unknown
    )


def _unglued(word: str, is_angle: bool, digits_are_phases: bool) -> Words:
    """`UL1`, `Ia` and `P2` are a quantity and a phase; where headers name the meters, `P2` is meter 2."""
    if word == "va" and is_angle:
        return ("angle",)
    if parts := GLUED_PHASE.fullmatch(word):
        return (parts[1].replace("v", "u"), parts[2])
    if parts := GLUED_NUMBER.fullmatch(word):
        is_phase = digits_are_phases and f"l{parts[2]}" in PHASES
        return (parts[1].replace("v", "u"), f"l{parts[2]}" if is_phase else parts[2])
    return (word,)


def _take_unit(words: list[str], quantity: str | None) -> str | None:
    """Remove the unit from `words`. `A` is a unit only of a current or on its own; else it is a phase."""
    suits = {None: "v va p q i", "p": "p q", "q": "p q"}.get(quantity, quantity or "").split()
    units = [word for word in words if word in UNITS and UNITS[word].quantity in suits]
    if quantity is None and "a" in units and (len(units) > 1 or words[-1] != "a"):
        units = [word for word in units if word != "a"]
    if not units:
        return None
    unit = next((word for word in reversed(units) if word not in ("a", "v")), units[-1])
    del words[len(words) - 1 - words[::-1].index(unit)]
    return unit
