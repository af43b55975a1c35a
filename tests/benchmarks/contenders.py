"""What is timed: our whole call, the IPOPT peer's solve, and runpp. Each has a process to itself."""

import copy
import statistics
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandapower as pp

import pp_lineid
from tests.benchmarks import child
from tests.truth import balanced, nets
from tests.truth.minutes import PHASE_V
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise

N_CALLS = 7  # the first is cold, and any other may meet a full garbage collection of 0.1 s
PEER_LENGTH_STD = 0.3  # the doubt about the record that estimate_line_params starts from


@dataclass(frozen=True)
class Fit:
    seconds: float
    peak_gb: float
    error_pu: float
    recorded_error_pu: float


def ours(workload):
    """The median of several calls with the default options."""
    (seconds, net, z_ohm), peak_gb = child.run(
        _time_estimate, workload.recorded_net, workload.readings, workload.params
    )
    return _scored(workload, seconds, peak_gb, net, z_ohm)


def ours_in_the_field(world, n_calls):
    """The best of some calls on a scenario, as for its peer. It is scored with the sure proposals written."""
    (seconds, net), peak_gb = child.run(_time_in_the_field, world.record, world.table, n_calls)
    return _checked(Fit(seconds, peak_gb, *(world.error_v(each) / PHASE_V for each in (net, world.record))))


def peak_from_csv_gb(workload):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "readings.csv")
        workload.readings.to_csv(path, index=False)
        (seconds, net), peak_gb = child.run(_time_in_the_field, workload.recorded_net, path, 1)
    return _scored(workload, seconds, peak_gb, net).peak_gb


def peer(workload):
    """One solve, without the time that CasADi takes to build the problem."""
    from tests.benchmarks.ipopt_peer import estimate_lengths  # CasADi is an extra that the other rows lack

    result, peak_gb = child.run(
        estimate_lengths,
        workload.recorded_net,
        workload.readings,
        length_std=PEER_LENGTH_STD,
        log_normal=True,
    )
    if not result.converged:
        raise RuntimeError(f"IPOPT ended with {result.status}")
    net = copy.deepcopy(workload.recorded_net)
    net.line["length_km"] = result.length_km
    return _scored(workload, result.solve_seconds, peak_gb, net)


def recycled_runpp_seconds(net, n_steps):
    """The time inside runpp alone, without setting each step's loads."""
    seconds, _ = child.run(_time_runpp, net, make_profiles(net, n_steps))
    return seconds


def _scored(workload, seconds, peak_gb, net, z_ohm=None):
    errors_pu = workload.voltage_error_pu(net, z_ohm), workload.voltage_error_pu(workload.recorded_net)
    return _checked(Fit(seconds, peak_gb, *errors_pu))


def _checked(fit):
    """A fit that does not beat the record has no time worth showing."""
    if not fit.error_pu < fit.recorded_error_pu:
        raise RuntimeError(
            f"the fit's voltage error is {fit.error_pu:.2g} pu, the record's {fit.recorded_error_pu:.2g} pu"
        )
    return fit


def _time_in_the_field(recorded_net, readings, n_calls):
    _warm_imports()
    seconds = []
    for _ in range(n_calls):
        net = copy.deepcopy(recorded_net)
        started = time.perf_counter()
        pp_lineid.estimate_line_params(net, readings, structure=True, progress=False)
        seconds.append(time.perf_counter() - started)
    return min(seconds), net


def _time_estimate(recorded_net, readings, params):
    _warm_imports()
    seconds = []
    for _ in range(N_CALLS):
        net, result = copy.deepcopy(recorded_net), None  # the last result must not add to the peak
        started = time.perf_counter()
        result = pp_lineid.estimate_line_params(net, readings, params=params, progress=False)
        seconds.append(time.perf_counter() - started)
    if not result.converged:
        raise RuntimeError(f"no convergence in {result.iterations} iterations")
    z_ohm = np.array([result.z_matrix(line) for line in net.line.index]) if params == "matrix" else None
    return statistics.median(seconds), net, z_ohm


def _warm_imports():
    """Much is imported on first use, so fit a tiny net that no row times."""
    net = nets.lv_feeder(4)
    readings = add_noise(balanced.simulate_fast(net, make_profiles(net, 48)), accuracy_class=0.05)
    pp_lineid.estimate_line_params(nets.with_wrong_impedances(net), readings, progress=False)


def _time_runpp(net, profiles):
    pp.runpp(net, numba=False)
    seconds = 0.0
    for step in range(len(profiles)):
        profiles.write_step(net, step)
        started = time.perf_counter()
        pp.runpp(net, numba=False, recycle=balanced.RECYCLE)
        seconds += time.perf_counter() - started
    return seconds
