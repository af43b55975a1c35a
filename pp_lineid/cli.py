"""The `pp-lineid` command. Heavy imports wait until a command runs, so that `--help` answers at once."""

import argparse
import json
import logging
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pp_lineid.errors import LineIdError, LineIdWarning, OptionError

DONE, BAD_INPUT, NOT_ALL_WRITTEN, INTERRUPTED = 0, 1, 3, 130
EXIT_CODES = (
    "exit codes: 0 done; 1 bad input, and nothing changed; 2 wrong usage; "
    "3 the estimate was not good enough to write, or a feeder of the fleet failed"
)
ESTIMATING = ("method", "params", "lines", "prior_std", "accuracy_class")
READING = (
    *("layout", "meters", "match", "columns", "generation_positive", "nominal_v"),
    *("timezone", "dayfirst", "interval", "resample", "decimal", "encoding", "keep_detail"),
)
FLAGS = {
    "meters": "--meter NAME=PLACE",
    "columns": "--column HEADER=MEANING",
    "dayfirst": "--dayfirst or --no-dayfirst",
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a name that the console cannot show
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    try:
        return arguments.run(arguments)
    except (LineIdError, OSError) as error:
        print(f"pp-lineid: {error}{_flags_for(str(error))}", file=sys.stderr)
    except MemoryError:
        print("pp-lineid: Out of memory. Take a shorter period or fewer feeders.", file=sys.stderr)
    except KeyboardInterrupt:
        print("pp-lineid: Interrupted. No file is half written.", file=sys.stderr)
        return INTERRUPTED
    return BAD_INPUT


def _flags_for(message: str) -> str:
    """Messages name Python's arguments."""
    names = dict.fromkeys(re.findall(rf"\b({'|'.join((*READING, *ESTIMATING, 'workers'))})=", message))
    flags = [f"{name}= is {FLAGS.get(name, '--' + name.replace('_', '-'))}" for name in names]
    return f"\nOn the command line, {'; '.join(flags)}." if flags else ""


def _estimate(arguments: argparse.Namespace) -> int:
    from pp_lineid import estimate_line_params
    from pp_lineid.files.measurements import read_for_estimate
    from pp_lineid.files.netfile import NetFile
    from pp_lineid.files.tables import line_table, write_table
    from pp_lineid.results.guard import unphysical_lines
    from pp_lineid.results.views import changed_lines

    out = arguments.net if arguments.in_place else arguments.out
    _check_outputs(arguments, out)
    source = NetFile(arguments.net)
    method = vars(arguments).get("method", "wls")
    table = read_for_estimate(arguments.files, source.net, method, **_given(arguments, READING))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LineIdWarning)  # the verdict says it
        result = estimate_line_params(
            source.net, table, progress=not arguments.quiet, **_estimating(arguments)
        )
    can_be_forced = unphysical_lines(changed_lines(result)).empty
    if arguments.force and can_be_forced and not result.written:
        result.apply(source.net)
    say = (lambda _: None) if arguments.quiet else print
    say(repr(result))
    if arguments.table:
        write_table(line_table(source.net, result.lines), arguments.table)
        say(f"Wrote {arguments.table}")
    if arguments.report:
        result.to_html(arguments.report)
        say(f"Wrote {arguments.report}")
    if not result.written:
        way_out = " --force writes it all the same." if can_be_forced else ""
        print(f"pp-lineid: No net was written. {result.verdict}{way_out}", file=sys.stderr)
        return NOT_ALL_WRITTEN
    say(source.save(out) if out else "No net was saved: give -o OUT or --in-place.")
    return DONE


def _check_outputs(arguments: argparse.Namespace, out: Path | None) -> None:
    """Before the fit, so that a slip costs neither time nor a file."""
    from pp_lineid.files.nets import NET_SUFFIXES
    from pp_lineid.files.reader.containers.sources import expand
    from pp_lineid.files.tables import TABLE_SUFFIXES, require_suffix

    taken = {path.resolve() for file in arguments.files for path in expand(file)}
    taken |= {part.resolve() for path in taken if path.is_dir() for part in path.iterdir()} - {
        arguments.net.resolve()
    }
    for path, suffixes, what in (
        (out, NET_SUFFIXES, "the net"),
        (arguments.table, TABLE_SUFFIXES, "the table"),
        (arguments.report, (".html", ".htm"), "the report"),
    ):
        if path and not (arguments.in_place and what == "the net"):
            require_suffix(path, suffixes, what)
            if path.resolve() in taken or path.is_dir():
                raise OptionError(
                    f"Cannot write {what} to {path}: that is an input, another output or a folder."
                )
            taken.add(path.resolve())
        taken.add(arguments.net.resolve())


