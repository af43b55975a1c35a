"""One window's samples: their means for the journal, and the samples themselves beside it."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from lab_interface.devices.meter import Sample
from lab_interface.records.folder import RAW_SAMPLES
from lab_interface.records.journal import Mean
from pp_lineid.files import atomic


def window_means(samples: Sequence[Sample]) -> tuple[dict[str, Mean], dict[str, str]]:
    """One meter's means with their standard errors, and the reason for each quantity that has none."""
    means, gaps = {}, {}
    for name in [*samples[0].values, *samples[0].gaps]:
        values = [sample.values[name] for sample in samples if name in sample.values]
        reasons = Counter(sample.gaps[name] for sample in samples if name in sample.gaps)
        if "overflow" in reasons:  # the rest are the lowest values, so their mean would be biased
            gaps[name] = "overflow"
        elif len(values) <= len(samples) / 2:
            gaps[name] = reasons.most_common(1)[0][0]
        else:
            standard_error = np.std(values, ddof=1) / math.sqrt(len(values))
            means[name] = Mean(float(np.mean(values)), float(standard_error), len(values))
    return means, gaps


def save_samples(folder: Path, index: int, rows: Iterable[tuple[datetime, str, Sample]]) -> None:
    """A file for each setpoint, so that one that is measured again after a crash replaces its own."""
    rows, text = list(rows), io.StringIO()
    quantities = sorted({name for *_, sample in rows for name in sample.values | sample.gaps})
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", "meter", *quantities])
    for time, meter, sample in rows:
        values = [sample.values.get(name, "") for name in quantities]
        writer.writerow([time.isoformat(timespec="milliseconds"), as_text(meter), *values])
    atomic.write_text(folder / RAW_SAMPLES / f"{index:04}.csv", text.getvalue())


def as_text(cell: str) -> str:
    """Or a spreadsheet would run it as a formula."""
    return re.sub(r"^(?=[=+\-@\t\r])", "'", cell)
