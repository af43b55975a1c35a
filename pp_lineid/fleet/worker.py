"""One feeder from its files to its results. This is all that runs on a worker."""

import hashlib
import json
import shutil
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pp_lineid
from pp_lineid.errors import LineIdError, LineIdWarning, MeasurementError, OptionError
from pp_lineid.files.cgmes.model import is_cgmes
from pp_lineid.files.measurements import read_for_estimate
from pp_lineid.files.nets import read_net, write_net
from pp_lineid.files.reader.containers.sources import expand
from pp_lineid.files.tables import line_table, write_table, writing
from pp_lineid.fleet.feeders import Feeder
from pp_lineid.fleet.overlap import require_apart
from pp_lineid.handover.cgmes import NOT_EXPRESSED, write_cgmes
from pp_lineid.handover.tables import bus_table, work_orders

RECORD_NAME = "result.json"
RECORD_VERSION = 1
OUTPUTS = (
    "net.json",
    "lines.csv",
    "findings.csv",
    "proposals.csv",
    "changes.csv",
    "impact.csv",
    "paths.csv",
    "linecodes.dss",
    "report.html",
)
CGMES_FOLDER = "cgmes"


class Settings(NamedTuple):
    out: Path
    reading: Mapping[str, Any]
    estimating: Mapping[str, Any]
    report: bool
    impact: Mapping[str, Any] | None = None  # its arguments, if it is wanted


class Outcome(NamedTuple):
    """A feeder's row of the summary, and its rows of the rankings of lines and of proposals."""

    feeder: dict[str, Any]
    lines: list[dict[str, Any]]
    proposals: Sequence[dict[str, Any]] = ()


def failed(feeder: Feeder, cause: str) -> Outcome:
    return Outcome({"feeder": feeder.name, "status": "failed", "message": cause, "reused": False}, [])


def run_feeder(feeder: Feeder, settings: Settings) -> Outcome:
    """Never raises: whatever goes wrong is the outcome's message."""
    try:
        return _run(feeder, settings)
    except LineIdError as error:
        return failed(feeder, str(error))
    except Exception as error:
        return failed(feeder, f"{type(error).__name__}: {error}")


def _run(feeder: Feeder, settings: Settings) -> Outcome:
    if feeder.problem or feeder.net is None:
        raise OptionError(feeder.problem)
    if not feeder.readings:
        raise MeasurementError(f"No readings were found for {feeder.net}.")
    require_apart([feeder], settings.out)  # again, as this worker sees the paths
    folder = feeder.results_in(settings.out)
    net_files = _files((feeder.net,), settings.out) if is_cgmes(feeder.net) else [feeder.net]
    fingerprint = _fingerprint(
        (*net_files, *filter(None, [feeder.layout]), *_files(feeder.readings, settings.out)), settings
    )
    if outcome := _finished(folder, fingerprint):
        return outcome

    started = time.perf_counter()
    net = read_net(feeder.net)
    method = settings.estimating.get("method", "wls")
    table = read_for_estimate(list(feeder.readings), net, method, feeder.layout, **settings.reading)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LineIdWarning)  # the summary says it
        warnings.filterwarnings("ignore", "prior_std=.* surely means")  # the job has said it
        result = pp_lineid.estimate_line_params(net, table, progress=False, **settings.estimating)

    lines, proposals = line_table(net, result.lines), work_orders(net, result.proposals)
    tables = {
        "lines.csv": lines,
        "findings.csv": result.findings,
        "proposals.csv": proposals,
        "changes.csv": result.changes,
        "paths.csv": bus_table(net, result.paths),
    }
    if settings.impact is not None:
        tables["impact.csv"] = bus_table(net, result.impact(net, **settings.impact))

    # The record goes first and comes back last, so it never vouches for another run's files.
    (folder / RECORD_NAME).unlink(missing_ok=True)
    for name, frame in tables.items():
        write_table(frame, folder / name)
    files = list(tables)
    if (folder / CGMES_FOLDER / NOT_EXPRESSED).is_file():  # an earlier run's
        shutil.rmtree(folder / CGMES_FOLDER)
    if result.written:
        write_net(net, folder / "net.json")
        files.append("net.json")
    if result._has_written_lines and result.params in ("matrix", "diagonal"):
        pp_lineid.export_line_codes(net, folder / "linecodes.dss")
        files.append("linecodes.dss")
    remark = ""
    if result.written and is_cgmes(feeder.net):
        if count := len(write_cgmes(net, feeder.net, folder / CGMES_FOLDER)):
            remark = f" CGMES cannot express {count} of the changes: see {CGMES_FOLDER}/{NOT_EXPRESSED}."
        files.append(f"{CGMES_FOLDER}/{NOT_EXPRESSED}")
    if settings.report:
        result.to_html(folder / "report.html")
        files.append("report.html")
    for stale in set(OUTPUTS) - set(files):
        (folder / stale).unlink(missing_ok=True)
    outcome = _outcome(feeder, result, lines, proposals, time.perf_counter() - started)
    outcome.feeder["message"] += remark
    record = {"version": RECORD_VERSION, "fingerprint": fingerprint, "files": files, **outcome._asdict()}
    with writing(folder / RECORD_NAME) as scratch:
        scratch.write_text(json.dumps(record, indent=1), encoding="utf-8")
    return outcome


