"""Copies of a net that hold only what a load flow needs. They are far quicker than a deep copy."""

import copy
from functools import cache
from typing import Any

import pandapower as pp
import pandas as pd

SETTINGS = ("sn_mva", "f_hz", "user_pf_options")


def contents(net: Any) -> dict[str, Any]:
    """Detached from the net, so that later edits of it do not show."""
    tables = {
        name: table.copy()
        for name, table in net.items()
        if isinstance(table, pd.DataFrame)
        and len(table)
        and not name.startswith(("res_", "_"))
        and name not in ("controller", "measurement", "output_writer")
    }
    return tables | {name: copy.copy(net[name]) for name in SETTINGS if name in net}


def net_from(parts: dict[str, Any]) -> Any:
    net = pp.pandapowerNet.__new__(pp.pandapowerNet)
    net.__dict__.update(_empty_net().__dict__)
    dict.update(net, {name: copy.copy(part) for name, part in {**_empty_net(), **parts}.items()})
    return net


@cache
def _empty_net() -> Any:
    return pp.create_empty_network(add_stdtypes=False)
