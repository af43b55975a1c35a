"""The files of one CGMES model, loose or in archives, and the net that pandapower makes of them."""

import io
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from copy import copy
from pathlib import Path
from typing import Any

from pp_lineid.errors import MeasurementError, NetError, listed
from pp_lineid.files.cgmes.document import VERSION_OF_NAMESPACE, Document
from pp_lineid.files.reader.containers.sources import expand

XML_SUFFIXES = (".xml", ".rdf")
SUFFIXES = (*XML_SUFFIXES, ".zip")
MOST_BYTES = 2_000_000_000
MOST_NESTED_ARCHIVES = 2
BRANCH_CLASSES = ("ACLineSegment", "DCLineSegment", "EquivalentBranch", "SeriesCompensator")
NEEDED_PROFILES = {"EQ": ("/EquipmentCore/", "/CoreEquipment"), "SSH": ("/SteadyStateHypothesis",)}


def is_cgmes(path: Path) -> bool:
    is_pattern = "*" in path.name and path.suffix.lower() not in (".json", ".xlsx") and not path.exists()
    return path.is_dir() or path.suffix.lower() in SUFFIXES or is_pattern


class CgmesModel:
    """From a folder, a zip or a pattern. A document's name is its way through the archives."""

    def __init__(self, source: Path) -> None:
        self.source, self._bytes_left = source, MOST_BYTES
        try:
            paths = sorted(source.iterdir()) if source.is_dir() else expand(source)
            self.files = {path: path.read_bytes() for path in paths if _is_part(path.name) and path.is_file()}
        except MeasurementError:
            raise NetError(f"There is no file or folder {source}. Check the path.") from None
        except OSError as error:
            raise NetError(f"Cannot read {error.filename}: {error.strerror}.") from error
        names = [path.name for path in self.files]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise NetError(f"{source} matches several files named {listed(twice)}. Give one model's files.")
        found = (each for path, content in self.files.items() for each in self._unpack(path.name, content, 0))
        self.documents = [document for document in found if document.header is not None]
        self.version = self._checked_version()

    def _unpack(self, name: str, content: bytes, depth: int) -> Iterator[Document]:
        if not name.lower().endswith(".zip"):
            yield Document(name, content)
            return
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = [member for member in archive.infolist() if _is_part(member.filename)]
                self._bytes_left -= sum(member.file_size for member in members)
                if self._bytes_left < 0 or depth >= MOST_NESTED_ARCHIVES:
                    raise NetError(
                        f"{name} is too large or too deeply nested. Unpack it, and give the folder."
                    )
                contents = {f"{name}/{member.filename}": archive.read(member) for member in members}
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise NetError(f"{name} cannot be unpacked ({error}). Unpack it, and give the folder.") from None
        for inner, part in contents.items():
            yield from self._unpack(inner, part, depth + 1)

    def _checked_version(self) -> str:
        profiles = " ".join(profile for document in self.documents for profile in document.profiles)
        missing = [name for name, words in NEEDED_PROFILES.items() if not any(w in profiles for w in words)]
        if missing:
            raise NetError(
                f"{self.source} holds no CGMES {' or '.join(missing)} profile. Give a folder, a zip or a "
                "quoted pattern with all files of one model, or pandapower's .json or .xlsx."
            )
        ids = [document.model_id for document in self.documents]
        if twice := [d.name for d in self.documents if d.model_id and ids.count(d.model_id) > 1]:
            raise NetError(f"{listed(twice)} hold the same model. Keep one copy of each in {self.source}.")
        versions = {VERSION_OF_NAMESPACE.get(document.namespace) for document in self.documents}
        if len(versions) > 1 or not (version := versions.pop()):
            raise NetError(
                f"The files of {self.source} must all be CGMES 2.4.15, or all 3.0. Export them so."
            )
        return version

    def net(self) -> Any:
        """pandapower gets only the documents that were screened here, and no archive."""
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas', about the converter's own code
            paths = [Path(folder, f"{number}.xml") for number in range(len(self.documents))]
            for path, document in zip(paths, self.documents, strict=True):
                path.write_bytes(document.content)
            try:
                net = _converted([str(path) for path in paths], self.version)
            except Exception as error:  # an incomplete model fails in too many ways to list
                raise NetError(
                    f"pandapower's from_cim cannot convert {self.source} ({type(error).__name__}: {error}). "
                    "Check that the TP and boundary files are there too."
                ) from error
        net.pop("report_container", None)  # no file format can hold it
        net.pop("CGMES", None)  # the raw model again, which a workbook cannot hold
        return net

    def copies(self, edited: Mapping[str, bytes]) -> dict[str, bytes]:
        """Each file by its name, with these documents in place of its own."""
        return {path.name: _repacked(path.name, content, edited) for path, content in self.files.items()}


def _converted(paths: list[str], version: str) -> Any:
    """The two steps of `from_cim`. In 3.0, pandapower 3.5 asks a branch for the `inService` of the SSH
    profile without having joined it, so that is done here."""
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict
    from pandapower.converter.cim.cim_classes import CimParser

    parser = CimParser(cgmes_version=version).parse_files(paths, prepare_cim_net=True, set_data_types=True)
    cim = parser.get_cim_dict()
    if version == "3.0" and "Equipment" in cim["ssh"]:
        for kind in BRANCH_CLASSES:
            states = [
                cim["ssh"][own] for own in ("Equipment", kind) if "inService" in cim["ssh"].get(own, ())
            ]
            off = [
                i for state in states for i in state.rdfId[state.inService.astype(str).str.lower() == "false"]
            ]
            cim["eq"][kind] = cim["eq"][kind].assign(inService=~cim["eq"][kind].rdfId.isin(off))
    return from_cim_dict(parser, cim_version=version)


def _is_part(name: str) -> bool:
    """macOS adds hidden twins to archives and foreign disks."""
    return name.lower().endswith(SUFFIXES) and not name.rpartition("/")[2].startswith(".")


def _repacked(name: str, content: bytes, edited: Mapping[str, bytes]) -> bytes:
    if not any(inner.startswith(f"{name}/") for inner in edited):
        return edited.get(name, content)
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(packed, "w") as new:
        new.comment = old.comment
        for member in old.infolist():
            new.writestr(copy(member), _repacked(f"{name}/{member.filename}", old.read(member), edited))
    return packed.getvalue()
