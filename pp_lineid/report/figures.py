"""Draws the report's figures as inline SVG, whatever backend and style the user has chosen."""

import io
import re
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pp_lineid.plots import plot_impedances, plot_paths, plot_residuals
from pp_lineid.plots.charts import MOST_ROWS
from pp_lineid.plots.layout import lay_out
from pp_lineid.plots.network import CHANGED_LINES, MOST_LABELS, draw_network
from pp_lineid.results.result import Result
from pp_lineid.results.views import change_text, changed_lines, names, sections

WIDTH_INCH = 11.0
STYLE = {"svg.fonttype": "none", "font.size": 9.5, "axes.edgecolor": "#8b939c"}
_STYLE_LOCK = threading.Lock()  # matplotlib's settings are global, and a fleet may report from threads


@dataclass(frozen=True)
class Figures:
    network: Markup
    is_map: bool
    sections: Markup | None
    paths: Markup | None
    residuals: Markup


def draw_figures(result: Result) -> Figures:
    with _STYLE_LOCK, matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        network, is_map = _network(result)
        n_sections = len(sections(result))
        return Figures(
            network,
            is_map,
            _r_and_x(result, plot_impedances, n_sections) if n_sections else None,
            _r_and_x(result, plot_paths, len(result.paths)) if n_sections else None,
            _svg(plot_residuals(result, _axes(2.8, left=0.7)[0]), "residuals"),
        )


def _axes(
    height: float, count: int = 1, left: float = 0.1, right: float = 0.15, top: float = 0.35
) -> list[Axes]:
    """Side by side, with margins in inches. A layout engine would take as long as the drawing."""
    figure, share = Figure((WIDTH_INCH, height)), WIDTH_INCH / count
    bottom, width = 0.55 / height, (share - left - right) / WIDTH_INCH
    return [
        figure.add_axes(((n * share + left) / WIDTH_INCH, bottom, width, 1 - bottom - top / height))
        for n in range(count)
    ]


def _r_and_x(result: Result, plot: Callable[..., Axes], n_rows: int) -> Markup:
    has_labels = n_rows <= MOST_ROWS + 1
    axes = _axes(1.2 + 0.25 * n_rows if has_labels else 3.5, count=2, left=0.7)
    for ax, part in zip(axes, "rx", strict=True):
        plot(result, ax, part=part)
        if has_labels:
            _make_room_for_labels(ax)
    return _svg(axes[0], plot.__name__)


def _make_room_for_labels(ax: Axes) -> None:
    widest = max((label.get_window_extent().width for label in ax.get_yticklabels()), default=0.0)
    box, shift = ax.get_position(), np.clip(widest / ax.figure.dpi - 0.45, 0, 2.5) / WIDTH_INCH
    ax.set_position((box.x0 + shift, box.y0, box.width - shift, box.height))


def _network(result: Result) -> tuple[Markup, bool]:
    layout = lay_out(result._drawing)
    width, height = np.ptp(list(layout.places.values()), axis=0)
    row_inch = 0.75 if len(result.lines) <= MOST_LABELS else 0.4
    wanted = 9 * height / max(width, 1e-12) if layout.is_map else row_inch * height
    ax = _axes(float(np.clip(1.3 + wanted, 2.4, 7.0)), right=0.9, top=0.4)[0]
    draw_network(result, layout, ax)
    lines, name = changed_lines(result), names(result._drawing["line"])
    if collection := next((c for c in ax.collections if c.get_gid() == CHANGED_LINES), None):
        collection.set_urls([f"#line-{line}" for line in lines.index])
    tips = {
        str(k): f"line {k} {name[k]}: R {change_text(old, new)}, {status}"
        for k, old, new, status in lines[["r_recorded_ohm", "r_ohm", "status"]].itertuples()
    }

    def with_tip(link: re.Match[str]) -> str:
        return Markup('<a href="#line-{}"><title>{}</title>').format(link[1], tips[link[1]])

    svg = re.sub(r'<a xlink:href="#line-(-?\d+)"[^>]*>', with_tip, str(_svg(ax, "network")))
    svg = re.sub(r'<a xlink:href="(#order-\d+)"[^>]*>', r'<a href="\1">', svg)
    return Markup(svg), layout.is_map


def _svg(ax: Axes, name: str) -> Markup:
    """Without the file's preamble and fixed size, and without group ids, which each figure would repeat."""
    text, figure = io.StringIO(), ax.figure
    assert isinstance(figure, Figure)
    with matplotlib.rc_context({"svg.hashsalt": name}):
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = text.getvalue()
    opening = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', svg)
    assert opening
    return Markup(f"<svg {opening[1]}>" + re.sub(r'<g id="[^"]*"', "<g", svg[opening.end() :]))
