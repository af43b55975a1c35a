"""Power factors and phase angles in the standard table, which has no place for them, as P and Q."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader.conversion.physics import Readings, apparent_power
from pp_lineid.files.reader.conversion.power_factor import from_angle, from_apparent, reactive_power
from pp_lineid.files.reader.conversion.units import kv_per_unit
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.words.glossary import Glossary
from pp_lineid.files.reader.words.meanings import SHIFTS, Meaning, meaning_of

if TYPE_CHECKING:
    from pandapower import pandapowerNet

PLACE = ["element_type", "element", "side", "meter"]


def shift_of(measurement_type: str, glossary: Glossary) -> Meaning | None:
    meaning = meaning_of(glossary(measurement_type))
    return meaning if meaning and meaning.quantity in SHIFTS else None


def bus_of(net: "pandapowerNet", element_type: str, element: int, side: str | None = None) -> int | None:
    elements, column = net.get(element_type), f"{side}_bus" if side else "bus"
    if not isinstance(elements, pd.DataFrame) or element not in elements.index:
        return None
    return (
        element
        if element_type == "bus"
        else int(elements.at[element, column])
        if column in elements
        else None
    )


def with_powers(
    frame: pd.DataFrame,
    shifts: Mapping[str, Meaning],
    to_neutral: Collection[int],
    net: "pandapowerNet",
    table: Table,
) -> pd.DataFrame:
    """`shifts` gives the meaning of each such measurement type. Currents that went into a power go."""
    keys = _keys(frame)
    places = {place: frame.iloc[rows] for place, rows in keys.groupby(PLACE).indices.items()}
    new, is_spent = [], frame["measurement_type"].isin(list(shifts))
    for (element_type, element, side, meter), rows in places.items():
        kinds, label = set(rows["measurement_type"]), f"{element_type} {element}"
        if not kinds & shifts.keys() or "q" in kinds:
            continue
        if (bus := bus_of(net, element_type, element, side)) is None:
            raise MeasurementError(
                f"{table.cells.name} has a power factor or angle at {label}, which has no bus in the net."
            )
        own, at_bus = (
            _series(rows, keys),
            places.get(("bus", bus, "", meter), places.get(("bus", bus, "", ""), rows)),
        )
        readings = {key: values for key, values in _series(at_bus, keys).items() if key[0] == "v"} | own
        kv = kv_per_unit(float(net.bus.vn_kv[bus]), bus in to_neutral, table.layout)
        kind = min(kinds & shifts.keys(), key=lambda kind: (shifts[kind].quantity == "pf", kind))
        for phase in (phase for quantity, phase in own if quantity == kind):
            values, meaning = own[kind, phase], shifts[kind]
            if ("p", phase) in own and meaning.quantity == "pf":
                powers = {"q": reactive_power(own["p", phase], values, label, table.notes)}
            elif ("p", phase) in own:
                powers = {"q": from_angle(own["p", phase], values, meaning, label, table.notes)}
            elif (apparent := apparent_power(readings, phase, *kv)) is not None:
                powers = dict(
                    zip("pq", from_apparent(apparent, values, meaning, kind, label, table.notes), strict=True)
                )
                is_spent[rows.index[rows["measurement_type"] == "i"]] = True
            else:
                raise MeasurementError(
                    f"In {table.cells.name}, {label} has {kind!r}, but neither an active power nor a voltage "
                    "and a current of the same phase. Add those, or remove these rows."
                )
            models = rows[(rows["measurement_type"] == kind) & (keys["phase"][rows.index] == (phase or ""))]
            models = models.drop(columns="std_dev", errors="ignore").drop_duplicates("time")
            new += [
                models.assign(measurement_type=name, value=models["time"].map(each))
                for name, each in powers.items()
            ]
    whole = pd.concat([frame[~is_spent], *new]).dropna(subset="value")
    return whole.sort_values("time", kind="stable", ignore_index=True)


def _keys(frame: pd.DataFrame) -> pd.DataFrame:
    labels: dict[str, Any] = {
        name: frame[name].fillna("") if name in frame else "" for name in (*PLACE, "phase")
    }
    return pd.DataFrame(labels)


def _series(rows: pd.DataFrame, keys: pd.DataFrame) -> Readings:
    groups = rows.groupby([rows["measurement_type"], keys["phase"][rows.index]])
    return {(kind, phase or None): own.groupby("time")["value"].mean() for (kind, phase), own in groups}
