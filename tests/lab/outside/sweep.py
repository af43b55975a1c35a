"""`make lab-faults`: seeded campaigns, each with one fault and two random kinds of converter."""

import argparse
import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tqdm import tqdm

from tests.lab.outside.faults import FAULTS
from tests.lab.outside.trial import TooBusyError, Trial


def play(fault, seed, is_short=False):
    """How its processes ended, and what went wrong, if anything."""
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            trial = Trial(Path(folder), seed, is_short=is_short)
            try:
                trial.play(fault)
            except TooBusyError:
                continue
            except Exception:
                return trial.endings, traceback.format_exc()
            return trial.endings, None
    return trial.endings, "it tripped three times before the fault"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--at-once", type=int, default=3)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    faults = [FAULTS[seed % len(FAULTS)] for seed in seeds]
    tally, failures = {fault: Counter() for fault in faults}, 0
    with ThreadPoolExecutor(arguments.at_once) as pool:
        outcomes = tqdm(pool.map(play, faults, seeds), total=len(seeds), unit="campaign")
        for seed, fault, (endings, problem) in zip(seeds, faults, outcomes, strict=True):
            tally[fault].update(f"{code}{' live' * is_live}" for code, is_live in endings)
            failures += bool(problem)
            if problem:
                print(f"FAILED seed {seed}, {fault.__name__}: {problem}", flush=True)
    for fault, codes in tally.items():
        print(
            f"{fault.__name__:42}",
            ", ".join(f"{count} x exit {code}" for code, count in sorted(codes.items())),
        )
    print(f"{failures} of {len(seeds)} campaigns failed.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
