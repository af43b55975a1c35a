"""A small net, readings with values worked out by hand, and the same readings in each shape."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from pp_lineid.files.measurements import read_measurements

PHASE_V = 400 / np.sqrt(3)
DAY = "2025-05-13"
TIMES = pd.date_range("2025-05-13 08:00", periods=4, freq="15min")
BUS_OF = {"Müller 1": 4, "Farm": 7}
READINGS = pd.DataFrame(
    {
        "meter": np.repeat(list(BUS_OF), 4),
        "time": np.tile(TIMES, 2),
        "voltage (V)": [230.12, 231.5, 229.875, 228.0, 232.25, 233.0, 229.5, 230.75],
        "power (W)": [1200.5, 340.0, -2500.25, 80.0, 4000.0, 0.0, 15.5, -7.25],
        "reactive power (kvar)": [0.5, -0.25, 0.125, 0.0, 1.5, 0.75, -0.5, 0.375],
    }
)


@cache
def _net():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20.0, 0.4], name=["supply", "busbar"])
    pp.create_buses(net, 3, 0.4, name=[*BUS_OF, "Flats"], index=[4, 7, 9])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 4, 7], [4, 7, 9], 0.2, "NAYY 4x50 SE", name=["first", "second", "third"])
    pp.create_loads(net, [4, 7, 9, 9], 0.004, name=["H-100", "H-200", "H-301", "H-302"])
    pp.create_sgen(net, 7, 0.01, name="Roof")
    return net


def small_net():
    return copy.deepcopy(_net())


def read(source, **options):
    return read_measurements(source, _net(), **options)


def notes(table):
    return " ".join(table.attrs["notes"])


def values(table, measurement_type, element=None, **labels):
    labels = {"measurement_type": measurement_type, **labels} | (
        {} if element is None else {"element": element}
    )
    return table.value[np.all([table[name] == label for name, label in labels.items()], axis=0)].tolist()


def expected():
    scales = {"v": ("voltage (V)", PHASE_V), "p": ("power (W)", 1e6), "q": ("reactive power (kvar)", 1e3)}
    rows = [
        (row["time"], measurement_type, "bus", BUS_OF[row["meter"]], row[column] / scale)
        for _, row in READINGS.iterrows()
        for measurement_type, (column, scale) in scales.items()
    ]
    return pd.DataFrame(rows, columns=["time", "measurement_type", "element_type", "element", "value"])


def assert_same(table, other):
    def ordered(frame):
        return frame.sort_values(list(frame.columns.drop("value"))).reset_index(drop=True)

    pd.testing.assert_frame_equal(ordered(table), ordered(other), rtol=1e-12, atol=1e-15)


def per_channel():
    wide = READINGS.pivot(index="time", columns="meter")
    return wide.set_axis([f"{meter} {quantity}" for quantity, meter in wide.columns], axis=1).reset_index()


def per_register():
    rows = READINGS.melt(["meter", "time"], var_name="register")
    rows[["register", "unit"]] = rows.register.str.extract(r"(.*) \((.*)\)")
    return rows


SHAPES = {
    "standard": expected,
    "per_meter": READINGS.copy,
    "per_channel": per_channel,
    "per_register": per_register,
}


def series(times=TIMES, meter="Farm", **columns):
    """One meter's rows; `p_kw=[...]` is a column of that name."""
    return pd.DataFrame({"time": times, "meter": meter, **columns})


def found(table):
    """By `time kind[phase][@bus]`, in V, kW and kvar. The time is short on the usual day, with Z in UTC."""
    readings = {}
    for row in table.itertuples():
        time = str(row.time)
        time = time[:19].removesuffix(":00") + "Z" * time.endswith("+00:00")
        key = f"{time.removeprefix(DAY).strip()} {row.measurement_type}{getattr(row, 'phase', None) or ''}"
        scale = {"v": PHASE_V, "va": 1}.get(row.measurement_type, 1e3)
        readings[key + f"@{row.element}" * (row.element != 7)] = row.value * scale
    assert len(readings) == len(table)
    return readings


def read_text(tmp_path, text, name="Farm.csv", **options):
    (tmp_path / name).write_bytes(text.encode())
    return read(tmp_path / name, **options)
