"""Reading and writing pandapower nets, without running anything that a file names."""

import json
import os
import warnings
from contextlib import suppress
from enum import Enum
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_lineid.errors import LineIdError, LineIdWarning, NetError
from pp_lineid.files.cgmes.model import CgmesModel, is_cgmes
from pp_lineid.files.net_json import net_from_json
from pp_lineid.files.tables import require_suffix, write_sheets, writing
from pp_lineid.files.workbook import own_sheets, read_sheets

if TYPE_CHECKING:
    from pandapower import pandapowerNet

NET_SUFFIXES = (".json", ".xlsx")
PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
TABLE_CLASSES = {
    ("pandas", "DataFrame"),
    ("pandas", "Series"),
    ("pandas.core.frame", "DataFrame"),
    ("pandas.core.series", "Series"),
}
PLAIN_CLASSES = {
    ("pandapower.auxiliary", "pandapowerNet"),
    ("geopandas.geodataframe", "GeoDataFrame"),
    ("networkx", "MultiGraph"),
    ("numpy", "array"),
    *(("builtins", name) for name in ("complex", "tuple", "set", "frozenset")),
    *(("shapely", name) for name in ("Point", "LineString", "Polygon")),
}
# Where pandapower keeps the objects that a net may hold: controllers, data sources, relays.
OBJECT_PACKAGES = ("pandapower.control.", "pandapower.timeseries.", "pandapower.protection.")


def read_net(path: str | os.PathLike[str]) -> "pandapowerNet":
    """Read a net from pandapower's JSON or Excel format, or from CGMES 2.4.15 or 3.0.

    pandapower's loader imports whatever module a file names, so a file is refused if it holds anything but
    tables, numbers and pandapower's own objects. Pickles are never opened.

    Parameters
    ----------
    path : str or path
        A `.json` or `.xlsx` file; or the CGMES files of one model, as a folder, a zip or a pattern.

    Raises
    ------
    LineIdError
        If the file cannot be read, holds no net, or is refused.
    """
    import pandapower as pp

    path = Path(path)
    suffix = path.suffix.lower()
    if suffix in PICKLE_SUFFIXES:
        raise NetError(
            f"{path} is a pickle, and opening a pickle runs code. If you trust it, convert it in Python: "
            f"pandapower.to_json(pandapower.from_pickle({path.name!r}), {path.stem + '.json'!r})"
        )
    if is_cgmes(path):
        return CgmesModel(path).net()
    if suffix not in NET_SUFFIXES and not path.exists():
        raise NetError(f"There is no file or folder {path}. Check the path.")
    if suffix not in NET_SUFFIXES:
        raise NetError(
            f"{path} is not a net file: give pandapower's .json or .xlsx, or a folder of CGMES files."
        )
    try:
        net = _read_json(path) if suffix == ".json" else _read_excel(path)
    except LineIdError as error:
        raise NetError(f"{path} {error}") from None
    except OSError as error:
        raise NetError(f"Cannot read the net {path}: {error.strerror or error}.") from error
    except Exception as error:  # a damaged file fails inside pandapower in too many ways to list
        raise NetError(f"{path} cannot be read as a pandapower net: {error}") from error
    if not isinstance(net, pp.pandapowerNet) or not isinstance(net.get("bus"), pd.DataFrame):
        raise NetError(f"{path} holds no pandapower net. Save one with pandapower.to_json(net, path).")
    return net


def write_net(net: "pandapowerNet", path: str | os.PathLike[str]) -> None:
    """Write a net atomically, as JSON or Excel by the suffix.

    A net that `read_net` took from an older pandapower's JSON is saved in that format, with only its changes
    carried over, so that the older pandapower can still use it.

    Parameters
    ----------
    net : pandapowerNet
    path : str or path
        Ends in `.json` or `.xlsx`.
    """
    from pandapower.io_utils import to_dict_of_dfs

    suffix = require_suffix(path, NET_SUFFIXES, "a net")
    with writing(path) as scratch:
        if suffix == ".json":
            scratch.write_text(_as_json(net), encoding="utf-8")
        else:  # pandapower.to_excel would turn a name like "=A1" into a formula
            sheets = to_dict_of_dfs(net, include_results=True, include_empty_tables=False)
            write_sheets(sheets, scratch, index=True)


def _read_json(path: Path) -> Any:
    from pp_lineid.files.older_format import remember

    content = path.read_bytes()
    text = content.decode(json.detect_encoding(content))
    top = json.loads(text, object_hook=_screen)
    is_net = isinstance(top, dict) and (top.get("_class") == "pandapowerNet" or "bus" in top)
    if not is_net:
        return None
    net = net_from_json(text, top)
    remember(net, top, text)
    return net


def _as_json(net: "pandapowerNet") -> str:
    import pandapower as pp

    from pp_lineid.files.older_format import SOURCE, in_older_format

    text = in_older_format(net) if SOURCE in net else None
    if SOURCE in net and text is None:
        warnings.warn(
            "The net's changes do not fit the older format that it was read from, so it is saved in that of "
            f"pandapower {pp.__version__}. For an older pandapower, enter result.changes in the original.",
            LineIdWarning,
            stacklevel=3,
        )
    return text or str(pp.to_json(net))


def _read_excel(path: Path) -> Any:
    from pandapower import convert_format
    from pandapower.io_utils import from_dict_of_dfs

    sheets = read_sheets(path)
    if not {"bus", "parameters"} <= set(sheets):
        return None
    for sheet in sheets.values():
        for cell in sheet.select_dtypes(exclude="number").to_numpy().ravel():
            _screen_text(cell)
        if "geo" in sheet:
            sheet["geo"] = sheet["geo"].mask(sheet["geo"].isin(["NaN", "null"]))
    net = from_dict_of_dfs(sheets)
    for name in own_sheets(list(sheets)):
        if name in net:  # pandapower makes whole numbers of any first column that allows it
            net[name].index = sheets[name].index
    convert_format(net)
    return net


def _screen_text(text: object) -> None:
    """pandapower nests JSON inside JSON strings and Excel cells."""
    if isinstance(text, str) and "{" in text:
        with suppress(json.JSONDecodeError):
            json.loads(text, object_hook=_screen)


def _screen(entry: dict[str, Any]) -> dict[str, Any]:
    if "_module" not in entry or "_class" not in entry:
        return entry
    module, name, content = str(entry["_module"]), str(entry["_class"]), entry.get("_object")
    if (module, name) in TABLE_CLASSES:
        json.loads(content or "", object_hook=_screen)  # pandas would open anything else as a path
    elif _is_harmless(module, name):
        _screen_text(content)
    else:
        raise NetError(
            f"holds an object of {module}.{name}, and loading it would run that module's code. If you trust "
            "the file, load it with pandapower in Python and pass the net to estimate_line_params."
        )
    return entry


def _is_harmless(module: str, name: str) -> bool:
    from pandapower.io_utils import JSONSerializableClass

    if (module, name) in PLAIN_CLASSES or name == "method":  # a method is loaded as its name
        return True
    kinds: tuple[type, ...]
    if module in ("numpy", "pandas"):
        kinds = (np.number, np.bool_, pd.Index)
    elif module.startswith(OBJECT_PACKAGES):
        kinds = (JSONSerializableClass, Enum)
    else:
        return False
    if name == "function":  # looked up, never called
        return True
    found = getattr(import_module(module), name, None)
    return isinstance(found, type) and issubclass(found, kinds)
