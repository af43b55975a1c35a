"""The flags that several commands share, and the library's arguments that they stand for."""

import argparse
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pp_lineid.errors import OptionError

ESTIMATING = ("method", "params", "lines", "prior_std", "accuracy_class", "structure", "allow_common_factor")
IMPACT = ("temperature_celsius", "rise_percent")
READING = (
    *("layout", "meters", "match", "columns", "generation_positive", "nominal_v"),
    *("timezone", "dayfirst", "interval", "resample", "decimal", "encoding", "keep_detail"),
)
NOT_A_METHODS = (
    "net",
    "measurements",
    "write",
    "progress",
    "source",
    "out",
    "workers",
    "client",
    "report",
    "impact",
)
NET_HELP = "pandapower's .json or .xlsx, or CGMES files as a folder, a zip or a quoted pattern"
FLAGS = {
    "meters": "--meter NAME=PLACE",
    "columns": "--column HEADER=MEANING",
    "dayfirst": "--dayfirst or --no-dayfirst",
}
PHRASES = {
    "result.findings": "--findings TABLE",
    "result.proposals": "--proposals TABLE",
    "result.changes": "--changes TABLE",
    "export_line_codes": "--line-codes DSS",
    "max_iterations": "--option max_iterations=N",
}


def flags_for(message: str) -> str:
    """Messages name Python's arguments."""
    names = dict.fromkeys(
        re.findall(rf"\b({'|'.join((*READING, *ESTIMATING, *IMPACT, 'workers', 'impact'))})=", message)
    )
    flags = [f"{name}= is {FLAGS.get(name, '--' + name.replace('_', '-'))}" for name in names]
    flags += [f"{phrase} is {flag}" for phrase, flag in PHRASES.items() if phrase in message]
    return f"\nOn the command line, {'; '.join(flags)}." if flags else ""


def given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """What was left out keeps the library's default."""
    given = {name: value for name, value in vars(arguments).items() if name in names}
    return given | {name: dict(given[name]) for name in ("meters", "columns") if name in given}


def estimating(arguments: argparse.Namespace) -> dict[str, Any]:
    own = {name: _value(text) for name, text in vars(arguments).get("option", [])}
    taken = (*READING, *IMPACT, *NOT_A_METHODS)
    if clashing := [name for name in own if name in taken]:
        raise OptionError(f"--option is for a method's own options, and {clashing[0]} is not one.")
    return own | given(arguments, ESTIMATING)


def _value(text: str) -> Any:
    try:
        return json.loads(text.lower().replace("none", "null"))
    except ValueError:
        return text


def pair(text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} needs an = between its two parts")
    return name.strip(), value.strip()


def indices(text: str) -> list[int]:
    spans = [re.fullmatch(r"(\d{1,7})(?:-(\d{1,7}))?", part.strip()) for part in text.split(",")]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) for span in spans if span]
    if len(ranges) < len(spans) or not all(ranges):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0,4,10-19")
    return [index for indices in ranges for index in indices]


def doubt(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number such as 0.3 nor none") from None


def doubt_of_lines(text: str) -> dict[int, float]:
    lines, share = pair(text)
    return dict.fromkeys(indices(lines), math.inf if (own := doubt(share)) is None else own)


def add_net(parser: argparse.ArgumentParser, *, must_save: bool) -> None:
    parser.add_argument("net", type=Path, metavar="NET", help=NET_HELP)
    add = parser.add_mutually_exclusive_group(required=must_save).add_argument
    add("-o", "--out", type=Path, help="save the net here: .json or .xlsx, or a new folder for CGMES files")
    add("--in-place", action="store_true", help="replace NET, and keep the old file as NET.bak")


def add_options(parser: argparse.ArgumentParser, *, with_lines: bool) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print errors only")
    pairs: dict[str, Any] = {"type": pair, "action": "append"}

    add = parser.add_argument_group("estimating", argument_default=argparse.SUPPRESS).add_argument
    add("--method", help="wls (default), wlav, newton, trr, ols, tls, lindistflow or admm")
    add("--params", help="the unknowns: rx, length, line_type, sequence, matrix or diagonal")
    if with_lines:
        add("--lines", type=indices, metavar="0,4,10-19", help="estimate only these; hold the others")
    add("--prior-std", type=doubt, metavar="SHARE", help="doubt about the record (default 0.3), or none")
    if with_lines:
        about = "doubt about these lines; repeat for more"
        add("--line-prior-std", type=doubt_of_lines, action="append", metavar="4,10-19=SHARE", help=about)
    add("--accuracy-class", type=float, metavar="PERCENT", help="of the meters (default 0.5)")
    add("--structure", action="store_true", help="also write the sure proposals: taps, phases, connections")
    add("--allow-common-factor", action="store_true", help="write even if most lines are off by one factor")
    add("--option", metavar="NAME=VALUE", help="one of the method's own options; repeat for more", **pairs)

    add = parser.add_argument_group("for --impact", argument_default=argparse.SUPPRESS).add_argument
    add("--temperature-celsius", type=float, metavar="T", help="of the conductors, to refer R to 20 degrees")
    add("--rise-percent", type=float, metavar="PERCENT", help="how far PV may lift a voltage (default 3)")
    add_reading(parser)


def add_reading(parser: argparse.ArgumentParser) -> None:
    pairs: dict[str, Any] = {"type": pair, "action": "append"}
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
