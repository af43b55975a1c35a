import copy
import itertools
import json
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.text import Text

from pp_lineid import LineIdError, plots
from pp_lineid.plots.layout import lay_out
from pp_lineid.results.assemble import DRAWN_COLUMNS
from tests.report.results import european, gridlab


def new_axes():
    return Figure().subplots()


def drawing_of(net):
    return {name: net[name].filter(items=columns) for name, columns in DRAWN_COLUMNS.items()}


def point(x, y):
    return json.dumps({"type": "Point", "coordinates": [x, y]})


@pytest.mark.parametrize("part", "rx")
@pytest.mark.parametrize(("plot", "table"), [(plots.plot_impedances, "lines"), (plots.plot_paths, "paths")])
def test_points_and_bars_are_the_results_values(plot, table, part):
    result, ax = gridlab()[1], new_axes()
    assert plot(result, ax, part=part) is ax
    values = getattr(result, table).tail(3)
    dots, _, (bars,) = ax.containers[0]
    assert np.array(ax.lines[0].get_xdata(), float) == pytest.approx(values[f"{part}_recorded_ohm"])
    assert np.array(dots.get_xdata(), float) == pytest.approx(values[f"{part}_ohm"])
    assert np.ptp(bars.get_segments(), axis=1)[:, 0] == pytest.approx(2 * 1.96 * values[f"{part}_std_ohm"])


def test_an_unknown_part_is_refused():
    with pytest.raises(LineIdError, match="part must be 'r' or 'x'"):
        plots.plot_paths(gridlab()[1], new_axes(), part="z")


def test_the_faulty_section_is_the_reddest_on_the_map_and_is_named():
    net, result, faulty = european()
    ax = plots.plot_network(result, new_axes())
    coloured = ax.collections[0]
    red, _, blue, _ = coloured.to_rgba(coloured.get_array()).T
    reddest = np.flatnonzero((red > 0.6) & (blue < 0.15))
    starts = {tuple(json.loads(geo)["coordinates"]) for geo in net.bus.geo[net.line.from_bus[list(faulty)]]}
    assert len(reddest) == len(faulty)
    assert starts <= {tuple(place) for n in reddest for place in coloured.get_segments()[n]}
    assert len(ax.texts) == 1
    line, change = re.fullmatch(r"suspect line (\d+): LINE\d+\n(.*)%", ax.texts[0].get_text()).groups()
    assert int(line) in faulty and int(change) == pytest.approx(300, abs=20)
    assert len(plots.plot_impedances(result, new_axes()).texts) == 1


def test_a_long_series_is_shown_as_the_root_mean_square_of_blocks():
    result = gridlab()[1]
    time = pd.date_range("2025-01-01", periods=800, freq="15min", tz="Europe/Berlin")
    result.residuals = pd.DataFrame({"before_pu": 400 * [0.001, 0.007], "after_pu": 0.002}, index=time)
    ax = plots.plot_residuals(result, new_axes())
    assert ax.lines[0].get_ydata() == pytest.approx(400 * [5.0])
    assert ax.lines[1].get_ydata() == pytest.approx(400 * [2.0])
    assert ax.lines[0].get_xdata()[1] == np.datetime64("2025-01-01 00:30")
    assert ax.get_xlabel() == "Time (Europe/Berlin), 2 steps to a point"


def test_without_axes_each_plot_makes_a_pyplot_figure():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    result = gridlab()[1]
    for name in plots.__all__:
        assert getattr(plots, name)(result).figure is pyplot.gcf()
        pyplot.close()


@given(st.lists(st.integers(0, 30), min_size=1, max_size=30))
def test_in_a_tree_no_line_touches_a_bus_of_another_branch(steps_back):
    drawing, n = drawing_of(gridlab()[0]), len(steps_back)
    above = [bus - back % (bus + 1) for bus, back in enumerate(steps_back)]
    drawing["bus"] = pd.DataFrame(index=range(n + 1))
    drawing["line"] = pd.DataFrame({"from_bus": range(1, n + 1), "to_bus": above, "in_service": True})
    layout = lay_out(drawing)
    assert len({tuple(place) for place in layout.places.values()}) == n + 1
    for bus, route in enumerate(layout.routes, start=1):
        low, high = route.min(axis=0), route.max(axis=0)
        assert route[0].tolist() == layout.places[above[bus - 1]].tolist()
        for other, place in layout.places.items():
            is_on_it = (low <= place).all() and (place <= high).all() and (place == route[1]).any()
            assert is_on_it == (other in (bus, above[bus - 1]))


def test_parallel_open_and_cut_off_lines_are_each_drawn_apart():
    net = gridlab()[0]
    pp.create_buses(net, 2, 0.4)
    pp.create_lines(net, [1, 0, 3, 4], [0, 1, 0, 5], 0.1, "NAYY 4x50 SE")
    pp.create_switch(net, 3, 5, "l", closed=False)
    for geo in (None, [point(10 * bus, bus**2) for bus in range(6)]):
        net.bus["geo"] = geo
        layout = lay_out(drawing_of(net))
        assert layout.is_map == (geo is not None)
        assert np.flatnonzero(layout.is_open).tolist() == [5]
        middles = [route.mean(axis=0) for route in layout.routes]
        assert min(np.abs(a - b).max() for a, b in itertools.combinations(middles, 2)) > 0.05


def test_the_supply_of_a_transformer_is_drawn_beside_it():
    drawing = drawing_of(gridlab()[0])
    drawing["bus"] = pd.DataFrame({"geo": [point(100 * n, 0) for n in (0, 1, 2, 3, 3)]})
    drawing["trafo"] = pd.DataFrame({"hv_bus": [4], "lv_bus": [0]})
    drawing["ext_grid"] = pd.DataFrame({"bus": [4]})
    places = lay_out(drawing).places
    assert 0 < np.abs(places[4] - places[0]).max() < 20


@pytest.mark.parametrize("bad", [None, np.nan, "{", "null", '{"coordinates": []}', point(np.nan, 1)])
def test_a_map_survives_a_bus_without_a_place(bad):
    drawing = drawing_of(gridlab()[0])
    drawing["bus"] = pd.DataFrame({"geo": [bad, *(point(10 + 0.01 * n, 60) for n in range(4))]})
    layout = lay_out(drawing)
    assert layout.is_map
    assert layout.places[2] - layout.places[1] == pytest.approx([0.005, 0]), "longitude at 60° north"
    assert np.abs(layout.places[0] - layout.places[1]).max() < 0.001
    drawing["bus"].loc[1, "geo"] = None
    assert not lay_out(drawing).is_map


@pytest.mark.parametrize("plot", [plots.plot_network, plots.plot_impedances])
def test_the_labels_of_neighbouring_suspects_do_not_cover_each_other(plot):
    result = copy.copy(european()[1])
    near = result.lines.query("status == 'estimated'").drop_duplicates("section").nsmallest(5, "r_ohm").index
    result.findings = pd.DataFrame({"kind": "suspect_line", "element_type": "line", "element": near})
    ax = plot(result, Figure((4, 3)).subplots())
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 5 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
