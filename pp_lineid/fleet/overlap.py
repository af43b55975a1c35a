"""The check that a job's results would neither replace its input nor land among it."""

import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from pp_lineid.errors import MeasurementError, OptionError
from pp_lineid.files.reader.containers.sources import expand
from pp_lineid.fleet.feeders import SUMMARIES, Feeder


def require_apart(feeders: Sequence[Feeder], out: Path, source: Path | None = None) -> None:
    """Hold `source` (the manifest or folder) and every feeder's input against all results."""
    identity = cache(_identity)
    folders = [feeder.results_in(out) for feeder in feeders if not feeder.problem]
    written = [out, *(out / name for name in SUMMARIES), *folders]
    written += [path for folder in folders for path in _children(folder)]  # any may be a link
    taken, enclosing = set(map(identity, written)), set(map(identity, folders))
    for path in (*filter(None, [source]), *(path for feeder in feeders for path in _inputs(feeder))):
        if identity(path) in taken or not enclosing.isdisjoint(map(identity, _real(path).parents)):
            raise OptionError(
                f"Results in {out} would overwrite the input {path}, or mix with it. The results need a "
                "folder of their own."
            )


def _inputs(feeder: Feeder) -> Iterator[Path]:
    yield from filter(None, [feeder.net, feeder.layout])
    for source in feeder.readings:
        with suppress(MeasurementError, OSError):  # a missing file fails its own feeder, later
            for path in expand(source):
                yield path
                yield from filter(os.path.isfile, _children(path))


def _children(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError:
        return []


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # Path.resolve raises on a loop of links


def _identity(path: Path) -> Hashable:
    """The same for every name of one file: through links, and where letter case does not count."""
    with suppress(OSError):
        if (status := path.stat()).st_ino:  # some network drives have no file numbers
            return status.st_dev, status.st_ino
    return _real(path)
