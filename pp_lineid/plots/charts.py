"""Recorded against estimated impedances, and the voltage error over time."""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from pp_lineid.arrays import Array
from pp_lineid.errors import OptionError
from pp_lineid.plots.common import ESTIMATE, RECORD, WEAK, axes_or_new, labels, say_instead
from pp_lineid.results.result import LineIdResult
from pp_lineid.results.views import SIGMAS_95, ohm_unit, sections

MOST_ROWS = 16  # more cannot each have a label
MOST_POINTS = 400
STYLES = {"estimated": {"color": ESTIMATE, "zorder": 3}, "weak": {"color": WEAK, "zorder": 2}}


def plot_impedances(result: LineIdResult, ax: Axes | None = None, *, part: Literal["r", "x"] = "r") -> Axes:
    """Recorded against estimated R or X of each section, with 95 % intervals."""
    table, label = sections(result), labels(result._drawing["line"])
    rows = [label[line] + (f" (+{n - 1})" if n > 1 else "") for line, n in table.n_lines.items()]
    return _compare(table, rows, part, "of the section", ax)


def plot_paths(result: LineIdResult, ax: Axes | None = None, *, part: Literal["r", "x"] = "r") -> Axes:
    """Recorded against estimated R or X from the supply to each voltage meter, with 95 % intervals."""
    table, label = result.paths[result.paths.x_recorded_ohm != 0], labels(result._drawing["bus"])
    rows = [f"bus {label[bus]}" for bus in table.index]
    return _compare(table.assign(status="estimated"), rows, part, "from the supply", ax)


def _compare(table: pd.DataFrame, rows: list[str], part: str, what: str, ax: Axes | None) -> Axes:
    if part not in ("r", "x"):
        raise OptionError(f"part must be 'r' or 'x', not {part!r}.")
    ax = axes_or_new(ax)
    if table.empty:
        return say_instead(ax, "Nothing was estimated.")
    unit, factor = ohm_unit(table.r_recorded_ohm)
    recorded, estimated, std = (
        factor * table[f"{part}_{name}"].to_numpy(float) for name in ("recorded_ohm", "ohm", "std_ohm")
    )
    # An interval without end runs out of the picture.
    half = np.minimum(SIGMAS_95 * std, 100 * (np.abs(recorded) + np.abs(estimated)))
    if len(table) <= MOST_ROWS:
        _by_row(ax, rows, recorded, estimated, half, table.status.to_numpy())
        ax.set_xlabel(f"{part.upper()} {what} ({unit})")
    else:
        _by_size(ax, recorded, estimated, half, table.status.to_numpy())
        ax.set_xlabel(f"Recorded {part.upper()} {what} ({unit})")
        ax.set_ylabel("Estimate against record (%)")
    _finish(ax)
    return ax


def _by_row(ax: Axes, rows: list[str], recorded: Array, estimated: Array, half: Array, status: Array) -> None:
    row = np.arange(len(rows))
    ax.plot(recorded, row, "o", color=RECORD, markerfacecolor="none", markersize=7, label="recorded")
    for name, style in STYLES.items():
        if (these := status == name).any():
            ax.errorbar(
                estimated[these], row[these], xerr=half[these], fmt="o", ms=4, capsize=4, label=name, **style
            )
    ax.set_yticks(row, rows, parse_math=False, usetex=False)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    _limit(ax, "x", np.r_[0.0, recorded, estimated], np.r_[estimated - half, estimated + half])


def _by_size(ax: Axes, recorded: Array, estimated: Array, half: Array, status: Array) -> None:
    recorded = np.where(recorded > 0, recorded, np.nan)
    change, half = 100 * (estimated / recorded - 1), 100 * half / recorded
    ax.axhline(0, color=RECORD, linewidth=1.2, label="recorded")
    for name, style in STYLES.items():
        if (these := (status == name) & np.isfinite(change)).any():
            ax.errorbar(
                recorded[these], change[these], half[these], fmt="o", ms=3, lw=0.8, label=name, **style
            )
    if np.fmax.reduce(recorded) > 20 * np.fmin.reduce(recorded):
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(), major_formatter="{x:g}", minor_locator=NullLocator())
    _limit(ax, "y", np.r_[0.0, change], np.r_[change - half, change + half])


def _limit(ax: Axes, axis: str, values: Array, ends: Array) -> None:
    """Show every value, and the intervals as far as they leave the values room."""
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    room = max(high - low, 100.0 if axis == "y" else 0.0) or 1.0
    ends = np.clip(ends[np.isfinite(ends)], low - room, high + room)
    low, high = ends.min(initial=low), ends.max(initial=high)
    margin = 0.05 * (high - low) or 1.0
    ax.set(**{f"{axis}lim": (low - margin, high + margin)})


def plot_residuals(result: LineIdResult, ax: Axes | None = None) -> Axes:
    """The voltage error of each validation step, before and after. Long series are shown in blocks of steps."""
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
