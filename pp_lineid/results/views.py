"""Views of a result that the plots and the report share."""

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_lineid.arrays import Array
from pp_lineid.results.result import Result
from pp_lineid.results.verdict import SIGMAS_95


def names(table: pd.DataFrame, column: str = "name") -> pd.Series:
    """As text, and empty where there is none."""
    values = table.get(column, [None] * len(table))
    return pd.Series(["" if pd.isna(value) is True else str(value) for value in values], table.index, object)


def ohm_unit(values_ohm: pd.Series) -> tuple[str, float]:
    """The unit that suits these values, and the factor from ohms."""
    return ("mΩ", 1e3) if values_ohm.abs().max() < 0.3 else ("Ω", 1.0)


def change_text(old: float, new: float) -> str:
    """Like +23%, and empty where there is no ratio."""
    ratio = float(new) / float(old) if old else math.nan
    return f"{ratio - 1:+z.0%}" if math.isfinite(ratio) else ""


def is_clear_change(old: ArrayLike, new: ArrayLike, std: ArrayLike) -> Array:
    """Whether the record lies outside the 95 % interval."""
    return np.asarray(np.abs(np.subtract(new, old)) > np.multiply(SIGMAS_95, std))


def changed_lines(result: Result) -> pd.DataFrame:
    return result.lines[result._correction.changed]


def sections(result: Result) -> pd.DataFrame:
    """Sums over each changed section, under its main line. Deviations add: the lines share factors."""
    lines = changed_lines(result)
    lines = lines.loc[lines.r_recorded_ohm.sort_values(ascending=False, kind="stable").index]
    groups = lines.reset_index(names="line").groupby("section")
    sums = groups[[column for column in lines if column.endswith("_ohm")]].sum(min_count=1)
    table = sums.assign(line=groups.line.first(), status=groups.status.first(), n_lines=groups.size())
    return table.reset_index().set_index("line")


def suspects(result: Result) -> list[int]:
    """The worst first. Each stands for its section."""
    return result.findings.element[result.findings.kind == "suspect_line"].tolist()
