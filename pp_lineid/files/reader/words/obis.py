"""OBIS codes (IEC 62056-61) as words: A-B:C.D.E.F is medium, channel, quantity, processing and tariff."""

import re

OBIS = re.compile(
    r"(?<![^\W_])(?<!\.)(?:(?P<medium>\d)-\d+:|(?P<dotted>\d)\.\d+\.(?=\d+\.\d+\.\d+\.255))?"
    r"(?P<quantity>\d{1,3})\.(?P<processing>\d{1,2})\.(?P<tariff>\d{1,3})(?P<last>\*\d+|\.255)?(?![^\W_]|\.\d)"
)
UNDERSCORED = re.compile(r"(?i)(?:^|obis[_ ])(?:1_\d_)?(\d\d?)_([78]|2[49])_(\d)(?:_255)?(?!_?\d)")
HEX = re.compile(r"(?i)(?<![^\W_])(01[0-9a-f]{8})ff(?![^\W_])")
QUANTITIES = {  # 20 higher for each phase
    1: "p import",
    2: "p export",
    3: "q import",
    4: "q export",
    **{4 + number: f"q quadrant{number}" for number in (1, 2, 3, 4)},
    9: "apparent",
    10: "apparent",
    11: "i",
    12: "u",
    13: "pf",
    14: "frequency",
    15: "p abs",
    16: "p",
}
PROCESSING = {
    7: "instantaneous",
    8: "obisregister",
    **dict.fromkeys((4, 5, 9, 10, 14, 15, 24, 25, 27, 28, 29), ""),  # a mean, or the energy of an interval
    **dict.fromkeys((1, 3, 11, 13, 21, 23), "minimum"),
    **dict.fromkeys((2, 6, 12, 16, 22, 26), "maximum"),
}


def with_obis_words(text: str) -> str:
    text = HEX.sub(lambda code: "{}-{}:{}.{}.{}.255".format(*bytes.fromhex(code[1])), text)
    return OBIS.sub(_words, UNDERSCORED.sub(r" \1.\2.\3 ", text))


def _words(code: re.Match[str]) -> str:
    medium = code["medium"] or code["dotted"]
    phase, quantity = divmod(int(code["quantity"]), 20)
    processing, tariff = int(code["processing"]), int(code["tariff"])
    if not (medium or code["last"]) and (len(code["tariff"]) > 1 and tariff != 124):
        return code[0]  # a date
    if medium not in (None, "1") or phase > 3 or quantity not in QUANTITIES or processing not in PROCESSING:
        return f" otherobis {code[0]} " if medium else code[0]
    last = "" if not tariff else "harmonic" if quantity in (11, 12) else f"t{tariff}"
    return f" {QUANTITIES[quantity]} {f'l{phase}' if phase else ''} {PROCESSING[processing]} {last} "
