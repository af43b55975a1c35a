"""Checks where a command will write before it works, so that a slip costs neither time nor a file."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pp_lineid.errors import MeasurementError, OptionError

Output = tuple[Path | None, tuple[str, ...], str]  # with its possible suffixes, and what it is


def check_outputs(
    outputs: Iterable[Output], net: Path, files: Iterable[str] = (), *, net_out: Path | None = None
) -> None:
    """`net_out` is where the net goes. That alone may be the net's own file."""
    from pp_lineid.files.cgmes.model import is_cgmes
    from pp_lineid.files.nets import NET_SUFFIXES
    from pp_lineid.files.reader.containers.sources import expand
    from pp_lineid.files.tables import require_suffix
    from pp_lineid.handover.cgmes import require_free_folder

    taken = {path.resolve() for file in files for path in expand(file)}
    taken |= {part.resolve() for path in taken if path.is_dir() for part in path.iterdir()} - {net.resolve()}
    outputs, folder = list(outputs), None
    if net_out and is_cgmes(net) and net_out.suffix.lower() not in NET_SUFFIXES:
        require_free_folder(folder := net_out)
    elif net_out:
        outputs.insert(0, (net_out, NET_SUFFIXES, "the net"))
    for path, suffixes, what in outputs:
        if what != "the net":
            with suppress(MeasurementError):  # reading the net says that it is missing
                taken.update(part.resolve() for part in expand(net))
        if not path:
            continue
        require_suffix(path, suffixes, what)
        if path.resolve() in taken or path.is_dir():
            raise OptionError(f"Cannot write {what} to {path}: that is an input, another output or a folder.")
        if folder and path.resolve().is_relative_to(folder.resolve()):
            raise OptionError(f"Cannot write {what} to {path}: {folder} is for the CGMES files alone.")
        taken.add(path.resolve())


def net_output(net: Path, out: Path | None, in_place: bool) -> Path | None:
    from pp_lineid.files.cgmes.model import is_cgmes

    if in_place and is_cgmes(net):
        raise OptionError(
            "CGMES files are never changed in place, as they are the only record. Give -o a new folder."
        )
    return net if in_place else out
