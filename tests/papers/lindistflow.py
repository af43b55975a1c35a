"""The LinDistFlow paper on the 33-bus feeder with ten PV plants, in half-hour steps and half-day periods."""

import copy
import time
import warnings
from functools import cache

import numpy as np

from pp_lineid import LineIdWarning, estimate_line_params
from pp_lineid.online.tuner import OnlineTuner
from tests.online.closed_loop import LIMITS, blind_record, controlled, delta_v_percent, voltages
from tests.papers.drawing import new_figure, save
from tests.truth import nets
from tests.truth.balanced import simulate_fast
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise

DAY, PERIOD = 48, 24
NOISY_DAYS = 20
NOISE_CLASS = 6  # three deviations of 2 %
SERIES = (0, *range(2, 11))  # the first ten seeds of the loads, but for that of the unseen day
RULES = ("sign", "wls")


@cache
def feeder():
    """The true net, and an unseen day under control with its true voltages."""
    net = nets.ieee33_with_pv()
    unseen = controlled(net, make_profiles(net, DAY, seed=1, step_minutes=30))
    return net, (unseen, voltages(net, unseen))


def days(seed=0):
    """The first day, for the first estimate, and then the days of tuning."""
    return make_profiles(feeder()[0], DAY * (NOISY_DAYS + 1), seed, step_minutes=30)


def readings(profiles, is_noisy=False, seed=0):
    table = simulate_fast(feeder()[0], profiles)
    return add_noise(table, NOISE_CLASS, seed) if is_noisy else table


def delta_v(model):
    return delta_v_percent(model, *feeder()[1])


@cache
def first_estimate(method, is_noisy=False, seed=0, **options):
    """From one day and no prior values: the net, its impedances and the seconds."""
    net, table = blind_record(feeder()[0]), readings(days(seed)[:DAY], is_noisy)
    start = time.process_time()
    result = estimate_line_params(net, table, method, prior_std=None, write=False, progress=False, **options)
    seconds = time.process_time() - start
    result.apply(net)
    return net, result.lines[["r_ohm", "x_ohm"]][:32].to_numpy(), seconds


@cache
def tuned(rule, is_noisy, seed):
    """The closed loop, from the `lindistflow` estimate: δv after each period, and the model at the end."""
    model = copy.deepcopy(first_estimate("lindistflow", is_noisy, seed)[0])
    tuner, course = OnlineTuner(model, rule, prior_std=None), [delta_v(model)]
    for period in range(2 * (NOISY_DAYS if is_noisy else 10)):
        profiles = controlled(model, days(seed)[DAY + PERIOD * period : DAY + PERIOD * (period + 1)])
        with warnings.catch_warnings(action="ignore", category=LineIdWarning):
            tuner.update(readings(profiles, is_noisy, seed=1 + period))
        course.append(delta_v(model))
    return course, model


def under_control(model):
    """What the true net does on three days on which the controller believes `model`."""
    true_net = feeder()[0]
    offered = make_profiles(true_net, 3 * DAY, seed=2, step_minutes=30)
    fed = controlled(model, offered)
    highest = voltages(true_net, fed).max(axis=1)
    curtailed_mwh = (offered.power_mva["sgen"] - fed.power_mva["sgen"]).real.sum() / 2
    over = np.count_nonzero(highest > LIMITS.max_vm_pu + 5e-4)
    return f"{over} steps over the limit, highest {highest.max():.4f} pu, {curtailed_mwh:.2f} MWh curtailed"


def rows():
    return [*estimation_rows(), *tuning_rows(), *control_rows()]


def estimation_rows():
    central, z_central, central_seconds = first_estimate("lindistflow")
    consensus, z_consensus, consensus_seconds = first_estimate("admm")
    local, z_local, _ = first_estimate("admm", stage_two="local")
    local_gap = np.abs(z_local[:, 0] / z_central[:, 0] - 1)
    return [
        (
            "δv from one day, `lindistflow`",
            "about 7 %",
            f"{delta_v(central):.1f} %",
            "exact readings, no prior",
        ),
        (
            "δv from one day, `admm`",
            "close to the central one",
            f"{delta_v(consensus):.1f} %",
            f"every R and X within {100 * np.abs(z_consensus / z_central - 1).max():.1g} % of `lindistflow`",
        ),
        (
            'δv from one day, `admm` with `stage_two="local"`',
            "close to the central one",
            f"{delta_v(local):.1f} %",
            "the paper's (8) is another estimator than (3): R differs by "
            f"{100 * np.median(local_gap):.0f} % on the median line",
        ),
        (
            "time for one day: central, ADMM",
            "8 s, 950 s",
            f"{central_seconds:.1f} s, {consensus_seconds:.1f} s",
            "processor time, with the second fit for validation",
        ),
    ]


def tuning_rows():
    def course(rule):
        values = tuned(rule, True, 0)[0]
        return ", ".join(f"{values[2 * day]:.1f} %" for day in (0, 5, 10, NOISY_DAYS))

    ends = np.array([tuned("sign", False, seed)[0][-1] for seed in SERIES])
    when = f"day 0, 5, 10, {NOISY_DAYS}"
    return [
        (
            "δv after ten days in closed loop, sign rule",
            "under 1 %",
            f"under 1 % for {np.count_nonzero(ends < 1)} of {len(ends)} series of loads; median "
            f"{np.median(ends):.2f} %, worst {ends.max():.2f} %",
            "on an unseen day. `lindistflow` leaves a few R or X at zero, which steps of 10 % cannot lift",
        ),
        (
            "δv after ten days in closed loop, `wls` rule",
            "",
            f"{tuned('wls', False, 0)[0][-1]:.6f} %",
            "our rule; exact readings",
        ),
        (
            f"δv at 2 % noise, sign rule: {when}",
            "over 100 % at first, small after 80 days, 1 % after a year",
            course("sign"),
            "missed: noise reverses about every second action, and each reversal halves the step for good",
        ),
        (f"δv at 2 % noise, `wls` rule: {when}", "", course("wls"), "our rule, on the same loads and noise"),
    ]


def control_rows():
    true_net, table = feeder()[0], []
    for name, share in (("too low", 0.7), ("too high", 1.4)):
        net = nets.with_wrong_impedances(true_net)
        net.line[["r_ohm_per_km", "x_ohm_per_km"]] *= share
        note = f"three days; {share} times the truth, with 25 % scatter"
        table.append((f"voltage control on a record that is {name}", "", under_control(net), note))
    estimate_line_params(net, add_noise(readings(days()[:DAY])), progress=False)
    return [
        *table,
        ("on that record, corrected by `wls`", "", under_control(net), "from one day of class 0.5 readings"),
        ("after ten days of the sign rule", "", under_control(tuned("sign", False, 0)[1]), "exact readings"),
        ("on the true impedances", "", under_control(true_net), "over the limit is above 1.0505 pu"),
    ]


def draw(folder):
    figure, panels = new_figure(1, 2)
    for panel, is_noisy, title in zip(panels, (False, True), ("exact readings", "2 % noise"), strict=True):
        for rule in RULES:
            course = tuned(rule, is_noisy, 0)[0]
            panel.plot(np.arange(len(course)) / 2, course, label=rule)
        panel.set(title=title, xlabel="days of tuning", ylabel="δv in %", ylim=0)
    panels[0].legend(title="rule")
    save(figure, folder / "lindistflow-tuning.png")
