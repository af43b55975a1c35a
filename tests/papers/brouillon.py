"""Brouillon et al. on simulated readings: the bias and variance of (4), and Figs. 2 and 4."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

from pp_lineid import estimate_line_params
from pp_lineid.identify import identify_network
from pp_lineid.identify.estimators import ESTIMATORS
from pp_lineid.methods.brouillon.common import Moments
from pp_lineid.methods.brouillon.currents import polar_noise
from tests.papers.drawing import new_figure, save
from tests.truth import nets
from tests.truth.balanced import simulate_fast
from tests.truth.profiles import Profiles, make_profiles
from tests.truth.readings import add_noise

Y_S = 10 - 0.5j
WEEK_MINUTES = 7 * 24 * 60
NOISE_LEVELS = (0.001, 0.003, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2)
STAR_OHM = 0.2 + 0.1j
NOISE_OVER_SIGNAL = 0.08  # of the currents' variance, in the Monte Carlo


@cache
def star(n_lines=200, n_steps=300):
    """Equal lines with equal loads on an exactly known supply, so that each is a run of the Monte Carlo."""
    rng = np.random.default_rng(0)
    net = pp.create_empty_network()
    supply, *buses = pp.create_buses(net, n_lines + 1, 0.4)
    pp.create_ext_grid(net, supply)
    pp.create_lines_from_parameters(
        net, [supply] * n_lines, buses, 1.0, STAR_OHM.real, STAR_OHM.imag, 0.0, 1.0
    )
    pp.create_loads(net, buses, 0.01)
    swing = rng.standard_normal((n_steps, 2))
    load = 0.004 + 0.001 * ((swing - swing.mean(axis=0)) / swing.std(axis=0)) @ [1, 1j]
    profiles = Profiles(
        pd.RangeIndex(n_steps), {"load": np.tile(load[:, None], n_lines)}, np.ones((n_steps, 1))
    )
    table = simulate_fast(net, profiles)
    std_dev = np.where(table.measurement_type == "v", 3e-4, 0.001 * np.sqrt(NOISE_OVER_SIGNAL))
    std_dev[table.element == supply] = 1e-9
    return net, table.assign(value=table.value + std_dev * rng.standard_normal(len(table)), std_dev=std_dev)


@cache
def monte_carlo(method):
    """For R and X: the mean estimate over the truth, and the scatter over the deviation of (9)."""
    lines = estimate_line_params(*star(), method, write=False, progress=False).lines
    found, stated = lines[["r_ohm", "x_ohm"]].to_numpy(), lines[["r_std_ohm", "x_std_ohm"]].to_numpy()
    return found.mean(axis=0) / [STAR_OHM.real, STAR_OHM.imag], found.std(axis=0, ddof=1) / stated.mean(
        axis=0
    )


@cache
def _exact_line():
    """A week of 107 kW on average at 16 kV, with Q about a tenth of P. The drop is worked out by hand."""
    load = make_profiles(nets.gridlab(), WEEK_MINUTES, step_minutes=1).power_mva["load"].real.sum(axis=1)
    tan_phi = 0.1 + 0.02 * np.random.default_rng(0).standard_normal(WEEK_MINUTES)
    volts = 16e3 / np.sqrt(3)
    amps = 107e3 / 3 * load / load.mean() * (1 + 1j * tan_phi) / volts
    return amps, volts - np.abs(volts - amps.conj() / Y_S)


@cache
def admittances(level):
    """Fig. 2: for each estimator, its estimates and the mean of their expectation.

    `level` is the noise on the current and the drop over their means, and a third of it on the power angle.
    """
    amps, drop = _exact_line()
    amps_std, angle_std, drop_std = level * np.abs(amps).mean(), level / 3, level * drop.mean()
    noise = np.random.default_rng(1).standard_normal((3, 50, WEEK_MINUTES))
    read_amps = (np.abs(amps) + amps_std * noise[0]) * np.exp(1j * (np.angle(amps) + angle_std * noise[1]))
    amps_noise = polar_noise(amps, amps_std, angle_std).mean(axis=0)
    moments = Moments.of(read_amps, drop + drop_std * noise[2], amps_noise, drop_std**2)
    return {
        name: (estimator.estimate(moments), estimator.expected(moments, np.array(Y_S)).mean())
        for name, estimator in ESTIMATORS.items()
    }


def network_error(method, v_std_pu=None):
    """Of Y among six buses, relative. The noise is 1 % of each reading's own swing, unless given for |V|."""
    net = nets.lv_feeder(5)
    table = simulate_fast(net, make_profiles(net, WEEK_MINUTES, step_minutes=1, supply_std_pu=0.0))
    std_dev = 0.01 * table.groupby(["measurement_type", "element"]).value.transform("std")
    if v_std_pu is not None:
        std_dev[table.measurement_type == "v"] = v_std_pu
    noise = std_dev * np.random.default_rng(0).standard_normal(len(table))
    found = identify_network(net, table.assign(value=table.value + noise, std_dev=std_dev), method=method)
    error = np.hypot(found.g_s - found.g_recorded_s, found.b_s - found.b_recorded_s)
    return np.linalg.norm(error) / np.linalg.norm(np.hypot(found.g_recorded_s, found.b_recorded_s))


