"""`make reader-limits`: files just past each limit under a cap of 2 GB, and what a year of readings costs.

python -m tests.files.sizes [CASE...]
"""

import gzip
import io
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd

from pp_lineid import LineIdError, read_measurements
from tests.files import messages

CAP_BYTES = 2 * 10**9
YEAR_STEPS, N_METERS = 35_040, 100


def repeated(file, head, block, n_times, tail=""):
    with file:
        file.write(head.encode())
        for _ in range(n_times):
            file.write(block.encode())
        file.write(tail.encode())


def long_table(path, n_thousands=21_000, opener=open):
    repeated(opener(path, "wb"), "step,meter,U,P kW,Q kvar\n", "1,7,1,1,1\n" * 1000, n_thousands)


def wide_table(path, n_columns, n_rows):
    head = "step," + ",".join(f"{bus} P kW" for bus in range(n_columns)) + "\n"
    repeated(path.open("wb"), head, "1" + ",1" * n_columns + "\n", n_rows)


def workbook(path):
    openpyxl.Workbook().save(empty := io.BytesIO())
    with (
        zipfile.ZipFile(empty) as old,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in old.namelist():
            if name.endswith("sheet1.xml"):
                head = old.read(name).decode().partition("<sheetData")[0] + "<sheetData>"
                row = "<row>" + "<c><v>1</v></c>" * 1000 + "</row>"
                repeated(new.open(name, "w"), head, row, 26_000, "</sheetData></worksheet>")
            else:
                new.writestr(name, old.read(name))


def folder(path):
    path.mkdir()
    for number in range(21):
        long_table(path / f"{number}.csv", 1000)


def nested(path):
    content = b"step,P kW\n1,1\n"
    for depth in range(4):
        content = messages.zipped("a.zip" if depth else "Farm.csv", content)
    path.write_bytes(content)


def many_members(path):
    with zipfile.ZipFile(path, "w") as archive:
        for number in range(20_001):
            archive.writestr(f"{number}.csv", "x")


def huge(path, head, n_bytes):
    with path.open("wb") as file:
        file.write(head.encode() + b"\n" * 300)
        file.truncate(n_bytes)  # takes no room on the disk


def fast_gzip(path, mode):
    return gzip.open(path, mode, compresslevel=1)


# By file name: what writes it, and what its refusal says.
TOO_LARGE = {
    "long.csv": (long_table, "60,000,000 readings"),
    "long.csv.gz": (lambda path: long_table(path, opener=fast_gzip), "60,000,000 readings"),
    "wide.csv": (lambda path: wide_table(path, 1000, 63_000), "60,000,000 readings"),
    "folder": (folder, "60,000,000 readings"),
    "long.parquet": (
        lambda path: pd.DataFrame(
            np.zeros((21_000_000, 4), np.int8), columns=["step", "U", "kW", "kvar"]
        ).to_parquet(path),
        "60,000,000 readings",
    ),
    "days.nem12": (
        lambda path: repeated(path.open("wb"), "100,NEM12\n", messages.nem12_day([1] * 288) + "\n", 220_000),
        "60,000,000 readings",
    ),
    "columns.csv": (lambda path: wide_table(path, 52_000, 3), "50,000 columns"),
    "cells.xlsx": (workbook, "25,000,000 cells"),
    "bytes.csv": (lambda path: huge(path, "step,P kW", 9 * 2**30), "8,589,934,592 bytes"),
    "bytes.edi": (lambda path: huge(path, messages.SAMPLES["profile.edi"], 2**29 + 1), "536,870,912 bytes"),
    "line.csv": (lambda path: path.write_text("1," * 2**23), "a line of over"),
    "packed.gz": (lambda path: repeated(fast_gzip(path, "wb"), "", "\0" * 2**20, 300), "200 times its size"),
    "nested.zip": (nested, "nested more than 3 deep"),
    "members.zip": (many_members, "20,000 files"),
}


def year(path, n_steps):
    """In the shape that the file's name gives."""
    rng, times = (
        np.random.default_rng(0),
        pd.date_range("2025-01-01", periods=n_steps, freq="15min", tz="UTC"),
    )
    stamps = times.strftime("%Y-%m-%dT%H:%MZ")
    for bus in range(N_METERS):
        rows = pd.DataFrame(
            {"v": rng.normal(1, 0.01, n_steps), "p": rng.random(n_steps), "q": rng.random(n_steps)}, stamps
        )
        if path.stem == "standard":
            rows = rows.melt(var_name="measurement_type", ignore_index=False).assign(
                element_type="bus", element=bus
            )
        else:
            rows = rows.round(5).set_axis(["U pu", "P kW", "Q kvar"], axis=1).assign(bus=bus)
        rows.to_csv(path, index_label="time", mode="a", header=not bus)


def read_in_child(paths, cap_bytes=0):
    """For each file the seconds, the process's peak in GB so far, and the outcome."""
    command = [sys.executable, "-m", __spec__.name, "--read", str(cap_bytes), *map(str, paths)]
    lines = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2]
    ).stdout.splitlines()
    return [
        (float(seconds), float(peak_gb), outcome)
        for seconds, peak_gb, outcome in (line.split("\t") for line in lines)
    ]


def _read(cap_bytes, *paths):
    if int(cap_bytes):
        resource.setrlimit(resource.RLIMIT_AS, (int(cap_bytes), int(cap_bytes)))
    net = pp.create_empty_network()
    pp.create_buses(net, N_METERS, 0.4)
    for path in paths:
        start = time.perf_counter()
        try:
            outcome = f"{len(read_measurements(path, net)):,} readings"
        except LineIdError as error:
            outcome = " ".join(str(error).split())
        peak_kb = next(
            line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line
        ).split()[1]
        print(time.perf_counter() - start, int(peak_kb) / 1e6, outcome, sep="\t")


def main(names):
    n_failed = 0
    for name in names or [*TOO_LARGE, "standard.csv", "meters.csv"]:
        for n_steps in [0] if name in TOO_LARGE else [YEAR_STEPS // 10, YEAR_STEPS]:
            with tempfile.TemporaryDirectory() as scratch:
                write, expected = TOO_LARGE.get(name, (None, f"{3 * N_METERS * n_steps:,} readings"))
                year(Path(scratch, name), n_steps) if write is None else write(Path(scratch, name))
                [(seconds, peak_gb, outcome)] = read_in_child(
                    [Path(scratch, name)], CAP_BYTES if write else 0
                )
            n_failed += (has_failed := expected not in outcome or peak_gb > CAP_BYTES / 1e9)
            print(
                f"{'FAILED' if has_failed else 'ok':6} {name:13} {seconds:5.1f} s {peak_gb:5.2f} GB  "
                f"{outcome[:90]}",
                flush=True,
            )
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(_read(*sys.argv[2:]) if sys.argv[1:2] == ["--read"] else main(sys.argv[1:]))
