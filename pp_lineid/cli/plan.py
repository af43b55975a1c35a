"""`pp-lineid plan`."""

import argparse
from pathlib import Path

from pp_lineid.cli.exit_codes import DONE
from pp_lineid.cli.options import NET_HELP, doubt, given, indices
from pp_lineid.cli.outputs import check_outputs

PURPOSE = "forecast which lines the meters could determine, how well and when, and where one more helps most"
PLANNING = (
    *("days", "target_percent", "tries", "seed", "params", "prior_std", "by_phase", "metered_share", "buses"),
    *("interval", "accuracy_class", "voltages", "powers", "reactive", "voltage_step_v", "substation"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("net", type=Path, metavar="NET", help=NET_HELP)
    parser.add_argument(
        "--table", type=Path, help="write the forecast of every line here: .csv, .xlsx or .parquet"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    either = argparse.BooleanOptionalAction

    add = parser.add_argument_group("the study", argument_default=argparse.SUPPRESS).add_argument
    add("--days", type=float, help="the longest period (default 14)")
    add(
        "--target-percent",
        type=float,
        metavar="PERCENT",
        help="the 95 %% interval of R to reach (default 10)",
    )
    add("--tries", type=int, metavar="N", help="places to try for one more meter (default 6)")
    add("--params", help="the unknowns, as for estimate")
    add("--prior-std", type=doubt, metavar="SHARE", help="doubt about the record (default 0.3), or none")
    add("--seed", type=int, help="of the simulation (default 0)")

    meters = parser.add_argument_group("the meters", argument_default=argparse.SUPPRESS)
    add = meters.add_mutually_exclusive_group().add_argument
    add(
        "--metered-share",
        type=float,
        metavar="SHARE",
        default=argparse.SUPPRESS,
        help="of the customers, chosen at random (default 1)",
    )
    add(
        "--buses",
        type=indices,
        metavar="3,5,10-19",
        default=argparse.SUPPRESS,
        help="the buses that have a meter",
    )
    add = meters.add_argument
    add("--interval", metavar="15min", help="from one reading to the next")
    add("--accuracy-class", type=float, metavar="PERCENT", help="of the meters (default 0.5)")
    add("--by-phase", action=either, help="readings for each phase (default: if the net is asymmetric)")
    add("--voltages", choices=("mean", "sample"), help="the interval's mean (default), or a sample")
    add("--powers", choices=("phase", "total"), help="each phase's (default), or only their sum")
    add("--reactive", action=either, help="whether the customers' meters report Q (default: yes)")
    add("--voltage-step-v", type=float, metavar="V", help="the step that voltages are rounded to")
    add("--substation", action=either, help="whether the substation has a meter (default: yes)")


def run(arguments: argparse.Namespace) -> int:
    from pp_lineid import read_net
    from pp_lineid.files.tables import TABLE_SUFFIXES, line_table, write_table
    from pp_lineid.planning.forecast import plan_study
    from pp_lineid.planning.summary import summary

    check_outputs([(arguments.table, TABLE_SUFFIXES, "the table")], arguments.net)
    net = read_net(arguments.net)
    plan = plan_study(net, progress=not arguments.quiet, **given(arguments, PLANNING))
    print(summary(net, plan))
    if arguments.table:
        write_table(line_table(net, plan.lines), arguments.table)
        print(f"Wrote {arguments.table}")
    return DONE
