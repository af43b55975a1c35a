"""Which feeders there are, and which files belong to each: from a folder or a manifest."""

import hashlib
import os
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pp_lineid.errors import OptionError, listed
from pp_lineid.files.nets import NET_SUFFIXES, PICKLE_SUFFIXES
from pp_lineid.files.reader.containers.cells import frame_cells
from pp_lineid.files.reader.containers.opener import Opener
from pp_lineid.files.reader.containers.signatures import holds_readings
from pp_lineid.files.reader.notes import Notes
from pp_lineid.files.reader.words.spelling import text_of

LAYOUT_NAME = "layout.toml"
SUMMARIES = ("feeders.csv", "lines.csv", "proposals.csv")
PLAIN_NAME = re.compile(r"(?!(?i:con|prn|aux|nul|com\d|lpt\d)(\.|$))\w([\w .()+-]{0,58}[\w)])?")


class Feeder(NamedTuple):
    """Paths are absolute, since a cluster's workers start elsewhere. `problem` says why it cannot be run."""

    name: str
    net: Path | None
    readings: tuple[Path, ...]
    layout: Path | None
    problem: str = ""

    @property
    def folder_name(self) -> str:
        """The name, if every file system takes it; else what is left of it, made unique."""
        if PLAIN_NAME.fullmatch(self.name):
            return self.name
        digest = hashlib.sha256(os.fsencode(self.name)).hexdigest()[:8]
        return f"{re.sub(r'[^A-Za-z0-9-]+', '_', self.name)[:40]}_{digest}"

    def results_in(self, out: Path) -> Path:
        return out / "feeders" / self.folder_name


def find_feeders(
    source: str | os.PathLike[str] | pd.DataFrame, out: Path, layout: Path | None = None
) -> list[Feeder]:
    """`layout` is for the feeders that have none of their own."""
    if isinstance(source, pd.DataFrame):
        feeders = _from_manifest(source, Path.cwd(), layout)
    elif (path := Path(source).expanduser().resolve()).is_dir():
        if path in (out, out / "feeders"):
            raise OptionError(f"The results need a folder of their own, such as {path / 'results'}.")
        feeders = _from_folder(path, out, layout or _layout_in(path, None))
    elif path.exists():
        feeders = _from_manifest(path, path.parent, layout)
    else:
        raise OptionError(f"There is no folder or manifest {source}.")
    if not feeders:
        raise OptionError(
            "No feeder was found. Give a folder with a subfolder for each feeder (net.json and its "
            "readings), a folder of pairs such as north.json and north.csv, or a manifest."
        )
    counts = Counter(feeder.folder_name.casefold() for feeder in feeders)
    if clashing := [feeder.name for feeder in feeders if counts[feeder.folder_name.casefold()] > 1]:
        raise OptionError(f"Each feeder needs a name of its own, whatever the case: {listed(clashing)}.")
    return feeders


def _entries(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))


def _is_named_reading(path: Path) -> bool:
    is_named = path.name.lower().startswith(("measurements", "readings"))
    return is_named and (holds_readings(path) or path.suffix.lower() == ".zip" or path.is_dir())


def _is_net(path: Path) -> bool:
    return path.stem.lower() == "net" and path.suffix.lower() in NET_SUFFIXES


def _is_cgmes_net(path: Path) -> bool:
    return path.name.lower() == "net.zip" or (path.name.lower() == "net" and path.is_dir())


def _holds_only_results(folder: Path, out: Path, *, may_be_readings: bool) -> bool:
    """Whether a folder is there for this job's results or an earlier job's, and holds no input."""
    try:
        if not (out.is_relative_to(folder.resolve()) or (folder / SUMMARIES[0]).exists()):
            return False
        entries = [path for path in _entries(folder) if path.resolve() != out]
    except OSError:
        return False
    if any(_is_net(path) or _is_cgmes_net(path) or path.suffix.lower() == ".json" for path in entries):
        return False
    if any(map(_is_named_reading, entries)):
        return False
    ours = SUMMARIES if (folder / "feeders").is_dir() else ()
    tables = [path for path in entries if holds_readings(path) or path.name.startswith("res_")]
    return not may_be_readings or all(path.name in ours for path in tables)


