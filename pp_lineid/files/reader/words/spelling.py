"""From text to words, with one spelling for what is written in many ways."""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from math import log10
from typing import Any

from pp_lineid.files.reader.words.obis import with_obis_words
from pp_lineid.files.reader.words.vocabulary import (
    KNOWN,
    METER_WORDS,
    NOT_A_READING,
    ROLES,
    TIME_WORDS,
    Words,
)

# Words that carry a number. Only respelling makes them.
WINDOW = re.compile(r"(\d+)sec")
SCALE = re.compile(r"tento(minus)?(\d)")
UTC_OFFSET = re.compile(r"utc(plus|minus)(\d\d)(\d\d)")
ZONE_NAME = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)/[A-Za-z_/-]*[a-z]")
LEFT, RIGHT = r"(?<![^\W_])", r"(?![^\W_])"  # a word's edges, where an underscore parts words
VOLT_AMPS = r"volt[-_ ]amp(?:ere)?s?"
QUADRANT = r"([1-4]|iv|i{1,3})"
QUADRANT_SUMS: dict[tuple[int, ...], str] = {
    (1, 4): "p import",
    (2, 3): "p export",
    (1, 2): "q import",
    (3, 4): "q export",
}
SPELT_OUT = {*KNOWN, *NOT_A_READING}


def _window(match: re.Match[str]) -> str:
    return f" {int(match[1]) * {'s': 1, 'm': 60, 'h': 3600}[match[2][0].lower()]}sec "


def _signed(match: re.Match[str]) -> str:
    letter, sign = (match[1] or match[4]).upper(), match[2] or match[3]
    return f" {'p' if letter in 'AP' else 'q'} {'import' if sign == '+' else 'export'} "


def _spelt_unit(match: re.Match[str]) -> str:
    base = "w" if match[2].lower().startswith("w") else "var"
    return f" {(match[1] or '')[:1]}{base}{'h' if match[3] else ''} "


def _scale(match: re.Match[str]) -> str:
    power = round(log10(float(match[1].replace(",", "."))))
    return f" tento{'minus' * (power < 0)}{abs(power)} "


def _offset(match: re.Match[str]) -> str:
    return f" utc{'plus' if match[1] == '+' else 'minus'}{match[2]:0>2}{match[3] or '00'} "


def _quadrant_number(text: str) -> int:
    return int(text) if text.isdigit() else ("i", "ii", "iii", "iv").index(text.lower()) + 1


def _quadrant(match: re.Match[str]) -> str:
    return f" q quadrant{_quadrant_number(match[1])} "


def _quadrant_sum(match: re.Match[str]) -> str:
    """`Q1+Q4` is the active import. A sum that is no known flow gets both directions, and so a question."""
    terms = re.findall(rf"(?i)(-?) ?q{QUADRANT}", match[0])
    added, taken = ({_quadrant_number(text) for sign, text in terms if sign == own} for own in ("", "-"))
    if added == {1, 2, 3} and not taken:
        return " q l123 "
    flow = QUADRANT_SUMS.get(tuple(sorted(added)), "") if not taken or taken == {1, 2, 3, 4} - added else ""
    if taken:
        flow = flow.replace("import", "net") if "import" in flow else ""
    return f" {flow or 'import export'} "


