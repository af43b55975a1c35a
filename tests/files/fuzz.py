"""`make fuzz`: random layouts are read right or refused, and damaged files raise nothing but LineIdError.

python -m tests.files.fuzz [ROUNDS [FIRST_SEED]]
"""

import gzip
import re
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from pp_lineid.errors import LineIdError
from tests.files.exports import PHASE_V, read
from tests.files.messages import SAMPLES, zipped
from tests.files.random_layouts import random_export
from tests.files.test_layouts import KINDS, REAL

SPLINTERS = [
    *(bytes([byte]) for byte in b",;\t\"'\n\r +-:.?!/()*<>=&0\x00\xff"),
    *(
        text.encode()
        for text in (
            "9" * 25,
            "1e999",
            "nan",
            "²",
            "٣",
            "24:00",
            "0001-01-01",
            "9999",
            "Time",
            "kWh",
            "UTC+1",
        )
    ),
]
OPTIONS = [{}, {}, {"timezone": "Europe/Madrid"}, {"keep_detail": True}, {"resample": "1h"}]


def layout_is_read(seed, folder):
    """False if it is refused. Fails if it is misread."""
    name, content, truth = random_export(seed)
    (folder / name).write_bytes(content)
    try:
        table = read(folder / name)
    except LineIdError:
        return False
    readings = {
        (row.time, row.measurement_type, row.element, getattr(row, "phase", None)): row.value
        * (PHASE_V if row.measurement_type == "v" else 1e3)
        for row in table.itertuples()
    }
    assert readings == pytest.approx(truth, abs=1e-3), f"seed {seed}"
    return True


def damaged(content, rng):
    for _ in range(rng.integers(1, 4)):
        parts = re.split(rb"(\n|[,;'])" if rng.random() < 0.5 else rb"(\n|\b)", content)
        at, other = rng.integers(len(parts), size=2)
        splinter = SPLINTERS[rng.integers(len(SPLINTERS))]
        changes = (
            [],
            [splinter],
            [parts[at], splinter],
            [parts[other]],
            parts[min(at, other) : max(at, other)],
        )
        parts[at : at + 1] = changes[rng.integers(len(changes))]
        content = b"".join(parts[: at + 1] if rng.random() < 0.05 else parts)
    return content


def damaged_file_is_read(seed, folder):
    """False if it is refused. Any other exception is let through."""
    rng = np.random.default_rng(seed)
    texts = list(SAMPLES.values()) if seed % 2 else [case[0] for case in (REAL | KINDS).values()]
    content = texts[rng.integers(len(texts))].encode()
    if rng.random() < 0.05:
        content = gzip.compress(content, mtime=0) if seed % 4 < 2 else zipped("Farm.csv", content)
    (folder / "Farm.csv").write_bytes(damaged(content, rng))
    try:
        table = read(folder / "Farm.csv", **OPTIONS[rng.integers(len(OPTIONS))])
    except LineIdError:
        return False
    assert np.isfinite(table.value).all() and table.time.notna().all()
    return True


def main(n_rounds=2000, first_seed=0):
    warnings.simplefilter("error", RuntimeWarning)
    n_failed = 0
    with tempfile.TemporaryDirectory() as folder:
        for trial, per_round in ((layout_is_read, 1), (damaged_file_is_read, 5)):
            counts = Counter()
            for seed in range(first_seed, first_seed + per_round * n_rounds):
                try:
                    counts["read" if trial(seed, Path(folder)) else "refused"] += 1
                except Exception as error:
                    counts["failed"] += 1
                    ours = [
                        frame
                        for frame in traceback.extract_tb(error.__traceback__)
                        if "site-packages" not in frame.filename
                    ]
                    print(
                        f"{trial.__name__}({seed}): {error!r:.150} in "
                        f"{Path(ours[-1].filename).name}:{ours[-1].lineno}"
                    )
            print(trial.__name__, dict(counts))
            n_failed += counts["failed"]
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
