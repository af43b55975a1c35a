"""`pp-lineid restore`."""

import argparse

from pp_lineid.cli.exit_codes import DONE
from pp_lineid.cli.options import add_net
from pp_lineid.errors import OptionError

PURPOSE = "put the record back: the lines' values and the structure"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_net(parser, must_save=True)


def run(arguments: argparse.Namespace) -> int:
    from pp_lineid import restore_line_params
    from pp_lineid.files.cgmes.model import is_cgmes
    from pp_lineid.files.netfile import NetFile
    from pp_lineid.grid.edits import EDITED_TABLES

    if is_cgmes(arguments.net):
        raise OptionError(
            "CGMES files hold no record to restore. Use the original files, which were never changed, or the "
            "reverse differences."
        )
    source = NetFile(arguments.net)
    before = {name: source.net[name].copy() for name in EDITED_TABLES if name in source.net}
    restore_line_params(source.net)
    if all(source.net[name].equals(table) for name, table in before.items()):
        print(f"{arguments.net} holds no correction to undo.")
        if arguments.in_place:
            return DONE
    print(source.save(arguments.net if arguments.in_place else arguments.out))
    return DONE
