"""Recorded against estimated impedances, and the voltage error over time."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from pp_lineid.errors import OptionError
from pp_lineid.plots.common import (
    ESTIMATE,
    MOST_MARKED_SUSPECTS,
    RECORD,
    SUSPECT,
    WEAK,
    axes_or_new,
    labels,
    move_apart,
    say_instead,
)
from pp_lineid.results.result import Result
from pp_lineid.results.verdict import SIGMAS_95
from pp_lineid.results.views import ohm_unit, sections, suspects

MOST_ROWS = 16  # more cannot each have a label
MOST_POINTS = 400
STYLES: dict[str, dict[str, Any]] = {
    "estimated": {"color": ESTIMATE, "zorder": 3},
    "weak": {"color": WEAK, "zorder": 2},
}


def plot_impedances(result: Result, ax: Axes | None = None, *, part: Literal["r", "x"] = "r") -> Axes:
    """Recorded against estimated R or X of each section, with 95 % intervals.

    Parameters
    ----------
    result : LineIdResult
    ax : Axes, optional
        Where to draw. By default, a new pyplot figure.
    part : {"r", "x"}
        Resistance or reactance.
    """
    table, label = sections(result), labels(result._drawing["line"])
    marks = {result.lines.section[line]: f"line {line}" for line in suspects(result)[:MOST_MARKED_SUSPECTS]}
    table["label"] = [label[line] + (f" (+{n - 1})" if n > 1 else "") for line, n in table.n_lines.items()]
    table["mark"] = [marks.get(section, "") for section in table.section]
    return _compare(table, part, "of the section", ax)


def plot_paths(result: Result, ax: Axes | None = None, *, part: Literal["r", "x"] = "r") -> Axes:
    """Recorded against estimated R or X from the supply to each voltage meter, with 95 % intervals.

    Parameters
    ----------
    result : LineIdResult
    ax : Axes, optional
        Where to draw. By default, a new pyplot figure.
    part : {"r", "x"}
        Resistance or reactance.
    """
    table, label = result.paths[result.paths.x_recorded_ohm != 0], labels(result._drawing["bus"])
    table = table.assign(label=[f"bus {label[bus]}" for bus in table.index], status="estimated", mark="")
    return _compare(table, part, "from the supply", ax)


def _compare(table: pd.DataFrame, part: str, what: str, ax: Axes | None) -> Axes:
    """Beside the impedances, `table` has each point's `label`, `status` and `mark`."""
    if part not in ("r", "x"):
        raise OptionError(f"part must be 'r' or 'x', not {part!r}.")
    ax = axes_or_new(ax)
    if table.empty:
        return say_instead(ax, "Nothing was estimated.")
    unit, factor = ohm_unit(table.r_recorded_ohm)
    points = table.assign(recorded=factor * table[f"{part}_recorded_ohm"], new=factor * table[f"{part}_ohm"])
    values = np.r_[0.0, points.recorded, points.new]
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    span = (high - low) or 1.0
    # An interval that would dwarf the values runs out of the picture.
    points["half"] = np.minimum(factor * SIGMAS_95 * table[f"{part}_std_ohm"], 3 * span)
    top = np.clip(np.nan_to_num((points.new + points.half).max()), high, high + span / 2)
    limits, quantity = (low - 0.03 * span, top + 0.05 * span), f"{part.upper()} {what} ({unit})"
    if len(points) <= MOST_ROWS:
        _by_row(ax, points)
        ax.set(xlim=limits, xlabel=quantity)
    else:
        _against_record(ax, points)
        ax.set(ylim=limits, xlabel=f"Recorded {quantity}", ylabel=f"Estimated ({unit})")
        _mark_suspects(ax, points)
    _finish(ax)
    return ax


def _by_row(ax: Axes, points: pd.DataFrame) -> None:
    points = points.reset_index(drop=True)
    ax.plot(points.recorded, points.index, "o", color=RECORD, markerfacecolor="none", ms=7, label="recorded")
    for status, these in points.groupby("status"):
        ax.errorbar(
            these.new, these.index, xerr=these.half, fmt="o", ms=4, capsize=4, label=status, **STYLES[status]
        )
    ax.set_yticks(points.index, points.label.tolist(), parse_math=False, usetex=False)
    ax.set_ylim(len(points) - 0.5, -0.5)


def _against_record(ax: Axes, points: pd.DataFrame) -> None:
    diagonal = [0, 1.03 * points.recorded.max()]
    ax.plot(diagonal, diagonal, color=RECORD, linewidth=1.2, label="as recorded")
    for status, these in points.groupby("status"):
        ax.errorbar(
            these.recorded, these.new, these.half, fmt="o", ms=3, lw=0.7, label=status, **STYLES[status]
        )


def _mark_suspects(ax: Axes, points: pd.DataFrame) -> None:
    style: dict[str, Any] = {
        **{"textcoords": "offset points", "color": SUSPECT, "fontsize": "small", "zorder": 4},
        "bbox": {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
        "arrowprops": {"arrowstyle": "-", "color": SUSPECT, "linewidth": 0.5, "relpos": (0, 0.5)},
    }
    marked = points[points.mark != ""].itertuples()
    move_apart(ax, [ax.annotate(p.mark, (p.recorded, p.new), (14, 4), **style) for p in marked])


def plot_residuals(result: Result, ax: Axes | None = None) -> Axes:
    """The voltage error of each validation step, before and after. A long series is shown in blocks.

    Parameters
    ----------
    result : LineIdResult
    ax : Axes, optional
        Where to draw. By default, a new pyplot figure.
    """
    ax = axes_or_new(ax)
    errors = result.residuals[["before_pu", "after_pu"]]
    if errors.empty:
        return say_instead(ax, "No step could be validated.")
    per_point = -(-len(errors) // MOST_POINTS)
    squares = (1e3 * errors.where(np.isfinite(errors))) ** 2  # a failed load flow leaves a gap
    points = squares.groupby(np.arange(len(errors)) // per_point).mean() ** 0.5
    time = errors.index[::per_point]
    label = "Step"
    if isinstance(time, pd.DatetimeIndex):
        label, time = f"Time ({time.tz})" if time.tz else "Time", time.tz_localize(None)
        locator = AutoDateLocator(minticks=3, maxticks=9)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    marker = "o" if len(points) < 60 else ""
    for column, colour, name in (("before_pu", RECORD, "record"), ("after_pu", ESTIMATE, "estimate")):
        ax.plot(time.to_numpy(), points[column], color=colour, lw=1.2, marker=marker, ms=3, label=name)
    ax.set_xlabel(label + (f", {per_point} steps to a point" if per_point > 1 else ""))
    ax.set_ylabel("Voltage error (0.001 pu)")
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    _finish(ax)
    return ax


def _finish(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0)
