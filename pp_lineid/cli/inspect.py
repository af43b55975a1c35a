"""`pp-lineid inspect`."""

import argparse
from pathlib import Path

from pp_lineid.cli.exit_codes import BAD_INPUT, DONE
from pp_lineid.cli.options import READING, add_reading, flags_for, given
from pp_lineid.errors import OptionError

PURPOSE = "show what is read from files, what is set aside and what is unclear"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="readings: files, archives, a folder or a pattern")
    add("--net", type=Path, help="place the meters in this net, and check their voltages against it")
    add("--write-layout", type=Path, metavar="TOML", help="write a layout file with the open questions")
    add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    from pp_lineid.files.atomic import write_text
    from pp_lineid.files.nets import read_net
    from pp_lineid.files.reader.inspection import inspect_files
    from pp_lineid.files.reader.layout import make_layout

    if arguments.write_layout and arguments.write_layout.exists():
        raise OptionError(f"{arguments.write_layout} exists already. Give the new layout another name.")
    options = given(arguments, READING)
    layout = make_layout(options.pop("layout", None), options)
    found = inspect_files(arguments.files, read_net(arguments.net) if arguments.net else None, layout)
    print(f"{found.text}{flags_for(found.text)}")
    if arguments.write_layout:
        write_text(arguments.write_layout, found.layout)
        print(f"Wrote {arguments.write_layout}")
    return DONE if found.is_readable else BAD_INPUT
