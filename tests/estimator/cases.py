"""Small cases with a known truth, built once and handed out as copies."""

import copy
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from pp_lineid import estimate_line_params
from tests.truth import balanced, nets
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise


@dataclass(frozen=True)
class Case:
    true_net: pp.pandapowerNet
    record: pp.pandapowerNet
    exact: pd.DataFrame

    def net(self):
        return copy.deepcopy(self.record)

    def readings(self, **noise):
        return add_noise(self.exact, **noise)

    def fit(self, readings=None, **options):
        return fit(self.record, self.readings() if readings is None else readings, **options)

    def error_pu(self, result):
        """Of the corrected net's load flow, on unseen steps."""
        net = self.net()
        result.apply(net)
        return balanced.voltage_error_pu(net, self.true_net, make_profiles(self.true_net, 48, seed=99))


def fit(net, readings, **options):
    return estimate_line_params(net, readings, write=False, progress=False, **options)


def case_of(true_net, n_steps, meters=None, by="rx", seed=0):
    exact = balanced.simulate_fast(true_net, make_profiles(true_net, n_steps, seed), meters)
    return Case(true_net, nets.with_wrong_impedances(true_net, by, seed=seed), exact)


@cache
def feeder(n_steps=672):
    """Twelve customers behind a transformer, on a week of quarter hours."""
    return case_of(nets.lv_feeder(), n_steps)


def line_ohm(net):
    line = net.line
    return (line.r_ohm_per_km + 1j * line.x_ohm_per_km) * line.length_km / line.parallel


def z_scores(result, true_net):
    """Each section's error in R over its stated deviation."""
    lines = result.lines.assign(miss=result.lines.r_ohm - np.real(line_ohm(true_net)))
    sections = lines[lines.status.isin(["estimated", "weak"])].groupby("section")[["miss", "r_std_ohm"]].sum()
    return sections.miss / sections.r_std_ohm


def found(result, kind):
    """The elements of the findings of one kind."""
    return result.findings.element[result.findings.kind == kind].tolist()


def rows(table, kinds="v p q", element=None):
    chosen = table.measurement_type.isin(kinds.split())
    return chosen if element is None else chosen & table.element.isin(np.atleast_1d(element))


def assert_same_net(net, other):
    assert set(net) == set(other)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(table, other[name], check_exact=True, obj=name)
        elif name.startswith("_"):
            assert repr(table) == repr(other[name]), name
        else:
            assert table == other[name], name