def _from_folder(folder: Path, out: Path, shared: Path | None) -> list[Feeder]:
    """A file or subfolder belongs to the net with the longest name that its own begins with."""
    entries = _entries(folder)
    nets = {path.stem: path for path in entries if path.suffix.lower() in (".json", *PICKLE_SUFFIXES)}
    nets |= {path.stem: path for path in entries if path.suffix.lower() == ".json"}
    readings, others = defaultdict(list), []
    for path in entries:
        is_folder = path.is_dir()
        if not is_folder and not holds_readings(path):
            continue
        ends = [cut.start() for cut in re.finditer(r"[._ -]|$", path.name)]
        owner = next((path.name[:end] for end in reversed(ends) if path.name[:end] in nets), None)
        if is_folder and _holds_only_results(path, out, may_be_readings=bool(owner)):
            continue
        if owner and not (is_folder and (path / "net.json").exists()):
            readings[owner].append(path)
        elif is_folder:
            others.append(_from_subfolder(path, out, shared))
        elif nets:
            others.append(
                Feeder(path.name, None, (path,), None, f"No net's name begins that of {path.name}.")
            )
    if not readings and not any(feeder.net for feeder in others):
        alone = _from_subfolder(folder, out, shared)  # the folder may be one feeder's own
        if alone.readings:
            return [alone._replace(layout=shared)]
    return [Feeder(name, net, tuple(readings[name]), shared) for name, net in nets.items()] + others


def _layout_in(folder: Path, default: Path | None) -> Path | None:
    return folder / LAYOUT_NAME if (folder / LAYOUT_NAME).is_file() else default


def _from_subfolder(folder: Path, out: Path, shared_layout: Path | None) -> Feeder:
    if folder.resolve() == out:
        raise OptionError(f"{folder} holds a feeder. The results need a folder of their own.")
    try:
        entries = _entries(folder)
    except OSError as error:
        return Feeder(folder.name, None, (), None, f"Cannot read {folder}: {error.strerror}.")
    nets = list(filter(_is_net, entries))
    candidates = nets[:1] or [path for path in entries if path.suffix.lower() == ".json"]
    if not candidates:
        nets = list(filter(_is_cgmes_net, entries))
        candidates = nets[:1]
    if len(candidates) != 1:
        return Feeder(
            folder.name,
            None,
            (),
            None,
            f"{folder} needs a net.json, a net.xlsx or just one .json; or CGMES files in net/ or net.zip.",
        )
    results = [p for p in entries if p.is_dir() and _holds_only_results(p, out, may_be_readings=True)]
    others = [path for path in entries if path not in (*nets, *results)]
    readings = list(filter(_is_named_reading, others))
    if not readings:
        readings = [path for path in others if holds_readings(path)]
        if any(path.name.startswith("res_") and path.is_dir() for path in others):
            readings = [folder]
    return Feeder(folder.name, candidates[0], tuple(readings), _layout_in(folder, shared_layout))


def _from_manifest(manifest: Path | pd.DataFrame, base: Path, shared: Path | None) -> list[Feeder]:
    """Rows with one name, or without names one net, are one feeder with several files."""
    if isinstance(manifest, pd.DataFrame):
        cells = frame_cells(manifest, "The manifest", "")
    else:
        cells = Opener(notes=(notes := Notes())).first_table(manifest)
        if lost := [note for note in notes.sentences() if "fields" in note]:
            raise OptionError(f"The manifest is damaged. {lost[0]}")
    columns = {header.lower(): column for header, column in zip(cells.headers, cells.columns, strict=True)}
    if not {"net", "measurements"} <= columns.keys():
        raise OptionError(
            f"{cells.name} needs the columns net and measurements, and may have name and layout. "
            f"It has {listed(filter(None, cells.headers))}."
        )

    def texts(header: str) -> list[str]:
        return ["" if pd.isna(cell) else text_of(cell) for cell in columns.get(header, [None] * len(cells))]

    def located(text: str) -> Path:
        return base / Path(text.replace("\\", "/")).expanduser()  # a manifest written on Windows

    rows = defaultdict(list)
    for name, net, readings, layout in zip(
        *map(texts, ("name", "net", "measurements", "layout")), strict=True
    ):
        if name or net or readings:
            rows[name or _name_of(located(net or readings))].append((net, readings, layout))
    feeders = []
    for name, own in rows.items():
        nets, files, layouts = (
            list(dict.fromkeys(map(located, filter(None, part)))) for part in zip(*own, strict=True)
        )
        problem = (
            "" if len(nets) == 1 else f"The manifest gives {len(nets)} nets for this name; it needs one."
        )
        feeders.append(
            Feeder(name, next(iter(nets), None), tuple(files), next(iter(layouts), shared), problem)
        )
    return feeders


def _name_of(net: Path) -> str:
    return net.parent.name if net.stem.lower() == "net" else net.stem
