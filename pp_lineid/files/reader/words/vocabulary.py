"""The known words, in lower case and without accents. Each table gives a word's meaning."""

from math import degrees
from typing import NamedTuple

Words = tuple[str, ...]


class Unit(NamedTuple):
    quantity: str
    factor: float  # to V, degrees, MW, Mvar or kA, or to MWh or Mvarh
    is_energy: bool = False


UNITS = {
    "pu": Unit("v", 1.0),
    "kv": Unit("v", 1e3),
    "milliv": Unit("v", 1e-3),
    "ka": Unit("i", 1.0),
    "ma": Unit("i", 1e-6),
    "rad": Unit("va", degrees(1.0)),
    **dict.fromkeys(("v", "volt", "volts", "vac"), Unit("v", 1.0)),
    **dict.fromkeys(("a", "amp", "amps", "ampere", "amperes"), Unit("i", 1e-3)),
    **dict.fromkeys(("deg", "degree", "degrees", "grad"), Unit("va", 1.0)),
    **{
        prefix + base + hour: Unit(quantity, factor, bool(hour))
        for prefix, factor in (("milli", 1e-9), ("", 1e-6), ("k", 1e-3), ("m", 1.0))
        for base, quantity in (("w", "p"), ("var", "q"))
        for hour in ("", "h")
    },
}


