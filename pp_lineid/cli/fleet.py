"""`pp-lineid fleet`."""

import argparse
import sys
from pathlib import Path

from pp_lineid.cli.exit_codes import DONE, NOT_ALL_WRITTEN
from pp_lineid.cli.options import IMPACT, READING, add_options, estimating, given

PURPOSE = "estimate many feeders and rank them; a second run skips what is done"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="SOURCE", help="a folder of feeders, or a manifest")
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="FOLDER", help="for the results")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--report", action="store_true", help="write each feeder's HTML report too")
    parser.add_argument("--impact", action="store_true", help="write what changes for its customers too")
    add_options(parser, with_lines=False)


def run(arguments: argparse.Namespace) -> int:
    from pp_lineid.fleet import estimate_fleet

    result = estimate_fleet(
        arguments.source,
        arguments.out,
        workers=arguments.workers,
        client=arguments.scheduler,
        report=arguments.report,
        impact=arguments.impact,
        progress=not arguments.quiet,
        **given(arguments, (*READING, *IMPACT)),
        **estimating(arguments),
    )
    n_failed = (result.feeders.status == "failed").sum()
    if not arguments.quiet:
        print(repr(result))
    elif n_failed:
        print(f"pp-lineid: {n_failed} failed; {result.out / 'feeders.csv'} says why.", file=sys.stderr)
    return NOT_ALL_WRITTEN if n_failed else DONE
