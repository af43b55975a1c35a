"""The `pp-lineid` command. Heavy imports wait until a command runs, so that `--help` answers at once."""

import argparse
import logging
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from pp_lineid.cli import cgmes, estimate, fleet, inspect, plan, restore
from pp_lineid.cli.exit_codes import BAD_INPUT, EXIT_CODES, INTERRUPTED
from pp_lineid.cli.options import flags_for
from pp_lineid.errors import LineIdError

COMMANDS = {
    "plan": plan,
    "inspect": inspect,
    "estimate": estimate,
    "restore": restore,
    "cgmes": cgmes,
    "fleet": fleet,
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a name that the console cannot show
    for name in ("pandapower", "cim"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return arguments.run(arguments)
    except (LineIdError, OSError) as error:
        print(f"pp-lineid: {error}{flags_for(str(error))}", file=sys.stderr)
    except MemoryError:
        print("pp-lineid: Out of memory. Take a shorter period or fewer feeders.", file=sys.stderr)
    except KeyboardInterrupt:
        print("pp-lineid: Interrupted. No file is half written.", file=sys.stderr)
        return INTERRUPTED
    return BAD_INPUT


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Without the line of source that Python would quote."""
    print(f"pp-lineid: Warning: {message}{flags_for(str(message))}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pp-lineid",
        description="Find the real line impedances of a pandapower net from meter readings.",
        epilog=EXIT_CODES,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pp-lineid {version('pp-lineid')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        command = commands.add_parser(
            name, help=module.PURPOSE, description=module.PURPOSE, epilog=EXIT_CODES, allow_abbrev=False
        )
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser
