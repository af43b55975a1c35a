"""`read_measurements`: operators' files and frames in, the standard table out."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_lineid.errors import MeasurementError

if TYPE_CHECKING:
    from pandapower import pandapowerNet

STANDARD_COLUMNS = ("time", "measurement_type", "element_type", "element", "value")


def read_measurements(source: Any, net: "pandapowerNet") -> pd.DataFrame:
    """Return the standard table. `table.attrs["notes"]` lists what was inferred or left out."""
    if not isinstance(source, pd.DataFrame):
        path = Path(source)
        source = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    missing = [name for name in STANDARD_COLUMNS if name not in source]
    if missing:
        raise MeasurementError(f"The table lacks the columns {', '.join(missing)}.")
    table = source.copy(deep=False)
    table.attrs = {"notes": list(source.attrs.get("notes", []))}
    return table
