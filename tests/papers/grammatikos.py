"""Grammatikos et al. on the simulated GridLab district: Tables II and III, and Figs. 2 to 4."""

import copy
import time
from functools import cache

import numpy as np
import pandas as pd

from pp_lineid import LineIdError, estimate_line_params
from tests.papers.drawing import new_figure, save
from tests.truth import nets
from tests.truth.balanced import simulate_fast
from tests.truth.nets import GRIDLAB_RECORD_OHM, GRIDLAB_TRUE_OHM
from tests.truth.profiles import Profiles, setpoint_grid
from tests.truth.readings import add_noise

METHODS = ("newton", "trr")
INJECTION_MVA = 0.003 + 0.003j
V_STD_PU = 2e-4  # of a one-minute average
ROUNDING_RCOND = 1e-10
POWER_RATIOS = (-0.1, -0.03, -0.01, -0.001, 0, 0.001, 0.01, 0.03, *np.arange(1, 10) / 10)
POWER_RATIOS += (0.97, 0.99, 0.999, 1, 1.001, 1.01, 1.03, 1.1)
SAMPLE_COUNTS = (2, 3, 5, 10, 20, 30, 40, 50, 65, 81)
START_RATIOS = (0.01, 0.03, 0.1, 0.3, 1, 3, 5, 9, 15, 30, 100)


_recorded_lab = cache(nets.gridlab)


def gridlab(z_ohm=GRIDLAB_RECORD_OHM):
    """Copying a net takes a tenth of the time of building one."""
    net = copy.deepcopy(_recorded_lab())
    net.line["r_ohm_per_km"], net.line["x_ohm_per_km"] = z_ohm.real, z_ohm.imag
    return net


def fit(method, table, record_ohm=GRIDLAB_RECORD_OHM, **options):
    return estimate_line_params(gridlab(record_ohm), table, method, write=False, progress=False, **options)


def impedances(result):
    return (result.lines.r_ohm + 1j * result.lines.x_ohm).to_numpy()


def largest_error(z_ohm, true_ohm):
    """Relative, over R and X of all lines."""
    return np.abs(z_ohm.view(float) / true_ohm.view(float) - 1).max()


def instants(true_ohm, *injections_mva, meters=None):
    """Exact readings with the same injection at each of the three buses."""
    drawn = -np.tile(np.array(injections_mva)[:, None], 3)
    profiles = Profiles(pd.RangeIndex(len(drawn)), {"load": drawn}, np.ones((len(drawn), 1)))
    return simulate_fast(gridlab(true_ohm), profiles, meters)


def random_truth(seed):
    return (GRIDLAB_RECORD_OHM.view(float) * np.random.default_rng(seed).uniform(0.75, 1.25, 6)).view(complex)


@cache
def campaign(noisy=False):
    """The 81 setpoints, with Table III as the truth."""
    net = gridlab(GRIDLAB_TRUE_OHM)
    exact = simulate_fast(net, setpoint_grid(net))
    return add_noise(exact, accuracy_class=1.0, v_std_pu=V_STD_PU) if noisy else exact


def two_instants(second_mva, n_truths):
    """Table II for random truths: the error and the iterations of each run that converges."""
    runs = []
    for seed in range(n_truths):
        truth = random_truth(seed)
        try:
            result = fit("newton", instants(truth, INJECTION_MVA, second_mva))
        except LineIdError:
            continue
        if result.converged:
            runs.append((largest_error(impedances(result), truth), result.iterations))
    return np.transpose(runs)


@cache
def rcond(power_ratio):
    """Fig. 2."""
    table = instants(random_truth(0), INJECTION_MVA, power_ratio * INJECTION_MVA)
    try:
        return fit("newton", table, max_iterations=1, alpha=1e-6).details["rcond"]
    except LineIdError:
        return 0.0


@cache
def error_reduction_percent(method, n_samples):
    """(27) at the three buses, from the first samples of a shuffled campaign. NaN if there is no solution."""
    table = campaign(noisy=True)
    chosen = np.random.default_rng(0).permutation(81)[:n_samples]
    try:
        z_ohm = impedances(fit(method, table[table.time.isin(chosen)]))
    except LineIdError:
        return np.full(3, np.nan)
    return 100 * (1 - _mean_voltage_error(z_ohm, table) / _mean_voltage_error(GRIDLAB_RECORD_OHM, table))


def _mean_voltage_error(z_ohm, table):
    net = gridlab(z_ohm)
    error = (simulate_fast(net, setpoint_grid(net)).value - table.value).abs()
    return (
        error[(table.measurement_type == "v") & (table.element > 0)].groupby(table.element).mean().to_numpy()
    )


