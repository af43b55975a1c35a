"""A result's tables for people outside Python, with the operator's own names and ids."""

from typing import Any

import pandas as pd

from pp_lineid.handover.changes import labels

WORK_ORDER_COLUMNS = {
    **dict.fromkeys(("kind", "status", "element_type"), "object"),
    **{"element": "int64", "name": "object", "origin_id": "object", "bus": "int64", "bus_name": "object"},
    **{"recorded": "object", "proposed": "object", "effect_pu": "float64", "message": "object"},
}


def work_orders(net: Any, proposals: pd.DataFrame) -> pd.DataFrame:
    """A row for each visit, in the proposals' order."""

    def label(table: str, column: str, element: Any) -> str | None:
        return labels(net[table], column, [element])[0]

    def in_words(kind: str, value: Any) -> str | None:
        if kind == "connection":
            return f"bus {value}" + (f" ({name})" if (name := label("bus", "name", value)) else "")
        return None if pd.isna(value) is True else str(value)

    rows = [
        row
        | {column: label(row["element_type"], column, row["element"]) for column in ("name", "origin_id")}
        | {column: in_words(row["kind"], row[column]) for column in ("recorded", "proposed")}
        | {"bus_name": label("bus", "name", row["bus"])}
        for row in proposals.to_dict("records")
    ]
    return pd.DataFrame(rows, columns=list(WORK_ORDER_COLUMNS)).astype(WORK_ORDER_COLUMNS)


def bus_table(net: Any, by_bus: pd.DataFrame) -> pd.DataFrame:
    about = {column: labels(net.bus, column, by_bus.index) for column in ("name", "origin_id")}
    named = pd.DataFrame(about, by_bus.index, dtype=object)
    table = named.join(by_bus.drop(columns=list(about), errors="ignore")).rename_axis("bus")
    table.attrs = by_bus.attrs
    return table
