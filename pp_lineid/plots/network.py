"""The network, coloured by how much each line's resistance changed."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.text import Annotation

from pp_lineid.arrays import Array
from pp_lineid.contracts import POSSIBLE, SURE
from pp_lineid.plots.common import INK, MOST_MARKED_SUSPECTS, RECORD, SUSPECT, axes_or_new, labels, move_apart
from pp_lineid.plots.layout import Layout, lay_out
from pp_lineid.results.result import Result
from pp_lineid.results.views import change_text, changed_lines, suspects

# The middle is grey, not white, so that a confirmed line can still be seen.
COLOURS = LinearSegmentedColormap.from_list("change", ["#0b4f9e", "#58a5dd", "#c4c4bc", "#f2994a", SUSPECT])
# Ticks in per cent. The scale is logarithmic, so that half and double are equally strong.
SCALES = ((-5, 0, 5, 10), (-20, -10, 0, 10, 25), (-30, -15, 0, 20, 50), (-50, -25, 0, 25, 50, 100))
MOST_LABELS = 12
MOST_NUMBERED_ORDERS = 20
ORDER = "#6b2fa0"
CHANGED_LINES = "changed-lines"  # the gid of their collection
THIN: dict[str, dict[str, Any]] = {
    "left alone": {"color": RECORD, "linewidth": 0.7},
    "open": {"color": RECORD, "linewidth": 0.7, "linestyle": "--"},
    "transformer or link": {"color": INK, "linewidth": 1.0, "linestyle": ":"},
}


def plot_network(result: Result, ax: Axes | None = None) -> Axes:
    """The lines coloured by their change in R, and the proposals numbered by rank.

    It is a map if four in five buses have geodata, and else a tree from the supply.

    Parameters
    ----------
    result : LineIdResult
    ax : Axes, optional
        Where to draw. By default, a new pyplot figure.
    """
    return draw_network(result, lay_out(result._drawing), axes_or_new(ax))


def draw_network(result: Result, layout: Layout, ax: Axes) -> Axes:
    changed, keys = result._correction.changed, []
    thin = (_routes(layout, ~changed & ~layout.is_open), _routes(layout, ~changed & layout.is_open))
    if changed.any():
        keys += _draw_changes(ax, result, layout)
    for (name, style), routes in zip(THIN.items(), (*thin, layout.links), strict=True):
        if routes:
            ax.add_collection(LineCollection(routes, zorder=1, **style))
            keys.append(Line2D([], [], label=name, **style))
    for buses, name, marker, size in (
        (result.paths.index, "voltage meter", "o", 5 if len(result.paths) < 20 else 3),
        (result._drawing["ext_grid"].bus, "supply", "s", 8),
    ):
        x, y = np.reshape([layout.places[bus] for bus in buses], (-1, 2)).T
        keys += ax.plot(x, y, marker, color=INK, markersize=size, label=name, zorder=3)
    with_pointers = _label_lines(ax, result, layout)
    keys += _draw_proposals(ax, result, layout)
    if layout.is_map:
        ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.04, 0.06)
    ax.autoscale_view()
    ax.set_axis_off()
    move_apart(ax, with_pointers)
    ax.legend(
        handles=keys,
        loc="upper left",
        bbox_to_anchor=(0, 0),
        ncols=7 if ax.bbox.width > 8 * ax.figure.dpi else 3,
        frameon=False,
        fontsize="small",
    )
    return ax


def _routes(layout: Layout, chosen: Array) -> list[Array]:
    return [layout.routes[row] for row in np.flatnonzero(chosen)]


def _draw_changes(ax: Axes, result: Result, layout: Layout) -> list[Line2D]:
    lines = changed_lines(result)
    factor = (lines.r_ohm / lines.r_recorded_ohm).fillna(1.0).clip(1e-3, 1e3)
    change = np.log(factor.to_numpy(float))
    largest = np.abs(change).max()
    ticks = next((scale for scale in SCALES if largest <= np.log1p(scale[-1] / 100)), SCALES[-1])
    end = np.log1p(ticks[-1] / 100)
    widths = {"estimated": 4.5 if len(lines) < 100 else 3.2, "weak": 1.8}
    collection = LineCollection(
        _routes(layout, result._correction.changed),
        array=change,
        cmap=COLOURS,
        norm=Normalize(-end, end),
        linewidths=lines.status.map(widths).to_numpy(),
        capstyle="round",
        gid=CHANGED_LINES,
    )
    ax.add_collection(collection)
    extend = "both" if largest > end else "neither"
    bar = ax.figure.colorbar(collection, ax=ax, fraction=0.015, pad=0.02, extend=extend, label="Change in R")
    bar.set_ticks([np.log1p(t / 100) for t in ticks], labels=[f"{t:+} %" if t else "0" for t in ticks])
    bar.ax.spines[:].set_visible(False)
    return [
        Line2D([], [], color=COLOURS(0.75), linewidth=width, label=status)
        for status, width in widths.items()
        if lines.status.eq(status).any()
    ]


def _draw_proposals(ax: Axes, result: Result, layout: Layout) -> list[Line2D]:
    """Each at its bus, under its rank. An arrow leads to where a misplaced customer really is."""
    ranks: dict[int, list[int]] = {}
    for rank, row in enumerate(result.proposals.itertuples(), start=1):
        ranks.setdefault(row.bus, []).append(rank)
        if row.kind == "connection" and row.proposed in layout.places:
            line_style = "-" if row.status == SURE else "--"
            arrow = {"arrowstyle": "-|>", "color": ORDER, "ls": line_style, "connectionstyle": "arc3,rad=0.3"}
            ax.annotate(
                "", tuple(layout.places[row.proposed]), tuple(layout.places[row.bus]), arrowprops=arrow
            )
    for bus, (rank, *others) in ranks.items():
        face, ink = (ORDER, "white") if result.proposals.status.iloc[rank - 1] == SURE else ("white", ORDER)
        x, y = layout.places[bus]
        if rank > MOST_NUMBERED_ORDERS:
            ax.plot(x, y, "o", color=ORDER, markerfacecolor=face, markersize=6, zorder=4)
            continue
        ax.text(
            x,
            y,
            f"{rank}{'+' * bool(others)}",
            color=ink,
            fontsize="x-small",
            fontweight="bold",
            ha="center",
            va="center",
            bbox={"boxstyle": "circle,pad=0.25", "facecolor": face, "edgecolor": ORDER},
            zorder=5 + 1 / rank,
            url=f"#order-{rank}",
        )
    return [
        Line2D([], [], ls="", marker="o", ms=8, color=ORDER, markerfacecolor=face, label=f"{status} proposal")
        for status, face in ((SURE, ORDER), (POSSIBLE, "white"))
        if result.proposals.status.eq(status).any()
    ]


def _label_lines(ax: Axes, result: Result, layout: Layout) -> list[Annotation]:
    """Every line of a small net, and the worst suspects of any. Returns the labels that may move."""
    worst, label = suspects(result)[:MOST_MARKED_SUSPECTS], labels(result._drawing["line"])
    changed, is_small = changed_lines(result), len(result.lines) <= MOST_LABELS
    notes = []
    for line in result.lines.index if is_small else worst:
        route = layout.routes[result.lines.index.get_loc(line)]
        is_suspect, text = line in worst, label[line]
        if line in changed.index:
            text += f"\n{change_text(changed.r_recorded_ohm[line], changed.r_ohm[line])}"
        has_pointer = is_suspect and not is_small
        note = ax.annotate(
            f"suspect line {text}" if is_suspect else text,
            tuple(route[(len(route) - 1) // 2 :][:2].mean(axis=0)),
            xytext=(6, 34) if has_pointer else (0, 7),
            textcoords="offset points",
            ha="left" if has_pointer else "center",
            fontsize="small",
            color=SUSPECT if is_suspect else INK,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
            arrowprops={"arrowstyle": "-", "color": INK, "linewidth": 0.7, "relpos": (0, 0)}
            if has_pointer
            else None,
            parse_math=False,
            usetex=False,
        )
        notes += [note] * has_pointer
    return notes