@cache
def error_from_start(method, ratio):
    """Fig. 4, on exact readings. Infinite if the method gives up."""
    try:
        result = fit(method, campaign(), ratio * GRIDLAB_TRUE_OHM)
    except LineIdError:
        return np.inf
    return largest_error(impedances(result), GRIDLAB_TRUE_OHM) if result.converged else np.inf


def rows():
    mirrored, _ = two_instants(-INJECTION_MVA, 100)
    errors, iterations = two_instants(-INJECTION_MVA.conjugate(), 100)
    results, seconds = {}, {}
    for method in METHODS:
        start = time.perf_counter()
        results[method] = impedances(fit(method, campaign(noisy=True)))
        seconds[method] = time.perf_counter() - start
    reduction = {n: max(error_reduction_percent(m, n).max() for m in METHODS) for n in (50, 81)}
    reached = {m: [ratio for ratio in START_RATIOS if error_from_start(m, ratio) < 0.01] for m in METHODS}
    return [
        (
            "Table II: error of R and X from the two instants (25)",
            "0.1 %",
            f"the true root for {(mirrored < 1e-6).sum()} of 100 random truths, "
            f"another root for {(mirrored >= 1e-6).sum()}",
            "Missed. With P = Q at both instants, swapping a line's R and X fits as well. "
            "We report `constant_power_factor`.",
        ),
        (
            "Table II, with the second instant at (−P, +Q)",
            "0.1 %, 5 iterations",
            f"at most {errors.max():.0e} for {len(errors)} of 100, {np.median(iterations):.0f} iterations",
            "Exact readings; median iterations.",
        ),
        (
            "Fig. 2: singular Jacobian",
            "at power ratios 0 and 1; 1 % away is enough",
            f"reciprocal condition {rcond(0):.0f} at 0, {rcond(1):.0f} at 1, {rcond(0.99):.0e} at 0.99, "
            f"{rcond(0.5):.0e} at 0.5",
            "Ours is that of the scaled columns of R and X; 0 stands for a refusal.",
        ),
        (
            "Table III: `newton` against `trr`",
            "within 0.24 %",
            f"within {100 * largest_error(results['newton'], results['trr']):.0e} %",
            f"With noise of {V_STD_PU} pu and class 1 powers, both are "
            f"{100 * largest_error(results['trr'], GRIDLAB_TRUE_OHM):.1f} % from the truth.",
        ),
        (
            "Fig. 3: error reduction (27) at the best bus",
            "83 %, flat from 50 samples",
            f"{reduction[81]:.0f} %; {reduction[50]:.0f} % from 50 samples",
            "The paper's readings are real. Ours are simulated, so the noise we chose sets this figure.",
        ),
        (
            "Fig. 4: starts that end within 1 %",
            "0.01 to under 10 times the truth",
            "; ".join(f"`{m}` {', '.join(map(str, ratios))}" for m, ratios in reached.items()),
            f"Tried: {', '.join(map(str, START_RATIOS))}.",
        ),
        (
            "Time of `newton` over that of `trr`",
            "38 (1.9 s, 0.05 s)",
            f"{seconds['newton'] / seconds['trr']:.0f} ({seconds['newton']:.1f} s, {seconds['trr']:.2f} s)",
            "Ours is the whole call, with a second fit for validation.",
        ),
    ]


def draw(folder):
    figure, (dips, reduction, starts) = new_figure(1, 3)
    dips.semilogy(POWER_RATIOS, [max(rcond(ratio), ROUNDING_RCOND) for ratio in POWER_RATIOS], ".-")
    dips.set(title="Fig. 2", xlabel="power ratio", ylabel="reciprocal condition number")
    for method, style in zip(METHODS, ("-", "x"), strict=True):
        by_bus = np.transpose([error_reduction_percent(method, n) for n in SAMPLE_COUNTS])
        for k, (name, percent) in enumerate(zip(("PM3", "PM2", "PM1"), by_bus, strict=True)):
            reduction.plot(SAMPLE_COUNTS, percent, style, color=f"C{k}", label=f"{name}, {method}")
        errors = np.clip([100 * error_from_start(method, ratio) for ratio in START_RATIOS], 1e-8, 100)
        starts.loglog(START_RATIOS, errors, ".-", label=method)
    reduction.set(title="Fig. 3", xlabel="samples", ylabel="error reduction in %", ylim=(50, 100))
    starts.set(title="Fig. 4", xlabel="start over truth", ylabel="error in % (100: no solution)")
    reduction.legend(fontsize="x-small", ncols=2)
    starts.legend()
    save(figure, folder / "grammatikos.png")
