"""`make scenarios`: every way of metering and every fault, on several grids. It prints the manual's tables.

Exits 1 if a net was harmed, a sound meter was accused, or one sure proposal in a hundred was wrong.
"""

import argparse
import logging
import sys
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from tests.estimator.field import GRIDS, METERINGS, scenario
from tests.estimator.spoiling import FAULTS

DAYS = (1, 3, 14)
HARM = 1.05


def outcome(grid, metering, fault, days, seed):
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        world, started = (
            scenario(grid, metering, FAULTS.get(fault), days=days, seed=seed),
            time.process_time(),
        )
        result = world.estimate()
    right, wrong = world.sure(result)
    return {
        **{"grid": grid, "metering": metering, "fault": fault, "days": days, "seed": seed},
        "record_v": world.error_v(world.record),
        "error_v": world.error_v(world.corrected(result)),
        "faults": len(world.expected),
        "found": len(right),
        "wrong": len(wrong),
        "accused": len(world.accusations(result)),
        "seconds": time.process_time() - started,
    }


def cases(part, seeds):
    if part == "meters":
        return product(GRIDS, METERINGS, ["none"], DAYS[-1:], seeds)
    if part == "faults":
        return product(GRIDS, ["means"], FAULTS, DAYS, seeds)
    return product(GRIDS, list(METERINGS)[1:], ["all at once"], DAYS[-1:], seeds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["meters", "faults", "both"], help="meters, faults or both"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--workers", type=int, default=-1)
    arguments, tables = parser.parse_args(), []
    for part in arguments.parts:
        runs = Parallel(arguments.workers)(delayed(outcome)(*case) for case in cases(part, arguments.seeds))
        tables.append(table := pd.DataFrame(runs))
        figures = dict.fromkeys(("record_v", "error_v", "seconds"), "median")
        figures |= dict.fromkeys(("faults", "found", "wrong", "accused"), "sum")
        by = ["fault", "days"] if part == "faults" else "metering"
        print(table.groupby(by, sort=False).agg(figures).round(3).to_string(), end="\n\n", flush=True)
    table = pd.concat(tables)
    is_harmed = table.error_v > HARM * table.record_v
    print(table[is_harmed | (table.wrong + table.accused > 0)].round(3).to_string(index=False))
    wrong, sure = table.wrong.sum(), table.wrong.sum() + table.found.sum()
    print(f"{len(table)} runs: {is_harmed.sum()} harmed, {wrong} of {sure} sure proposals wrong.")
    return int(is_harmed.any() or np.any(table.accused) or 100 * wrong > sure)


if __name__ == "__main__":
    sys.exit(main())
