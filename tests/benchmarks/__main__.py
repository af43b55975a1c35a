"""Print the measured ratios beside their targets, as a Markdown table. Exits 1 if a target is missed."""

import argparse
import sys
import traceback

from tests.benchmarks.cases import CASES
from tests.benchmarks.figures import HEADER, failure_row


def main(arguments=None, cases=CASES):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(cases)}; by default all")
    names = parser.parse_args(arguments).names or list(cases)
    if unknown := [name for name in names if name not in cases]:
        parser.error(f"no benchmark is called {', '.join(unknown)}; choose from {', '.join(cases)}")

    rows, all_met = [], True
    for name in names:
        work = cases[name].__doc__
        print(f"measuring {name}: {work}", file=sys.stderr)
        try:
            for figure in cases[name]():
                rows.append(figure.row(work))
                all_met &= figure.met
        except Exception as error:  # one broken case must not hide the others
            traceback.print_exc()
            rows.append(failure_row(work, error))
            all_met = False
    print(HEADER, *rows, sep="\n")
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