def _restore(arguments: argparse.Namespace) -> int:
    from pp_lineid import restore_line_params
    from pp_lineid.files.netfile import NetFile

    source = NetFile(arguments.net)
    before = source.net.line.copy()
    restore_line_params(source.net)
    if source.net.line.equals(before):
        print(f"{arguments.net} holds no correction to undo.")
        if arguments.in_place:
            return DONE
    print(source.save(arguments.net if arguments.in_place else arguments.out))
    return DONE


def _inspect(arguments: argparse.Namespace) -> int:
    from pp_lineid.files.atomic import write_text
    from pp_lineid.files.nets import read_net
    from pp_lineid.files.reader.inspection import inspect_files
    from pp_lineid.files.reader.layout import make_layout

    if arguments.write_layout and arguments.write_layout.exists():
        raise OptionError(f"{arguments.write_layout} exists already. Give the new layout another name.")
    options = _given(arguments, READING)
    layout = make_layout(options.pop("layout", None), options)
    found = inspect_files(arguments.files, read_net(arguments.net) if arguments.net else None, layout)
    print(f"{found.text}{_flags_for(found.text)}")
    if arguments.write_layout:
        write_text(arguments.write_layout, found.layout)
        print(f"Wrote {arguments.write_layout}")
    return DONE if found.is_readable else BAD_INPUT


def _fleet(arguments: argparse.Namespace) -> int:
    from pp_lineid.fleet import estimate_fleet

    result = estimate_fleet(
        arguments.source,
        arguments.out,
        workers=arguments.workers,
        client=arguments.scheduler,
        report=arguments.report,
        progress=not arguments.quiet,
        **_given(arguments, READING),
        **_estimating(arguments),
    )
    n_failed = (result.feeders.status == "failed").sum()
    if not arguments.quiet:
        print(repr(result))
    elif n_failed:
        print(f"pp-lineid: {n_failed} failed; {result.out / 'feeders.csv'} says why.", file=sys.stderr)
    return NOT_ALL_WRITTEN if n_failed else DONE


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """What was left out keeps the library's default."""
    given = {name: value for name, value in vars(arguments).items() if name in names}
    return given | {name: dict(given[name]) for name in ("meters", "columns") if name in given}


def _estimating(arguments: argparse.Namespace) -> dict[str, Any]:
    own = {name: _value(text) for name, text in vars(arguments).get("option", [])}
    taken = (
        *READING,
        "net",
        "measurements",
        "write",
        "progress",
        "source",
        "out",
        "workers",
        "client",
        "report",
    )
    if clashing := [name for name in own if name in taken]:
        raise OptionError(f"--option is for a method's own options, and {clashing[0]} is not one.")
    return own | _given(arguments, ESTIMATING)


def _value(text: str) -> Any:
    try:
        return json.loads(text.lower().replace("none", "null"))
    except ValueError:
        return text


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} needs an = between its two parts")
    return name.strip(), value.strip()


def _indices(text: str) -> list[int]:
    spans = [re.fullmatch(r"(\d{1,7})(?:-(\d{1,7}))?", part.strip()) for part in text.split(",")]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) for span in spans if span]
    if len(ranges) < len(spans) or not all(ranges):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0,4,10-19")
    return [index for indices in ranges for index in indices]


