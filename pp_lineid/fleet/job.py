"""`estimate_fleet`: every feeder of a folder or manifest, in one job that can be run again."""

import os
from contextlib import closing
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from pp_lineid.errors import LineIdError, OptionError
from pp_lineid.estimation import prior_by_line
from pp_lineid.files.reader.layout import LAYOUT_KEYS, make_layout
from pp_lineid.files.tables import write_table
from pp_lineid.fleet.feeders import find_feeders
from pp_lineid.fleet.overlap import require_apart
from pp_lineid.fleet.pools import DaskPool, LocalPool, outcomes
from pp_lineid.fleet.summary import FleetResult, Summary
from pp_lineid.fleet.worker import Settings
from pp_lineid.methods import PARAMS_OF_METHOD, check_choice


def estimate_fleet(
    source: str | os.PathLike[str] | pd.DataFrame,
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    client: Any = None,
    report: bool = False,
    impact: bool = False,
    progress: bool = True,
    **options: Any,
) -> FleetResult:
    """Estimate the lines of many feeders, and rank feeders and lines by how wrong their records were.

    The input files are never changed. Each feeder's results are saved as it finishes, and a second run skips
    feeders whose files and options are the same. A feeder that fails is a row of the summary, with its cause.

    Parameters
    ----------
    source
        A folder with a subfolder for each feeder, or with pairs such as `north.json` and `north.csv`; one
        feeder's own folder; or a manifest (file or DataFrame) with the columns `net`, `measurements` and
        maybe `name` and `layout`.
    out
        The folder for `feeders.csv`, `lines.csv`, `proposals.csv` and each feeder's results.
    workers
        The number of local processes; by default one for each core.
    client
        A `dask.distributed.Client` or a scheduler's address, to run on that cluster instead. Its workers must
        see `source` and `out` under the same paths.
    report
        Also write each feeder's HTML report.
    impact
        Also write each feeder's `result.impact`, as `impact.csv`.
    progress
        Show a bar on stderr.
    **options
        Arguments of `read_measurements`, `estimate_line_params` and `result.impact`, for every feeder.
    """
    from tqdm import tqdm

    if workers is not None and client is not None:
        raise OptionError("Give workers= for local processes or client= for a cluster, not both.")
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise OptionError(f"workers={workers!r} is not understood: give a whole number from 1.")
    settings = _settings(Path(out).expanduser().resolve(), options, report, impact)
    layout = options.get("layout")
    feeders = find_feeders(source, settings.out, Path(layout).resolve() if layout else None)
    path = None if isinstance(source, pd.DataFrame) else Path(source).expanduser()
    require_apart(feeders, settings.out, path)
    try:
        (settings.out / "feeders").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LineIdError(f"Cannot make the folder {settings.out}: {error.strerror}.") from error

    summary = Summary()
    pool = LocalPool(workers, len(feeders)) if client is None else DaskPool(client)
    coming = outcomes(pool, feeders, settings)
    with closing(coming), tqdm(total=len(feeders), unit="feeder", disable=not progress) as bar:
        for outcome in coming:
            summary.add(outcome)
            bar.set_postfix(failed=summary.n_failed, refresh=False)
            bar.update()
    result = summary.result(settings.out)
    write_table(result.lines, settings.out / "lines.csv")
    write_table(result.proposals, settings.out / "proposals.csv")
    write_table(result.feeders, settings.out / "feeders.csv")
    return result


def _settings(out: Path, options: dict[str, Any], report: bool, impact: bool) -> Settings:
    """What is wrong for every feeder alike is refused before the first one starts."""
    options = {name: value for name, value in options.items() if value is not None or name == "prior_std"}
    reading = {name: options.pop(name) for name in LAYOUT_KEYS if name in options}
    make_layout(options.pop("layout", None), reading)
    check_choice("method", options.get("method", "wls"), tuple(PARAMS_OF_METHOD))
    if "params" in options:
        check_choice("params", options["params"], PARAMS_OF_METHOD[options.get("method", "wls")])
    if "write" in options:
        raise OptionError(
            "A fleet takes no write=: it never changes its input, and writes new nets to `out`."
        )
    for_impact: dict[str, Any] = {
        name: options.pop(name) for name in ("temperature_celsius", "rise_percent") if name in options
    }
    if for_impact and not impact:
        raise OptionError(f"{next(iter(for_impact))}= acts on the impact. Give impact=True too.")
    if isinstance(options.get("prior_std"), Real):  # a worker's warning would reach nobody
        prior_by_line(pd.RangeIndex(1), None, options["prior_std"])
    return Settings(out, reading, options, report, for_impact if impact else None)
