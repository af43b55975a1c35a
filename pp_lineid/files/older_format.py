"""Writes a net back in the older JSON format that it was read from.

pandapower converts a net on loading, and older releases cannot solve the converted one. So only the cells
that have changed since the conversion are carried over into the original file.
"""

import json
from typing import Any

import pandapower as pp
from pandapower import __format_version__

SOURCE = "_lineid_older_file"  # pandapower saves no key that starts with an underscore
Json = dict[str, Any]


def remember(net: Any, top: Json, text: str) -> None:
    """`top` is the parsed `text`, from which `net` was converted."""
    parts = top.get("_object")
    if isinstance(parts, dict) and parts.get("format_version", __format_version__) != __format_version__:
        net[SOURCE] = text


def in_older_format(net: Any) -> str | None:
    """None if that format cannot hold the net's changes."""
    top = json.loads(net[SOURCE])
    old, converted, new = top["_object"], _parts(pp.from_json_string(net[SOURCE], convert=True)), _parts(net)
    for name in converted.keys() - new.keys():
        old.pop(name, None)
    for name, part in new.items():
        if part != converted.get(name):
            versions = old.get(name), converted.get(name), part
            old[name] = _carried_over(*versions) if all(map(_is_table, versions)) else part
    text = json.dumps(top, indent=2)
    back = _parts(pp.from_json_string(text, convert=True))
    return text if all(_content(back.get(name)) == _content(part) for name, part in new.items()) else None


def _parts(net: Any) -> Json:
    return dict(json.loads(pp.to_json(net))["_object"])


def _is_table(part: Any) -> bool:
    return isinstance(part, dict) and part.get("_class") == "DataFrame" and part.get("orient") == "split"


def _rows(table: Json) -> tuple[list[str], dict[str, Json]]:
    """The columns, and each row's cells by its index as JSON."""
    split = json.loads(table["_object"])
    rows = zip(split["index"], split["data"], strict=True)
    return split["columns"], {json.dumps(k): dict(zip(split["columns"], row, strict=True)) for k, row in rows}


def _content(part: Any) -> Any:
    """To compare by. Each pass through a file rounds the last digit."""
    if not _is_table(part):
        return part
    return {
        index: {c: f"{v:.12g}" if isinstance(v, int | float) else v for c, v in row.items() if v is not None}
        for index, row in _rows(part)[1].items()
    }


def _carried_over(old: Any, converted: Any, new: Json) -> Json:
    (old_columns, old_rows), (known, known_rows), (new_columns, new_rows) = map(_rows, (old, converted, new))
    columns = [c for c in old_columns if c in new_columns or c not in known]
    columns += [c for c in new_columns if c not in known and c not in columns]
    data, changed = [], set[str]()
    for index, row in new_rows.items():
        before = known_rows.get(index, {})
        changes = {c: value for c, value in row.items() if c not in before or before[c] != value}
        data.append([(old_rows.get(index, {}) | changes).get(column) for column in columns])
        changed |= changes.keys()
    split = {"columns": columns, "index": [json.loads(index) for index in new_rows], "data": data}
    types = old.get("dtype", {}) | {c: kind for c, kind in new["dtype"].items() if c in changed}
    return {**old, "_object": json.dumps(split), "dtype": {c: types[c] for c in columns if c in types}}