_RESPELT: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (rf"{LEFT}(?:utc|gmt) ?([-+])([01]?\d)(?::?([0-5]\d))?(?!\d)", _offset),
    (r"[(\[]([-+])([01]\d):([0-5]\d)[)\]]", _offset),
    (
        rf"{LEFT}R([ic])([+-]){RIGHT}",
        lambda at: f" q quadrant{['i+', 'c+', 'i-', 'c-'].index(at[1].lower() + at[2]) + 1} ",
    ),
    (rf"(?-i:{ZONE_NAME.pattern})|\([^()]*(?:standard|daylight|summer) time\)", " local "),
    (rf"{LEFT}q{QUADRANT} ?\+ ?q{QUADRANT}(?: ?[-+] ?q{QUADRANT})*{RIGHT}", _quadrant_sum),
    (rf"{LEFT}q([1-4])(k?varh){RIGHT}", r" quadrant\1 \2 "),
    (rf"{LEFT}(imp|exp)(k?(?:w|var)h){RIGHT}", r" \1 \2 "),
    (r"time[-_ ]zone|utc[-_ ]offset", " timezone "),
    (rf"{LEFT}(?:([APRQ])([+-])|([+-])([APRQ])){RIGHT}", _signed),
    (r"(?<=[a-z\d)\]]) ?\+(?= *($|[(\[_]))|\(\+\)|^\+(?=[a-z])", " plus "),
    (r"(?<=[a-z])-(?= *$| +[(\[])|\(-\)|^-(?=[a-z])|(?<=[a-z\d)\]]) ?-(?= *($|[(\[]))", " minus "),
    (r"\|([^|]+)\|", r" abs \1 "),
    (r"%", " percent "),
    (rf"{LEFT}power[-_ ]factor{RIGHT}", " powerfactor "),
    (r"\bp\.u\b\.?", " pu "),
    (r"°(?![CF])", " deg "),
    (r"°[CF]", " temperature "),
    (rf"(?-i:{LEFT}m(Wh?|V){RIGHT})", r" milli\1 "),
    (r"(?<=[(\[])(10{1,6}|0[.,]0{0,5}1) ?(?=[km]?(?:wh?|varh?)[)\]])", _scale),
    (r"(?<=[(\[])(0[.,]0{0,5}1) ?(?=k?[va][)\]])", _scale),
    (rf"{LEFT}(?:[x×] ?10+|10+ ?[x×]){RIGHT}|[*/] ?10+{RIGHT}(?![-/ ]*(?:\d|min|sec|cyc))", " scaled "),
    (
        rf"{LEFT}(kilo|mega|k)?[- ]?(watts?|vars|{VOLT_AMPS}[-_ ]reactive)[-_ ]?(hours?|h)?{RIGHT}",
        _spelt_unit,
    ),
    (r"[(\[]([km]?) ?(w|var)[ ·⋅*.-]?(h?)[)\]]", r" \1\2\3 "),  # "(k W)" and "[kW·h]"
    (rf"{LEFT}([km]?(?:w|var))[·⋅ ]?(h)r?s?{RIGHT}(?!/h{RIGHT})", r" \1\2 "),
    (rf"{LEFT}k[-_ ]+(wh|varh?){RIGHT}", r" k\1 "),
    (rf"{LEFT}([km]?(?:w|var))h/h{RIGHT}", r" \1 "),
    (rf"(?-i:[(\[]VA[)\]])|{VOLT_AMPS}", " apparent "),
    (rf"{LEFT}P ?\(([sl]t)\)", r" p\1 "),
    (rf"{LEFT}(?:1/2|\d+(?:/\d+)?[- ]?cyc(?:les?)?){RIGHT}", " "),
    (rf"{LEFT}half[-_ ]?hour(?:ly)?{RIGHT}", " 1800sec "),
    (rf"{LEFT}pt(\d{{1,4}})([smh]){RIGHT}", _window),
    (rf"{LEFT}(5|10|15|20|30|60)[-_ ](min){RIGHT}", _window),
    (rf"{LEFT}(\d{{1,4}})[-_ ]?(min(?:utes?|uten)|sec(?:onds?)?|hours?){RIGHT}", _window),
    (rf"{LEFT}(\d{{1,4}})-?(min){RIGHT}", _window),
    (r"(?:(?<=[(\[])|(?<=L[123] ))(\d{1,4}) ?(min|s|h)(?![a-z])", _window),
    (rf"{LEFT}L1 ?(?:\.{{2,3}}|-) ?L?3(?=.*(?:sum|total))|{LEFT}L1 ?\.{{2,3}} ?L?3", " l123 "),
    (rf"(?:(?<=avg )|(?<=avg\. )|(?<=mean ))(\d{{1,4}}) ?(min|s|h){RIGHT}", _window),
    (rf"{LEFT}(\d{{1,4}}) ?(min|s|h)(?=[-_ ](?:avg|average|mean){RIGHT})", _window),
    (rf"{LEFT}(?:quadrant[-_ ]?|q(?=i)){QUADRANT}{RIGHT}", _quadrant),
    (r"(?<![a-z])L([123])[-_ ]?L([123])(?!\d|[-_ ]?L\d)", r" l\1\2 "),
    (rf"{LEFT}[UV]([123])-[UV]?(?!\1)([123]){RIGHT}", r" u l\1\2 "),
    (r"(?<![a-z])L([123])[-_ ]N(?![a-z\d])", r" l\1 "),
    (rf"{LEFT}(?:l|ph|line|phase)[-_ ](?:to[-_ ])?(?:n|neutral){RIGHT}", " ln "),
    (rf"{LEFT}(?:l|ph|line|phase)[-_ ](?:to[-_ ])?(?:l|ph|line|phase){RIGHT}", " ll "),
    (rf"{LEFT}(?:3-?ph(?:ase)?|three[-_ ]phase){RIGHT}", " 3phase "),
    (rf"{LEFT}single[-_ ]phase{RIGHT}", " singlephase "),
    (r"(?<![a-z])(?:phase|fase)[-_ ]?([123])(?!\d)", r" l\1 "),
    (r"(?<![a-z])(off|feed|self)[-_ ](peak|in|consumption)(?![a-z])", r"\1\2"),
    (rf"{LEFT}from[-_ ](?:the )?grid{RIGHT}", " import "),
    (rf"{LEFT}(?:in)?to[-_ ](?:the )?grid{RIGHT}", " export "),
    (r"(?<![a-z])(?:tariff?|rate)[-_ ]?([1-9])(?!\d)", r" t\1 "),
    (rf"{LEFT}(?:tariff?|rate)[-_ ]([a-d]){RIGHT}", lambda match: f" t{'abcd'.index(match[1].lower()) + 1} "),
)
RESPELT = [(re.compile(pattern, re.IGNORECASE), replacement) for pattern, replacement in _RESPELT]