@cache
def switched_feeder():
    """The 33-bus feeder as recorded, and readings from when line 6 was open and the tie line 32 closed."""
    net = pandapower.networks.case33bw()
    true_net = copy.deepcopy(net)
    true_net.line.loc[[6, 32], "in_service"] = [False, True]
    return net, simulate_fast(true_net, make_profiles(true_net, 2000))


def rows():
    (ols_ratio, _), (tls_ratio, scatter) = monte_carlo("ols"), monte_carlo("tls")

    def outcome(name, level):
        found, expected = admittances(level)[name]
        return f"{found.mean():.2f} S at {level:.0%} noise; predicted {expected:.2f}"

    return [
        (
            "Appendix A: mean of R and X over the truth",
            "OLS shrinks, TLS is unbiased",
            "`ols` {:.3f}, {:.3f}; `tls` {:.3f}, {:.3f}".format(*ols_ratio, *tls_ratio),
            f"200 runs. Dilution predicts {1 / (1 + NOISE_OVER_SIGNAL):.3f} for `ols`.",
        ),
        (
            "Scatter of R and X over the deviation (9)",
            "1",
            "{:.2f}, {:.2f}".format(*scatter),
            "(9) counts the current's noise as signal, so it is a little narrow.",
        ),
        (
            "Fig. 2 (a), direct, for y = 10 − 0.5j S",
            "b twice too high, as predicted",
            outcome("direct", 0.03),
            "The factor follows from Q/P, a tenth here. The paper's load data are not public.",
        ),
        (
            "Fig. 2 (b), joint",
            "g too low, as predicted; b poorly predicted",
            outcome("joint", 0.1),
            "The fall of g is reproduced, its prediction is not: that formula assumes a good estimate.",
        ),
        ("Fig. 2 (c), reduced", "error grows with the noise, as predicted", outcome("reduced", 0.03), ""),
        (
            "Fig. 2 (d), inverted impedance",
            "the least error",
            outcome("inverted", 0.03),
            "The prediction is the bound (15).",
        ),
        (
            "Fig. 4 (d): Y of six buses at 1 % noise",
            "recognisable, by TLS and OLS; one bus wrong",
            f"error {network_error('tls'):.1%} by `tls`, {network_error('ols'):.1%} by `ols`",
            "Noise of 1 % of each reading's swing. "
            f"With class 0.5 voltage meters the error of `tls` is {network_error('tls', 0.005 / 3):.0%}.",
        ),
    ]


def draw(folder):
    figure, panels = new_figure(2, 4, sharex=True, sharey="row")
    percent = 100 * np.array(NOISE_LEVELS)
    for letter, name, column in zip("abcd", ESTIMATORS, panels.T, strict=True):
        found, expected = map(
            np.array, zip(*(admittances(level)[name] for level in NOISE_LEVELS), strict=True)
        )
        for axes, part in zip(column, (np.real, np.imag), strict=True):
            axes.axhline(part(Y_S), color="grey", linestyle=":", label="truth")
            axes.semilogx(percent, part(found), ".", color="lightsteelblue", markersize=3)
            axes.plot(percent, part(found).mean(axis=1), label="mean of 50 runs")
            axes.plot(percent, part(expected), "k--", label="predicted")
        column[0].set_title(f"({letter}) {name}")
        column[1].set_xlabel("noise in %")
    panels[0, 0].set(ylabel="g in siemens", ylim=(-1, 12))
    panels[1, 0].set(ylabel="b in siemens", ylim=(-5, 5))
    panels[0, 0].legend()
    save(figure, folder / "brouillon.png")
    net, table = switched_feeder()
    save(identify_network(net, add_noise(table, v_std_pu=1e-5)).heat_map(), folder / "identified-network.png")