def _doubt(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number such as 0.3 nor none") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pp-lineid",
        description="Find the real line impedances of a pandapower net from meter readings.",
        epilog=EXIT_CODES,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pp-lineid {version('pp-lineid')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: Any, purpose: str) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name, help=purpose, description=purpose, epilog=EXIT_CODES, allow_abbrev=False
        )
        own.set_defaults(run=run)
        return own

    estimate = command("estimate", _estimate, "estimate one net's lines and save the corrected net")
    _add_net(estimate, must_save=False)
    add = estimate.add_argument
    add("files", nargs="+", metavar="FILE", help="readings: CSV, xlsx, Parquet, a folder or a pattern")
    add("--table", type=Path, help="write the table of lines here: .csv, .xlsx or .parquet")
    add("--report", type=Path, metavar="HTML", help="write a report here")
    add("--force", action="store_true", help="save the net even if it predicts worse than the record")
    _add_options(estimate, with_lines=True)

    _add_net(command("restore", _restore, "put the recorded line values back"), must_save=True)

    inspect = command(
        "inspect", _inspect, "show what is read from files, what is set aside and what is unclear"
    )
    add = inspect.add_argument
    add("files", nargs="+", metavar="FILE", help="readings: files, archives, a folder or a pattern")
    add("--net", type=Path, help="place the meters in this net, and check their voltages against it")
    add("--write-layout", type=Path, metavar="TOML", help="write a layout file with the open questions")
    _add_reading(inspect)

    fleet = command("fleet", _fleet, "estimate many feeders and rank them; a second run skips what is done")
    fleet.add_argument("source", type=Path, metavar="SOURCE", help="a folder of feeders, or a manifest")
    fleet.add_argument("-o", "--out", type=Path, required=True, metavar="FOLDER", help="for the results")
    add = fleet.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    fleet.add_argument("--report", action="store_true", help="write each feeder's HTML report too")
    _add_options(fleet, with_lines=False)
    return parser


def _add_net(parser: argparse.ArgumentParser, *, must_save: bool) -> None:
    parser.add_argument("net", type=Path, metavar="NET", help="a pandapower net: .json or .xlsx")
    add = parser.add_mutually_exclusive_group(required=must_save).add_argument
    add("-o", "--out", type=Path, help="save the net here: .json or .xlsx")
    add("--in-place", action="store_true", help="replace NET, and keep the old file as NET.bak")


def _add_options(parser: argparse.ArgumentParser, *, with_lines: bool) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print errors only")
    pairs: dict[str, Any] = {"type": _pair, "action": "append"}

    add = parser.add_argument_group("estimating", argument_default=argparse.SUPPRESS).add_argument
    add("--method", help="wls (default), wlav, newton, trr, ols, tls, lindistflow or admm")
    add("--params", help="the unknowns: rx, length, line_type, sequence, matrix or diagonal")
    if with_lines:
        add("--lines", type=_indices, metavar="0,4,10-19", help="estimate only these; hold the others")
    add("--prior-std", type=_doubt, metavar="SHARE", help="doubt about the record (default 0.3), or none")
    add("--accuracy-class", type=float, metavar="PERCENT", help="of the meters (default 0.5)")
    add("--option", metavar="NAME=VALUE", help="one of the method's own options; repeat for more", **pairs)
    _add_reading(parser)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    pairs: dict[str, Any] = {"type": _pair, "action": "append"}
    about = "Most files need none of these. A message names the one that is needed."
    add = parser.add_argument_group("reading", about, argument_default=argparse.SUPPRESS).add_argument
    add("--layout", type=Path, metavar="TOML", help="a file that holds any of the following")
    add("--meter", dest="meters", metavar="NAME=PLACE", help='like "1SAG123=bus 4"; repeat for more', **pairs)
    add("--match", choices=("bus_index", "bus_name", "load_name"), help="what the meters' names are")
    add("--column", dest="columns", metavar="HEADER=MEANING", help='like "Spg=voltage V"', **pairs)
    add("--generation-positive", action="store_true", help="the files count generation as positive")
    add("--nominal-v", type=float, metavar="V", help="the reading that stands for 1 pu")
    add("--timezone", metavar="ZONE", help="of stamps without an offset, like Europe/Brussels")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2025 is in February")
    add("--interval", metavar="15min", help="the time over which each energy reading was counted")
    add("--resample", metavar="15min", help="average the readings over intervals of this length")
    add("--decimal", metavar="MARK", help="a point or a comma")
    add("--encoding", help="of text files, like cp1250")
    add(
        "--keep-detail",
        action=argparse.BooleanOptionalAction,
        help="keep all phases, meters and stamps apart",
    )