def _fingerprint(paths: tuple[Path, ...], settings: Settings) -> str:
    """Of the files' content, not their dates: a fresh export of the same data is not a change."""
    options = (settings.reading, settings.estimating, settings.report, version("pp-lineid"))
    for_impact = () if settings.impact is None else (settings.impact,)  # else as in records without any
    digest = hashlib.sha256(repr(_plain((*options, *for_impact))).encode())
    for path in paths:
        try:
            with path.open("rb") as file:
                digest.update(ascii(path.name).encode() + hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise OptionError(f"Cannot read {path}: {error.strerror}.") from error
    return digest.hexdigest()


def _files(sources: tuple[Path, ...], out: Path) -> Iterator[Path]:
    for path in (path for source in sources for path in expand(source)):
        if path.is_dir():
            results = out if path.resolve() in out.parents else None
            files = sorted(filter(Path.is_file, path.rglob("*")))
            yield from (file for file in files if results not in file.resolve().parents)
        else:
            yield path


def _plain(option: Any) -> Any:
    """In full and in order: pandas and NumPy shorten what they print."""
    if isinstance(option, Mapping | pd.Series):
        return sorted((repr(key), repr(_plain(value))) for key, value in option.items())
    if isinstance(option, list | tuple | np.ndarray | pd.Index):
        return [_plain(part) for part in option]
    return option


def _finished(folder: Path, fingerprint: str) -> Outcome | None:
    try:
        record = json.loads((folder / RECORD_NAME).read_bytes())
        is_current = (record["version"], record["fingerprint"]) == (RECORD_VERSION, fingerprint)
        if is_current and all((folder / name).is_file() for name in record["files"]):
            return Outcome(record["feeder"] | {"reused": True}, record["lines"], record.get("proposals", ()))
    except (OSError, ValueError, LookupError, TypeError):
        pass  # missing or damaged, so the feeder is run again
    return None


def _outcome(
    feeder: Feeder, result: Any, lines: pd.DataFrame, proposals: pd.DataFrame, seconds: float
) -> Outcome:
    estimated = lines[lines.status == "estimated"]
    sure = proposals[proposals.status == "sure"]
    row = {
        "feeder": feeder.name,
        "status": "corrected" if result.written else "kept",
        "error_before_pu": _number(result.error_before_pu),
        "error_after_pu": _number(result.error_after_pu),
        "lines": len(lines),
        "lines_estimated": len(estimated),
        "suspect_lines": int((result.findings.kind == "suspect_line").sum()),
        "findings": len(result.findings),
        "sure_proposals": len(sure),
        "possible_proposals": len(proposals) - len(sure),
        "effect_pu": _number(sure.effect_pu.max()),
        "message": result.verdict,
        "seconds": round(seconds, 2),
        "reused": False,
    }
    ranked = _changes(estimated).reset_index() if result._has_written_lines else pd.DataFrame()
    return Outcome(row, _rows(ranked, feeder), _rows(proposals, feeder))


def _rows(table: pd.DataFrame, feeder: Feeder) -> list[dict[str, Any]]:
    table = table.assign(feeder=feeder.name)
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _number(value: float | None) -> float | None:
    return None if value is None or np.isnan(value) else float(value)


def _changes(lines: pd.DataFrame) -> pd.DataFrame:
    """`sure_change_percent` counts only how far the record lies outside the 95 % intervals of R and X."""
    recorded_ohm = np.hypot(lines.r_recorded_ohm, lines.x_recorded_ohm)
    r_off, x_off = (lines.r_ohm - lines.r_recorded_ohm).abs(), (lines.x_ohm - lines.x_recorded_ohm).abs()
    r_sure = (r_off - 1.96 * lines.r_std_ohm.fillna(0)).clip(lower=0)
    x_sure = (x_off - 1.96 * lines.x_std_ohm.fillna(0)).clip(lower=0)
    columns = ["r_recorded_ohm", "r_ohm", "r_std_ohm", "x_recorded_ohm", "x_ohm", "x_std_ohm"]
    return lines[columns].assign(
        name=lines["name"].map(str, na_action="ignore"),
        change_percent=100 * np.hypot(r_off, x_off) / recorded_ohm,
        sure_change_percent=100 * np.hypot(r_sure, x_sure) / recorded_ohm,
    )
