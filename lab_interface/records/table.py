"""From a journal's points to the standard table."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

import pp_lineid
from lab_interface.records.folder import GAPS, MEASUREMENTS, RECORDED_NET
from lab_interface.records.journal import Journal, Point
from lab_interface.records.windows import as_text
from lab_interface.setup.lab import Lab
from lab_interface.setup.network import Network
from pp_lineid.files import atomic

log = logging.getLogger(__name__)

_COLUMNS = [
    *("time", "measurement_type", "element_type", "element", "value", "std_dev", "side", "phase"),
    *("meter", "accuracy_class"),
]
# A meter that shows the same digits for a whole window is not exact.
_LEAST_STD_PU, _LEAST_STD_W = 1e-5, 0.5


def save_readings(lab: Lab, network: Network, journal: Journal) -> pd.DataFrame:
    """Write the table, its gaps and the recorded net beside the journal, and return the table."""
    folder = journal.path.parent
    table, gaps = standard_table(lab, network, journal.points), gap_table(journal.points)
    atomic.write_text(folder / MEASUREMENTS, table.to_csv(index=False))
    pp_lineid.write_net(network.net, folder / RECORDED_NET)
    if len(gaps):
        atomic.write_text(folder / GAPS, gaps.to_csv(index=False))
        log.warning("%d readings are missing; %s says why.", len(gaps), folder / GAPS)
    return table


def standard_table(lab: Lab, network: Network, points: Sequence[Point]) -> pd.DataFrame:
    table = pd.DataFrame([row for point in points for row in _rows(lab, network, point)], columns=_COLUMNS)
    return table.drop(columns=[name for name in ("side", "phase") if table[name].isna().all()])


def gap_table(points: Sequence[Point]) -> pd.DataFrame:
    rows = [
        (_stamp(point), as_text(meter), quantity, as_text(reason))
        for point in points
        for meter, gaps in point.gaps.items()
        for quantity, reason in gaps.items()
    ]
    return pd.DataFrame(rows, columns=["time", "meter", "quantity", "reason"], dtype=str)


def _rows(lab: Lab, network: Network, point: Point) -> Iterator[tuple[Any, ...]]:
    time = _stamp(point)
    for name, site in network.meters.items():
        meter, readings = lab.config.meters[name], point.readings[name]
        element = ("bus", site.bus) if site.line is None else ("line", site.line)
        source = as_text(name), meter.accuracy_class
        for suffix in lab.suffixes:
            phase = suffix[1:] or None
            if mean := readings.get(f"v{suffix}"):
                std_pu = max(mean.standard_error / site.nominal_v, _LEAST_STD_PU)
                yield time, "v", "bus", site.bus, mean.value / site.nominal_v, std_pu, None, phase, *source
            for kind in "pq" if meter.power else "":
                if mean := readings.get(kind + suffix):
                    # Within its class, a current transformer's error varies with the current.
                    fixed_w = mean.value * meter.accuracy_class / 300
                    std_w = max(math.hypot(mean.standard_error, fixed_w), _LEAST_STD_W)
                    yield time, kind, *element, mean.value / 1e6, std_w / 1e6, site.side, phase, *source


def _stamp(point: Point) -> str:
    return point.time.isoformat(timespec="milliseconds")
