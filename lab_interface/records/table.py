"""From a journal's points to the standard table."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from lab_interface.records.journal import Point
from lab_interface.setup.lab import Lab
from lab_interface.setup.network import Network

_COLUMNS = ["time", "measurement_type", "element_type", "element", "value", "std_dev", "side", "phase"]
# A meter that shows the same digits for a whole window is not exact.
_LEAST_STD_PU, _LEAST_STD_W = 1e-5, 0.5


def standard_table(lab: Lab, network: Network, points: Sequence[Point]) -> pd.DataFrame:
    table = pd.DataFrame([row for point in points for row in _rows(lab, network, point)], columns=_COLUMNS)
    return table.drop(columns=[name for name in ("side", "phase") if table[name].isna().all()])


def gap_table(points: Sequence[Point]) -> pd.DataFrame:
    rows = [
        (_stamp(point), meter, quantity, reason)
        for point in points
        for meter, gaps in point.gaps.items()
        for quantity, reason in gaps.items()
    ]
    table = pd.DataFrame(rows, columns=["time", "meter", "quantity", "reason"], dtype=str)
    return table.replace(r"^([=+\-@])", r"'\1", regex=True)  # or a spreadsheet would run it as a formula


def _rows(lab: Lab, network: Network, point: Point) -> Iterator[tuple[Any, ...]]:
    time = _stamp(point)
    for name, site in network.meters.items():
        meter, readings = lab.config.meters[name], point.readings[name]
        element = ("bus", site.bus) if site.line is None else ("line", site.line)
        for suffix in lab.suffixes:
            phase = suffix[1:] or None
            if mean := readings.get(f"v{suffix}"):
                std_pu = max(mean.standard_error / site.nominal_v, _LEAST_STD_PU)
                yield time, "v", "bus", site.bus, mean.value / site.nominal_v, std_pu, None, phase
            for kind in "pq" if meter.power else "":
                if mean := readings.get(kind + suffix):
                    # No mean removes a meter's fixed error, and the estimator learns only the voltages'.
                    fixed_w = mean.value * meter.accuracy_class / 300
                    std_w = max(math.hypot(mean.standard_error, fixed_w), _LEAST_STD_W)
                    yield time, kind, *element, mean.value / 1e6, std_w / 1e6, site.side, phase


def _stamp(point: Point) -> str:
    return point.time.isoformat(timespec="milliseconds")