def _table(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


QUANTITIES = _table(
    p="p power active act real energy demand usage leistung wirkleistung energie wirkenergie wirkarbeit "
    "vermogen puissance potencia potenza energia activa ativa attiva moc czynna vykon cinny effekt energi",
    q="q reactive react blindleistung blindenergie blindarbeit reactief reactiva reativa reattiva bierna "
    "jalovy reaktiv",
    v="u vm vrms urms ueff voltage voltages spannung spanning tension tensione tensao voltaje napiecie "
    "napeti napatie spenning jannite",
    i="i irms ieff current strom stroom courant corriente corrente intensity intensite prad proud",
    va="angle winkel",
    phi="phi φ phasenwinkel displacement",
)
# What a home uses or makes is what it draws or feeds in, unless the table has those as well.
GROSS = _table(
    drawn="consumption consumed cons verbrauch verbruik consommation consumo forbruk forbrug forbrukning "
    "kulutus spotreba zuzycie",
    fed="generation generated production produced prod erzeugung opwek productie generacion produccion "
    "producao produzione produksjon produktion tuotanto vyroba produkcja",
)
DIRECTIONS = GROSS | _table(
    drawn="import imported imports imp offtake del ai delivered forward fwd purchased bought positive pos "
    "plus bezug netzbezug afname soutirage soutiree importada prelievo prelevata pobor pobrana odber uttag",
    fed="export exported exports exp injection injected rec received returned return ret reverse rev sold "
    "surplus out negative neg feedin einspeisung netzeinspeisung ruckspeisung rucklieferung uberschuss "
    "injectie teruglevering teruggeleverd injectee exportada vertida excedente excedentes inyeccion injecao "
    "immissione immessa oddanie oddana dodavka inmatning",
)
# These go one way for the operator and the other for the customer. Only a register beside them tells.
TWO_FACED = {"lieferung", "abgabe", "levering", "geleverd", "supplied", "supply", "minus", "ae"}
GENERATING = {"pv", "solar", "photovoltaic", "inverter", "wechselrichter", "yield", "ertrag", "generator"}
REACTANCES = _table(
    inductive="inductive ind lag lagging induktiv inductief inductiva indutiva induttiva indukcyjna",
    capacitive="capacitive cap lead leading kapazitiv capacitief capacitiva pojemnosciowa",
)
QUADRANTS = {f"quadrant{number}": "drawn" if number < 3 else "fed" for number in (1, 2, 3, 4)}
ACTIVE_QUADRANTS = QUADRANTS | {"quadrant2": "fed", "quadrant4": "drawn"}
PHASES = _table(
    a="a l1 l1n an",
    b="b l2 l2n bn",
    c="c l3 l3n cn",
    ab="l12 l21 ab ba",
    bc="l23 l32 bc cb",
    ca="l31 l13 ca",
    between="ll",
) | {"singlephase": "?"}
PAIRS = ("ab", "bc", "ca", "between")
TARIFFS = _table(
    t1="day dag tag ht t1 peak high normaal piek punta",
    t2="night nacht nt t2 offpeak low dal valle",
    **{f"t{number}": f"t{number}" for number in range(3, 10)},
)
COUNTING = _table(
    cumulative="cumulative cumulated accumulated counter lifetime today zahlerstand meterstand",
    interval="interval delta",
    register="obisregister",  # meant to count up, but some portals give its rise under the same code
)
SAMPLES = {"instantaneous", "instant", "inst", "momentary", "momentan", "momentanwert"}
FUNDAMENTAL = {"fundamental", "fund", "fnd", "h1", "h01", "grundschwingung"}
FILLERS = _table(
    filler="reading readings value values avg ave average mean rms trms total tot sum net phase magnitude "
    "measured in of at per ln abc l123 3phase volume wert messwert waarde valeur gesamt summe mittel "
    "mittelwert moyenne medio media priem grid electric electricity electrical ac eff"
)
# A column with one of these is about a reading, or is a quantity that the estimator has no use for.
NOT_A_READING = {
    word: reason
    for reason, words in {
        "ignored by columns= or a preset": "ignore",
        "minima, maxima or spreads": "min max minimum maximum mins maks maxi mini minimo maximo minima "
        "maxima minimal maximal massimo lowest highest pk crest std stdev stddev deviation percentile spitze",
        "harmonics, flicker or unbalance": "thd thdu thdv thdi tdd harmonic harmonics harm interharmonic "
        "oberschwingung distortion flicker pst plt pinst unbalance imbalance unsymmetrie sequence seq dc",
        "ratings, limits or forecasts": "nominal rated contracted limit setpoint forecast capacity threshold "
        "baseline",
        "events": "event events ereignis ereignisse dip dips sag sags swell swells transient transients",
        "remarks on readings": "status flag quality",
        "money": "price cost costs tax vat standing eur usd gbp preis kosten",
        "apparent power": "apparent aprt kva mva vah kvah mvah scheinleistung apparente aparente",
        "the neutral or earth": "neutral ng ne npe pe earth ground nulleiter",
        "shares, losses or differences": "factor powerfactor pf cos cosphi tan tg percent loss losses drop "
        "selfconsumption eigenverbrauch eigendeckung autoconsumo autocons",
        "other quantities": "frequency freq frequenz hz temperature temp humidity gas co2 therm therms m3 "
        "otherobis",
    }.items()
    for word in words.split()
}
MAGNITUDES = {"abs", "absolute"}
POWER_FACTORS = {
    *("pf", "powerfactor", "leistungsfaktor", "dpf", "displacement powerfactor"),
    *("cos phi", "cosphi", "cos φ", "cosφ"),
}
# A letter after one of these numbers a thing, and is no phase.
NUMBERED = {
    "class",
    "meter",
    "channel",
    "feeder",
    "building",
    "block",
    "house",
    "flat",
    "zone",
    "type",
    "site",
}
KNOWN = {
    *(*UNITS, *QUANTITIES, *DIRECTIONS, *REACTANCES, *QUADRANTS, *PHASES, *TARIFFS, *COUNTING),
    *(*SAMPLES, *FUNDAMENTAL, *MAGNITUDES, *FILLERS, "va"),
}

TIME_WORDS = _table(
    time="time timestamp datetime date stamp ts t zeit zeitstempel zeitpunkt uhrzeit datum tijd tijdstip "
    "heure horodate fecha hora",
    hour="hour hr he stunde uur ora godzina",
    step="step steps timestep",
    start="from start starting begin beginning van von beginn debut fra",
    end="to until end ending stop tot bis ende fin til",
    filler="utc gmt local reading read measurement interval period of at and de s sec seconds ms unix epoch "
    "iso cet cest mez mesz eet est cst mst pst aest bst",
)
METER_WORDS = _table(
    meter="meter meters device customer ean mpan mprn nmi cups prm pod esiid serial sensor zahler zahlpunkt "
    "zahlernummer compteur meterid deviceid element",
    bus="bus node knoten busname busid",
    load="load loadname",
    filler="id identifiant name index code number no nr point metering",
)
DIRECTION_HEADERS = ("direction", "richtung", "energierichtung", "richting", "sens", "sentido")
ROLES = _table(
    register="register channel quantity variable measurement measurand parameter obis obiscode kanal "
    "messgrosse field metric suffix " + " ".join(DIRECTION_HEADERS),
    tariff="tariff tarif tarief",
    unit="unit units uom einheit eenheid unite enhet",
    phase="phase fase",
    value="value values volume volum reading wert messwert waarde valeur",
    status="status validatiestatus validationstatus quality qualitat kvalitet flag flags flagging estimated "
    "valid",
    duration="duration resolution dauer",
    zone="timezone tz zeitzone",
    multiplier="multiplier wandlerfaktor",
    multiply="multiply",
)
