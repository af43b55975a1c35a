"""Results to report on, each fitted once, and a reader for the page."""

import copy
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pandapower as pp

from pp_lineid import estimate_line_params
from tests.truth import balanced, nets, unbalanced
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise

AWKWARD_NAMES = ["<b>", "=1+1 $\\x$ 東", '</title></svg><script>"&amp;']


def fit(net, readings, **options):
    return estimate_line_params(net, readings, **{"write": False, "progress": False} | options)


@cache
def gridlab_readings():
    truth = nets.gridlab(nets.GRIDLAB_TRUE_OHM)
    return add_noise(balanced.simulate_fast(truth, make_profiles(truth, 60)), 0.05)


@cache
def _gridlab():
    net = nets.gridlab()
    net.line["name"] = net.line["std_type"] = AWKWARD_NAMES
    net.bus["name"], net.name = ["supply", *AWKWARD_NAMES], AWKWARD_NAMES[2]
    return net, fit(net, gridlab_readings())


def gridlab():
    """The net with awkward names, and its result, which is not written yet."""
    return copy.deepcopy(_gridlab())


@cache
def european():
    """905 lines on a map, among them one section with four times its recorded resistance."""
    net = nets.european_lv()
    loads = net.asymmetric_load
    pp.create_loads(net, loads.bus, p_mw=0.008)
    net.asymmetric_load = loads.iloc[:0]
    truth, section = copy.deepcopy(net), nets.series_sections(net)
    faulty = section.index[section == section[0]]
    truth.line.loc[faulty, "r_ohm_per_km"] *= 4
    readings = add_noise(balanced.simulate_fast(truth, make_profiles(truth, 40)), 0.05)
    return net, fit(net, readings), set(faulty)


@cache
def _miswired():
    truth = nets.unbalanced_feeder(6, n_three_phase=1)
    record = nets.with_wrong_impedances(truth, "sequence")
    columns, row = ["p_a_mw", "p_b_mw", "p_c_mw"], 4
    record.asymmetric_load.loc[row, columns] = np.roll(record.asymmetric_load.loc[row, columns].to_numpy(), 1)
    record.bus["name"] = [f"<b>{bus} High Street" for bus in record.bus.index]
    readings = add_noise(unbalanced.simulate_opendss(truth, make_profiles(truth, 96)), 0.05)
    is_home = (readings.element_type == "bus") & (readings.element == truth.asymmetric_load.bus[row])
    readings.loc[is_home, "phase"] = readings.phase[is_home].map({"a": "b", "b": "c", "c": "a"})
    return truth, record, fit(record, readings)


def miswired():
    """The truth, a record that has load 4 on the wrong phase, and the result from readings by phase."""
    return copy.deepcopy(_miswired())


class Page(HTMLParser):
    """The tags, the text, and the cells of each table row that has an id."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.rows, self._row = [], [], {}, None
        self.feed(html)
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "tr":
            self._row = self.rows.setdefault(dict(attrs).get("id"), [])

    def handle_endtag(self, tag):
        self._row = None if tag == "tr" else self._row

    def handle_data(self, data):
        if self.lasttag not in ("style", "script"):
            self.texts.append(data)
        if self._row is not None:
            self._row.append(data)

    def attributes(self, name):
        return [attrs[name] for _, attrs in self.tags if name in attrs]

    def count(self, tag):
        return sum(name == tag for name, _ in self.tags)


def page_of(result, folder):
    result.to_html(folder / "report.html")
    return Page((folder / "report.html").read_text(encoding="utf-8"))
