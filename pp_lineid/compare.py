"""`compare_methods`: every method on the same net and readings, with nothing written."""

import time
from collections.abc import Iterable
from typing import Any

import pandas as pd

from pp_lineid.errors import LineIdError, OptionError, listed
from pp_lineid.estimation import estimate_line_params
from pp_lineid.files.measurements import read_measurements
from pp_lineid.methods import PARAMS_OF_METHOD, find_method

SHARED_ARGUMENTS = ("params", "lines", "prior_std", "accuracy_class")


def compare_methods(
    net: Any, measurements: Any, *, methods: Iterable[str] | None = None, **arguments: Any
) -> pd.DataFrame:
    """Run each method, and return its voltage error on unseen steps and its time. The net is not changed.

    Parameters
    ----------
    net, measurements
        As for `estimate_line_params`.
    methods
        Their names; all by default.
    **arguments
        `params`, `lines`, `prior_std` and `accuracy_class`, passed to every method.

    Returns
    -------
    DataFrame
        A row for each method that gives an estimate, the least error first: `error_before_pu`,
        `error_after_pu`, `seconds`, `n_estimated` lines, `converged`, and `would_write`.
        `attrs["skipped"]` maps each other method to its reason. If all fail, the first error is raised.
    """
    names = [methods] if isinstance(methods, str) else list(PARAMS_OF_METHOD if methods is None else methods)
    if not names:
        raise OptionError(f"methods is empty. Name some of: {listed(PARAMS_OF_METHOD)}.")
    for name in names:
        find_method(name)  # checks the name, and keeps the import out of the times
    if unknown := sorted(set(arguments).difference(SHARED_ARGUMENTS)):
        raise OptionError(
            f"compare_methods has no argument {listed(unknown)}. It passes on {listed(SHARED_ARGUMENTS)}; "
            "for a method's own options use estimate_line_params."
        )
    if isinstance(arguments.get("lines"), Iterable):
        arguments["lines"] = list(arguments["lines"])  # an iterator would serve the first method only
    table = read_measurements(measurements, net)
    rows, skipped = {}, {}
    for name in dict.fromkeys(names):
        start = time.perf_counter()
        try:
            result = estimate_line_params(net, table, name, write=False, progress=False, **arguments)
        except LineIdError as error:
            skipped[name] = error
            continue
        rows[name] = {
            "error_before_pu": result.error_before_pu,
            "error_after_pu": result.error_after_pu,
            "seconds": time.perf_counter() - start,
            "n_estimated": int(result.lines.status.isin(["estimated", "weak"]).sum()),
            "converged": result.converged,
            "would_write": not result.findings.kind.eq("not_written").any(),
        }
    if not rows:
        raise skipped[names[0]]
    comparison = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    comparison = comparison.sort_values("error_after_pu", kind="stable")
    comparison.attrs["skipped"] = {name: str(error) for name, error in skipped.items()}
    return comparison
