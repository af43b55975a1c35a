"""Known readings, written in a random layout. Some of its words are unknown to the reader."""

import csv
import io

import numpy as np
import pandas as pd

BUS_OF = {"Farm": 7, "Flats": 9}
VOLTAGES = (
    "Voltage {} (V)",
    "U {} avg [V]",
    "Vrms_{}_avg",
    "Spannung {} Mittelwert",
    "U {} avg. 10 min [Volt]",
    "Napięcie {} [V]",
)
PHASE_NAMES = (
    ("L1", "L2", "L3"),
    ("A", "B", "C"),
    ("AN", "BN", "CN"),
    ("L1-N", "L2-N", "L3-N"),
    ("phase 1", "phase 2", "phase 3"),
)
DIRECTIONS = (
    *(
        ("Import", "Export"),
        ("Bezug", "Lieferung"),
        ("delivered", "returned"),
        ("A+", "A-"),
        ("Afname", "Injectie"),
    ),
    *(
        ("from grid", "to grid"),
        ("Import", "Myynti"),
        ("Osto", "Myynti"),
        ("in", "out"),
        ("consumption", "Abgabe"),
    ),
)
SPARE = {
    "U max (V)": 240,
    "Voltage min": 220,
    "|P| (kW)": 9,
    "Peak demand (kW)": 9,
    "THD U (%)": 2,
    "Frequency (Hz)": 50,
    "U N-PE (V)": 1,
    "S (VA)": 900,
    "Cost (EUR)": 1,
    "Temperature": 20,
    "Gas (kWh)": 3,
    "Pst": 1,
    "U H3 (V)": 2,
}
SPELT_DATES = ("%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d %b %Y")


def random_export(seed):
    """The file's name, its content, and its readings in kW and V by time, kind, bus and phase."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    step = pd.Timedelta(minutes=pick(10, 15, 30, 60))
    start = pd.Timestamp("2025-05-01") + pd.Timedelta(days=int(rng.integers(28)), hours=pick(0, 0, 11, 22))
    times, meters = pd.date_range(start, periods=pick(5, 9, 26), freq=step), list(BUS_OF)[: pick(1, 2)]
    phases = dict(zip("abc", pick(*PHASE_NAMES), strict=True)) if pick(0, 1) else {None: ""}
    voltage, ways, unit = pick(*VOLTAGES, None), pick(*DIRECTIONS, None), pick("kW", "W", "kWh", "Wh")
    is_counter = "h" in unit and ways and pick(0, 1)
    per_kw = (1 if "k" in unit else 1000) * (step / pd.Timedelta(hours=1) if "h" in unit else 1)
    truth, cells = {}, []
    for meter in meters:
        for phase, name in phases.items():
            volts, flows = (
                rng.integers(2250, 2400, len(times)) / 10,
                0.12 * rng.integers(0, 40, (2, len(times))),
            )
            flows[:, :3] = [[2.4, 0.6, 1.2], [0.6, 1.8, 0.12]]  # so that no register seems to count up
            if voltage:
                cells.append((meter, voltage.format(name), volts))
                truth |= {(time, "v", BUS_OF[meter], phase): v for time, v in zip(times, volts, strict=True)}
            known = times[:-1] if is_counter else times
            truth |= {
                (time, "p", BUS_OF[meter], phase): kw
                for time, kw in zip(known, flows[0] - flows[1], strict=False)
            }
            registers = zip(ways, flows, strict=True) if ways else [("Active", flows[0] - flows[1])]
            for way, kws in registers:
                amounts = per_kw * np.cumsum([9000, *kws[:-1]]) if is_counter else kws * per_kw
                cells.append((meter, f"{way} {name} ({unit})", amounts))
        for header in list(SPARE)[rng.integers(len(SPARE)) :][: pick(0, 3)]:
            cells.append((meter, header, SPARE[header] + rng.random(len(times)).round(2)))
    stamps, shift = _time_columns(times, step, pick)
    truth = {(shift(time), *rest): value for (time, *rest), value in truth.items()}
    return *_saved(_tables(cells, stamps, meters, pick), meters, pick), truth


def _time_columns(times, step, pick):
    """The columns, and what turns a time into the one that the reader should give."""
    spelling, clock = pick(*SPELT_DATES), pick("%H:%M", "%H:%M:%S", "%I:%M %p")
    dates, clocks, stamps = (times.strftime(each) for each in (spelling, clock, f"{spelling} {clock}"))
    last = times + step - pd.Timedelta(pick("0s", "1s", "1min"))
    local = [
        {pick("Time", "Timestamp", "Zeitraum"): stamps},
        {"Date": dates, pick("Time", "Kello"): clocks},
        {"Start": stamps, "End": last.strftime("%Y-%m-%d %H:%M:%S")},
        {"Date": dates, "Start time": clocks, "End time": last.strftime("%H:%M:%S")},
        {"Date": dates, "Interval": clocks + " - " + (times + step).strftime(clock)},
        {"From": [stamps[0]] * len(times), "To": [stamps[-1]] * len(times), "Time": stamps},
        {"Date": dates, "Hour": times.hour, "Minute": times.minute},
        {"Date": dates, pick("Period", "Interval ending"): 1 + (times - times.normalize()) // step},
    ]
    zoned = [
        {"Date": dates, "Time (UTC+2)": clocks},
        {"Time": times.strftime("%Y-%m-%dT%H:%M:%S+02:00")},
        {"timestamp": times.asi8 // 10**9 - 7200},
    ]
    columns = pick(*local, *zoned)
    is_zoned = any(columns is each for each in zoned)
    return pd.DataFrame(
        {name: list(cells) for name, cells in columns.items()}
    ), lambda time: (time - pd.Timedelta("2h")).tz_localize("UTC") if is_zoned else time


def _tables(cells, stamps, meters, pick):
    """Each with its title."""
    own = {
        meter: stamps.assign(**{name: values for of, name, values in cells if of == meter})
        for meter in meters
    }
    shape = pick("meter column", "wide", "registers", "blocks")
    if shape == "blocks":
        return [(f"Meter: {meter}", table) for meter, table in own.items()]
    if shape == "wide":
        return [("", stamps.assign(**{f"{meter} {name}": values for meter, name, values in cells}))]
    if shape == "meter column":
        return [("", pd.concat(table.assign(Meter=meter) for meter, table in own.items()))]
    label = pick("Register", "Channel", "Suure")
    return [
        (
            "",
            pd.concat(
                stamps.assign(Meter=meter, **{label: name}, Value=values) for meter, name, values in cells
            ),
        )
    ]


def _saved(tables, meters, pick):
    separator, text = pick(",", ";", "\t"), io.StringIO()
    decimal, writer = "." if separator == "," else pick(".", ","), csv.writer(text, delimiter=separator)
    has_notes, order = pick(0, 1), pick(1, 1, -1)
    for title, table in tables:
        writer.writerows(
            [[title or pick("", "Export of readings")], [*table.columns, *["Notes"] * has_notes]]
        )
        for row in table[::order].itertuples(index=False):
            cells = [f"{cell:.4f}".replace(".", decimal) if isinstance(cell, float) else cell for cell in row]
            writer.writerow(cells + ["checked"] * (has_notes and pick(0, 0, 1)))
    return pick("export.csv", f"{meters[0]}.csv"), text.getvalue().encode(
        pick("utf-8", "utf-8-sig", "utf-16")
    )
