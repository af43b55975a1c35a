"""`pp-lineid estimate`."""

import argparse
import math
import sys
import warnings
from pathlib import Path
from typing import Any

from pp_lineid.cli.cgmes import save
from pp_lineid.cli.exit_codes import DONE, NOT_ALL_WRITTEN
from pp_lineid.cli.options import IMPACT, READING, add_net, add_options, estimating, flags_for, given
from pp_lineid.cli.outputs import Output, check_outputs, net_output
from pp_lineid.errors import LineIdWarning, OptionError

PURPOSE = "estimate one net's lines and save the corrected net"
TABLES = {
    "table": "the table of lines",
    "changes": "the changed values",
    "proposals": "the proposals as work orders",
    "impact": "what changes for each customer",
    "paths": "the impedance from the supply to each meter",
    "findings": "the findings",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_net(parser, must_save=False)
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="readings: CSV, xlsx, Parquet, a folder or a pattern")
    for name, what in TABLES.items():
        add(f"--{name}", type=Path, metavar="TABLE", help=f"write {what} here: .csv, .xlsx or .parquet")
    add("--report", type=Path, metavar="HTML", help="write a report here")
    add("--line-codes", type=Path, metavar="DSS", help="write the corrected lines for OpenDSS here")
    add("--force", action="store_true", help="save the net even if it predicts worse than the record")
    add_options(parser, with_lines=True)


def run(arguments: argparse.Namespace) -> int:
    from pp_lineid import estimate_line_params, export_line_codes
    from pp_lineid.files.measurements import read_for_estimate
    from pp_lineid.files.netfile import NetFile
    from pp_lineid.files.tables import TABLE_SUFFIXES, write_table
    from pp_lineid.results.guard import unphysical_lines
    from pp_lineid.results.views import changed_lines

    out, options = net_output(arguments.net, arguments.out, arguments.in_place), estimating(arguments)
    outputs: list[Output] = [(vars(arguments)[name], TABLE_SUFFIXES, what) for name, what in TABLES.items()]
    outputs.append((arguments.report, (".html", ".htm"), "the report"))
    outputs.append((arguments.line_codes, (".dss", ".txt"), "the line codes"))
    check_outputs(outputs, arguments.net, arguments.files, net_out=out)
    if given(arguments, IMPACT) and not arguments.impact:
        raise OptionError(
            "--temperature-celsius and --rise-percent act on the impact. Give --impact TABLE too."
        )
    source = NetFile(arguments.net)
    if "line_prior_std" in arguments:
        options["prior_std"] = _prior_by_line(arguments, source.net)
    method = options.get("method", "wls")
    table = read_for_estimate(arguments.files, source.net, method, **given(arguments, READING))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LineIdWarning)  # the verdict says it
        result = estimate_line_params(source.net, table, progress=not arguments.quiet, **options)
    can_be_forced = unphysical_lines(changed_lines(result)).empty
    if arguments.force and can_be_forced and not result._has_written_lines:
        result.apply(source.net, structure=options.get("structure", False))
    say = (lambda _: None) if arguments.quiet else print
    say(f"{result!r}{flags_for(repr(result))}")
    for path, frame in _tables(arguments, source.net, result).items():
        write_table(frame, path)
        say("\n".join([f"Wrote {path}", *(f"  {note}" for note in frame.attrs.get("notes", ()))]))
    if arguments.report:
        result.to_html(arguments.report)
        say(f"Wrote {arguments.report}")
    if not result.written:
        way_out = " --force writes it all the same." if can_be_forced else ""
        reason = result.verdict if arguments.quiet else result._verdict.changed  # the rest is just above
        print(f"pp-lineid: No net was written. {reason}{way_out}", file=sys.stderr)
        return NOT_ALL_WRITTEN
    if arguments.line_codes:
        export_line_codes(source.net, arguments.line_codes)
        say(f"Wrote {arguments.line_codes}")
    say(save(source, out) if out else "No net was saved: give -o OUT or --in-place.")
    return DONE


def _prior_by_line(arguments: argparse.Namespace, net: Any) -> dict[int, float]:
    others = {}
    if "prior_std" in arguments:
        others = dict.fromkeys(
            net.line.index, math.inf if arguments.prior_std is None else arguments.prior_std
        )
    return others | {line: share for own in arguments.line_prior_std for line, share in own.items()}


def _tables(arguments: argparse.Namespace, net: Any, result: Any) -> dict[Path, Any]:
    from pp_lineid.files.tables import line_table
    from pp_lineid.handover.tables import bus_table, work_orders

    makers = {
        "table": lambda: line_table(net, result.lines),
        "changes": lambda: result.changes,
        "proposals": lambda: work_orders(net, result.proposals),
        "impact": lambda: bus_table(net, result.impact(net, **given(arguments, IMPACT))),
        "paths": lambda: bus_table(net, result.paths),
        "findings": lambda: result.findings,
    }
    return {path: make() for name, make in makers.items() if (path := vars(arguments)[name])}
