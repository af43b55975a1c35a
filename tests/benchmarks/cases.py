"""The benchmarks and their targets. Each yields its figures one by one, so a late failure loses none."""

from functools import cache

from tests.benchmarks import contenders, months, workloads
from tests.benchmarks.figures import Figure
from tests.estimator import field
from tests.truth import nets

EUROPEAN_STEPS = 200
YEAR_STEPS = 35_040
MV_BUSES = 102  # the supply, the busbar and 100 metered stations
LINEAR_GROWTH = 12  # the most that ten times the work may cost
FLAT_GROWTH = 1.2  # the most that counts as flat memory


def clean():
    """A month of quarter-hour means"""
    for grid in ("street", "village"):
        yield _over_load_flow((grid,), months.measure(grid), 2)


def hard():
    """A month with real meters or a wrong structure"""
    for case in months.HARD_CASES:
        yield _over_load_flow(case, months.measure(*case), 8)
    worst = months.measure(*months.WORST_CASE)
    yield _over_load_flow(months.WORST_CASE, worst, 8)
    yield _memory(worst.fit, 1)


def homes():
    """200 single-phase homes behind one transformer, a month"""
    tenth, whole = (
        contenders.ours_in_the_field(field.scenario(field.feeder(n_homes, 0, 0), days=months.DAYS), 3)
        for n_homes in (20, 200)
    )
    yield _growth("time over that of a tenth of the homes", whole, tenth)


def steps():
    """IEEE 33-bus feeder, 9,600 steps"""
    net = nets.ieee33_with_pv()
    tenth, whole = (contenders.ours(workloads.wrong_impedances(net, n_steps)) for n_steps in (960, 9600))
    yield _growth("time over that of a tenth of the steps", whole, tenth)


def lengths():
    """European LV feeder, lengths, 200 steps"""
    ours = contenders.ours(_european_lengths())
    yield _memory(ours, 1)
    peer = _european_peer()
    yield _speed_up("speed-up over the IPOPT peer", ours, peer.seconds, 100)
    source = f"{1e3 * ours.error_pu:.3g} against {1e3 * peer.error_pu:.3g} mpu"
    yield Figure("voltage error over the peer's", ours.error_pu / peer.error_pu, "x", "under", 1, source)


def matrices():
    """European LV feeder, full matrices, 200 steps"""
    ours = contenders.ours(workloads.wrong_matrices(nets.european_lv(), EUROPEAN_STEPS))
    yield _memory(ours, 1)
    yield _speed_up("speed-up over the peer's length problem", ours, _european_peer().seconds, 15)


def meshed():
    """Meshed MV grid, 100 meters, 960 steps"""
    net, n_steps = nets.meshed_mv(MV_BUSES), 960
    ours = contenders.ours(workloads.wrong_impedances(net, n_steps))
    runpp_seconds = contenders.recycled_runpp_seconds(net, n_steps)
    yield _speed_up("speed-up over one recycled `runpp` per step", ours, runpp_seconds, 5)


def year():
    """Meshed MV grid, 100 meters, 35,040 steps"""
    net = nets.meshed_mv(MV_BUSES)
    short, long = (workloads.wrong_impedances(net, n_steps) for n_steps in (YEAR_STEPS // 10, YEAR_STEPS))
    tenth, whole = contenders.ours(short), contenders.ours(long)
    yield _growth("time over that of a tenth of the steps", whole, tenth)
    yield _memory(whole, 2)
    yield Figure("peak memory from CSV", contenders.peak_from_csv_gb(long), " GB", "under", 2)


def large():
    """MV grid with 100 LV feeders, 5,002 buses, 192 steps"""
    tenth, whole = (
        contenders.ours(workloads.wrong_impedances(nets.mv_with_lv_feeders(n_feeders), 192))
        for n_feeders in (10, 100)
    )
    yield _growth("time over that of a tenth of the feeders", whole, tenth)
    yield _memory(whole, 4)


def fleet():
    """Fleet of 200 feeders"""
    from tests.benchmarks.fleet import measure

    measured = measure()
    source = ", ".join(f"{name} {value}" for name, value in measured.items())
    if not {"speedup", "memory_growth"} <= measured.keys():
        raise ValueError(f"measure() must give speedup and memory_growth, but gave {source}")
    yield Figure("speed-up of two workers over one", measured["speedup"], "x", "at least", 1.7, source)
    yield Figure("memory, late over early in the job", measured["memory_growth"], "x", "at most", FLAT_GROWTH)


CASES = {
    case.__name__: case for case in (clean, hard, homes, steps, lengths, matrices, meshed, year, large, fleet)
}


@cache
def _european_lengths():
    return workloads.wrong_lengths(nets.european_lv(), EUROPEAN_STEPS)


@cache
def _european_peer():
    return contenders.peer(_european_lengths())


def _over_load_flow(case, month, target):
    name = ", ".join(part for part in case if part not in (None, "means"))
    source = f"{month.fit.seconds:.3g} s against {month.load_flow_seconds:.3g} s; {_errors(month.fit)}"
    ratio = month.fit.seconds / month.load_flow_seconds
    return Figure(f"{name}: time over power-grid-model's", ratio, "x", "at most", target, source)


def _speed_up(name, ours, other_seconds, target):
    source = f"{ours.seconds:.3g} s against {other_seconds:.3g} s; {_errors(ours)}"
    return Figure(name, other_seconds / ours.seconds, "x", "at least", target, source)


def _growth(name, whole, tenth):
    source = f"{whole.seconds:.3g} s against {tenth.seconds:.3g} s; {_errors(whole)}"
    return Figure(name, whole.seconds / tenth.seconds, "x", "at most", LINEAR_GROWTH, source)


def _memory(fit, limit_gb):
    return Figure("peak memory", fit.peak_gb, " GB", "under", limit_gb, "the whole process, readings too")


def _errors(fit):
    return f"voltage error {1e3 * fit.error_pu:.3g} mpu, the record's {1e3 * fit.recorded_error_pu:.3g}"
