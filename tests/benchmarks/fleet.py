"""A fleet from files to files, with one worker and with two. Start-up, reading and writing all count."""

import shutil
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import pandapower as pp
import psutil

from pp_lineid.fleet import estimate_fleet
from tests.truth import balanced, nets
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise

N_KINDS = 10
N_CUSTOMERS = 24
N_STEPS = 672


def measure(n_feeders=200):
    """Ten LV feeders of 50 buses with a week of quarter hours each, copied in turn to make up the number.

    Memory is the resident size of the job and its two workers together: the peak of the run's second quarter,
    when everything is loaded, and of its last.
    """
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "in")
        _write_fleet(source, n_feeders)
        one_s, _ = _timed(source, Path(scratch, "one"), workers=1)
        two_s, sizes_mb = _timed(source, Path(scratch, "two"), workers=2)
        rerun_s, _ = _timed(source, Path(scratch, "two"), workers=2)
        written = sum(path.stat().st_size for path in Path(scratch, "two").rglob("*") if path.is_file())
    quarter = len(sizes_mb) // 4
    early_mb, late_mb = max(sizes_mb[quarter : 2 * quarter]), max(sizes_mb[3 * quarter :])
    return {
        "feeders": n_feeders,
        "one_worker_s": round(one_s, 1),
        "two_workers_s": round(two_s, 1),
        "rerun_s": round(rerun_s, 1),
        "speedup": round(one_s / two_s, 3),
        "early_mb": round(early_mb),
        "late_mb": round(late_mb),
        "memory_growth": round(late_mb / early_mb, 3),
        "written_kb_per_feeder": round(written / n_feeders / 1e3),
    }


def _write_fleet(source, n_feeders):
    for number in range(n_feeders):
        folder = source / f"{number:04}"
        if number >= N_KINDS:
            shutil.copytree(source / f"{number % N_KINDS:04}", folder)
            continue
        folder.mkdir(parents=True)
        net = nets.lv_feeder(N_CUSTOMERS, seed=number)
        exact = balanced.simulate_fast(net, make_profiles(net, N_STEPS, seed=number))
        add_noise(exact, accuracy_class=0.1, seed=number).to_parquet(folder / "measurements.parquet")
        pp.to_json(nets.with_wrong_impedances(net, seed=number), str(folder / "net.json"))


def _timed(source, out, workers):
    """The seconds that the job took, and its memory ten times a second."""
    sizes_mb, over, job = [], threading.Event(), psutil.Process()

    def watch():
        while not over.wait(0.1):
            with suppress(psutil.NoSuchProcess):
                sizes_mb.append(sum(process.memory_info().rss for process in [job, *job.children()]) / 1e6)

    watcher = threading.Thread(target=watch)
    watcher.start()
    started = time.perf_counter()
    try:
        feeders = estimate_fleet(source, out, workers=workers, progress=False).feeders
    finally:
        seconds = time.perf_counter() - started
        over.set()
        watcher.join()
    if len(failures := feeders.message[feeders.status == "failed"]):
        raise RuntimeError(f"{len(failures)} feeders failed: {failures.iloc[0]}")
    return seconds, sizes_mb
