"""`read_measurements`: operators' files and frames in, the standard table out."""

import os
from collections.abc import Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_lineid.errors import OptionError
from pp_lineid.files.reader.layout import make_layout
from pp_lineid.files.reader.words.meanings import SHIFTS, meaning_of
from pp_lineid.files.reader.words.spelling import words_of

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def read_measurements(
    source: Any,
    net: "pandapowerNet",
    *,
    layout: str | os.PathLike[str] | None = None,
    meters: Mapping[Any, Any] | None = None,
    match: str | None = None,
    columns: Mapping[Any, str] | None = None,
    generation_positive: bool | None = None,
    nominal_v: float | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    interval: str | timedelta | None = None,
    resample: str | timedelta | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    keep_detail: bool | None = None,
) -> pd.DataFrame:
    """Read meter data into the standard table, in pandapower's units and signs.

    Most files need no argument. Whatever was inferred or left out is said in `table.attrs["notes"]`; what
    cannot be inferred raises one `MeasurementError` with all open questions and their possible answers.

    Parameters
    ----------
    source
        A DataFrame; a CSV, xlsx, Parquet, NEM12, MSCONS, P1 or PRIME file; a folder, archive or pattern of
        them; pandapower's OutputWriter, its `output` or its folder; or a list of these. A dict's keys name
        each table's meter or quantity.
    net
        The net whose buses and loads the meters are matched to. It is not changed.
    layout
        A TOML file that holds any of the arguments below.
    meters
        Where each meter is: a bus index, a name in the net, "ignore", or a place such as "load 3",
        "bus 4 L2", "line 0 from" or "line 0 from reversed".
    match
        "bus_index", "bus_name" or "load_name", where the meters' names could be several of these.
    columns
        What headers, registers or words in them mean: `{"Spg": "voltage V", "Abgabe": "export"}`.
    generation_positive
        True if the files count generation as positive. The standard table keeps its own signs.
    nominal_v
        The reading in volts that stands for 1 pu, if the bus's rating does not give it.
    timezone
        The zone of time stamps without an offset, such as "Europe/Brussels".
    dayfirst
        Whether 01/02/2025 is the first of February.
    interval
        The time over which each energy reading was counted, such as "15min".
    resample
        Average the meters' readings over intervals of this length.
    decimal
        "." or ",".
    encoding
        Of text files without a byte-order mark, such as "cp1250".
    keep_detail
        Keep each phase's and each meter's voltages and each meter's own stamps, and give every known window.
    """
    settings = make_layout(
        layout,
        {
            "meters": meters,
            "match": match,
            "columns": columns,
            "generation_positive": generation_positive,
            "nominal_v": nominal_v,
            "timezone": timezone,
            "dayfirst": dayfirst,
            "interval": interval,
            "resample": resample,
            "decimal": decimal,
            "encoding": encoding,
            "keep_detail": keep_detail,
        },
    )
    if not (isinstance(net, Mapping) and isinstance(net.get("bus"), pd.DataFrame)):
        raise OptionError(f"The second argument must be a pandapower net, not {type(net).__name__}.")
    if _is_standard_already(source) and settings.timezone is None and not settings.columns:
        table = source.copy(deep=False)  # the same arrays, with notes of its own
        table.attrs = {"notes": list(source.attrs.get("notes", []))}
        return table

    from pp_lineid.files.reader.joining import Reader

    return Reader(net, settings).read(source)


def read_for_estimate(
    source: Any, net: "pandapowerNet", method: str, layout: Any = None, **options: Any
) -> pd.DataFrame:
    """With all detail for the methods that model each meter, unless the user says otherwise."""
    settings = make_layout(layout, options)
    if settings.keep_detail is None and settings.resample is None:
        options["keep_detail"] = method in ("wls", "wlav")
    return read_measurements(source, net, layout=layout, **options)


def _is_standard_already(source: Any) -> bool:
    """Judged by the columns' names and types and by the kinds of reading: it may have ten million rows."""
    if not isinstance(source, pd.DataFrame) or not source.columns.is_unique or "unit" in source:
        return False
    kinds = {name: dtype.kind for name, dtype in source.dtypes.items()}
    required = {
        "time": "Miuf",
        "measurement_type": "OU",
        "element_type": "OU",
        "element": "iu",
        "value": "fiu",
    }
    is_typed = all(kinds.get(name, "?") in allowed for name, allowed in required.items())
    if not is_typed or any(
        kinds.get(name, "f") not in "fiu" for name in ("std_dev", "window_s", "accuracy_class")
    ):
        return False
    try:
        others = set(source["measurement_type"].unique()) - {"v", "va", "p", "q", "i"}
    except TypeError:  # cells that are lists
        return False
    return not any(
        (meaning := meaning_of(words_of(str(kind)))) and meaning.quantity in SHIFTS for kind in others
    )
