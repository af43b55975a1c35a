"""`pp-lineid cgmes`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from pp_lineid.cli.exit_codes import DONE

PURPOSE = "write a corrected net's changes into a copy of the CGMES files that it came from"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", type=Path, metavar="NET", help="the corrected net: .json or .xlsx")
    add("source", type=Path, metavar="CGMES", help="the files: a folder, a zip or a quoted pattern")
    add("-o", "--out", type=Path, required=True, metavar="FOLDER", help="a new folder for the copy")


def run(arguments: argparse.Namespace) -> int:
    from pp_lineid import read_net

    print(_write(read_net(arguments.net), arguments.source, arguments.out))
    return DONE


def save(source: Any, out: Path) -> str:
    """Save a `NetFile` as CGMES or as pandapower's, and say what was done."""
    from pp_lineid.files.cgmes.model import is_cgmes
    from pp_lineid.files.nets import NET_SUFFIXES

    if is_cgmes(source.path) and out.suffix.lower() not in NET_SUFFIXES:
        return _write(source.net, source.path, out)
    return source.save(out)


def _write(net: Any, source: Path, out: Path) -> str:
    from pp_lineid.handover.cgmes import DIFFERENCES, NOT_EXPRESSED, write_cgmes

    if len(left := write_cgmes(net, source, out)):
        print(
            f"pp-lineid: CGMES cannot express {len(left)} of the changes. See {out / NOT_EXPRESSED}.",
            file=sys.stderr,
        )
    if not any((out / DIFFERENCES).glob("*.xml")):
        return f"Wrote {out}, an unchanged copy: the net holds no correction that these files lack."
    return f"Wrote {out}, with the difference models in {out / DIFFERENCES}"
