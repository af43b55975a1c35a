"""pandapower's JSON reader, spared the work that is the same for every file.

It builds an empty net and parses some seventy empty tables each time, which is most of what a feeder costs.
Both are still made by pandapower, but once in a process, and then copied.
"""

import copy
import json
from functools import cache, lru_cache
from typing import Any

import pandas as pd


def net_from_json(text: str, top: dict[str, Any]) -> Any:
    """`top` is the text as plain JSON."""
    import pandapower as pp

    entries = top.get("_object")
    if not isinstance(entries, dict) or text.count("pandapowerNet") != 1:  # an old format, or nets in a net
        return pp.from_json_string(text, convert=True)
    start, rest = copy.copy(_empty_net()), {}
    for name, value in _empty_net().items():
        if name not in entries:
            start[name] = value.copy() if isinstance(value, pd.DataFrame) else copy.deepcopy(value)
    for name, entry in entries.items():
        if _is_empty_table(entry):
            start[name] = _empty_table(json.dumps(entry)).copy()
        else:
            start[name], rest[name] = None, entry  # it keeps its place in the order
    return pp.from_json_string(
        json.dumps(top | {"_object": rest}), convert=True, empty_dict_like_object=start
    )


def _is_empty_table(entry: Any) -> bool:
    is_table = isinstance(entry, dict) and entry.get("_class") == "DataFrame"
    return is_table and str(entry.get("_object")).endswith('"index":[],"data":[]}')


@cache
def _empty_net() -> Any:
    import pandapower as pp

    return pp.create_empty_network()


@lru_cache(maxsize=1024)
def _empty_table(entry: str) -> pd.DataFrame:
    import pandapower as pp

    return pp.from_json_string(entry, convert=False)