def text_of(cell: Any) -> str:
    """A cell as trimmed text. 7.0 is "7", and ="007", which keeps Excel from reading a number, is "007"."""
    if cell is None or (isinstance(cell, float) and cell != cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).strip().removeprefix('="').strip('"\x00').strip()


def plain(text: str) -> str:
    """Without what a retyped label differs in: case, width, spacing and a full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


@lru_cache(maxsize=2**16)
def words_of(text: str) -> Words:
    """Lower-case words without accents or punctuation."""
    text = "".join(c for c in unicodedata.normalize("NFKD", text[:1000]) if not "\u0300" <= c <= "\u036f")
    text = with_obis_words(" ".join(unicodedata.normalize("NFC", text).replace("−", "-").split()))
    for pattern, replacement in RESPELT:
        text = pattern.sub(replacement, text)
    return tuple(part.casefold() for word in re.findall(r"[^\W_]+", text) for part in _camel_parts(word))


def _camel_parts(word: str) -> list[str]:
    """`ActivePowerL1` is three words, but `kWh` is one, and so is a name such as `McAdam`."""
    parts = re.findall(r"[kM](?:Wh?|(?i:varh?)|V|A)(?![a-z])|[A-Z]?[a-z]+\d*|[A-Z]+\d*(?![a-z])", word)
    tables = (SPELT_OUT, TIME_WORDS, METER_WORDS, ROLES)
    known = all(any(part.lower() in table for table in tables) for part in parts)
    return parts if known and "".join(parts) == word and word.lower() not in SPELT_OUT else [word]
