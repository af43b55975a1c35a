"""Views of a result that the plots and the report share."""

import pandas as pd

from pp_lineid.results.result import LineIdResult

SIGMAS_95 = 1.96


def names(table: pd.DataFrame, column: str = "name") -> pd.Series:
    """As text, and empty where there is none."""
    values = table.get(column, [None] * len(table))
    return pd.Series(["" if pd.isna(value) is True else str(value) for value in values], table.index, object)


def ohm_unit(values_ohm: pd.Series) -> tuple[str, float]:
    """The unit that suits these values, and the factor from ohms."""
    return ("mΩ", 1e3) if values_ohm.abs().max() < 0.3 else ("Ω", 1.0)


def changed_lines(result: LineIdResult) -> pd.DataFrame:
    return result.lines[result._correction.changed]


def sections(result: LineIdResult) -> pd.DataFrame:
    """Sums over each changed section, under its first line. Deviations add too: the lines share their factors."""
    lines = changed_lines(result)
    groups = lines.reset_index(names="line").groupby("section")
    sums = groups[[column for column in lines if column.endswith("_ohm")]].sum(min_count=1)
    return sums.assign(status=groups.status.first(), n_lines=groups.size()).set_index(groups.line.first())
