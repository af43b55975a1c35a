"""Small files in the interchange formats, written from their descriptions."""

import io
import zipfile

DRAWN_KWH = [round(0.1 + 0.01 * (7 * at % 48), 2) for at in range(48)]


def zipped(name, content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo(name), content)
    return packed.getvalue()


def nem12_day(values, quality="A", date="20250513"):
    return f"300,{date},{','.join(map(str, values))},{quality},,,20250514010000,"


def nem12_stream(suffix, unit="kWh", minutes=30, nmi="Farm"):
    return f"200,{nmi},E1B1,1,{suffix},N1,SER1,{unit},{minutes},"


def nem12(*records):
    return "\r\n".join(["100,NEM12,202505140300,MDP,RET", *records, "900", ""])


def mscons_value(start, end, kwh, qualifier="220", unit=""):
    return [
        f"QTY+{qualifier}:{kwh}{unit}",
        f"DTM+163:20250513{start}?+02:303",
        f"DTM+164:20250513{end}?+02:303",
    ]


def mscons_register(obis, *values):
    return [
        "LIN+1",
        f"PIA+5+{obis.replace(':', '?:')}:SRW",
        *(segment for value in values for segment in value),
    ]


def mscons(*meters):
    """Each meter is its name, and then the segments of its registers."""
    body = ["UNH+1+MSCONS:D:04B:UN:2.4c", "BGM+7+1+9", "DTM+137:202505140300?+00:303", "UNS+D"]
    for name, *registers in meters:
        body += ["NAD+DP", f"LOC+172+{name}", *(segment for register in registers for segment in register)]
    segments = ["UNB+UNOC:3+1:500+2:500+250514:0300+1++TL", *body, f"UNT+{len(body) + 1}+1", "UNZ+1+1"]
    return "UNA:+.? '" + "".join(f"{segment}'" for segment in segments)


def crc16(content):
    """CRC-16/ARC, bit by bit."""
    crc = 0
    for byte in content:
        for bit in range(8):
            crc = crc >> 1 ^ (0xA001 if (crc ^ byte >> bit) & 1 else 0)
    return crc


def telegram(stamp, *lines, serial="Farm"):
    head = ["/ABC5\\2METER", "", f"0-0:1.0.0({stamp})", f"0-0:96.1.1({serial.encode().hex().upper()})"]
    text = "\r\n".join([*head, *lines, "0-1:24.2.1(250513120000S)(00123.456*m3)", "!"])
    return f"{text}{crc16(text.encode()):04X}\r\n"


def prime(kind, *records, meter='Id="Farm" Magn="1"'):
    elements = "".join(f"<{kind} {record}/>\n" for record in records)
    concentrator = f'<Cnc Id="C1">\n<Cnt {meter}>\n{elements}</Cnt>\n</Cnc>'
    return f'<Report IdRpt="{kind}" Version="3.1.c">\n{concentrator}\n</Report>\n'


SAMPLES = {
    "nem12.csv": nem12(
        nem12_stream("E1"),
        nem12_day(DRAWN_KWH, "V"),
        "400,1,46,A,,",
        "400,47,48,S14,,",
        nem12_stream("B1", "WH"),
        nem12_day([50] * 48),
    ),
    "profile.edi": mscons(
        (
            "Farm",
            mscons_register(
                "1-1:1.29.0", mscons_value("1400", "1415", 0.5), mscons_value("1415", "1430", 0.25)
            ),
            mscons_register(
                "1-1:2.29.0", mscons_value("1400", "1415", 0.125), mscons_value("1415", "1430", 1)
            ),
        )
    ),
    "p1.log": "".join(
        telegram(
            f"25051314000{at}S", f"1-0:1.7.0(0{at}.500*kW)", "1-0:2.7.0(00.000*kW)", f"1-0:32.7.0(23{at}.0*V)"
        )
        for at in range(2)
    ),
    "S02.xml": prime(
        "S02",
        'Fh="20250513150000000S" Bc="00" AI="500" AE="100" R1="80" R2="40" R3="20" R4="10"',
        'Fh="20250513160000000S" Bc="02" AI="0" AE="900" R1="0" R2="0" R3="0" R4="50"',
    ),
}
