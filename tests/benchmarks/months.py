"""Four weeks of smart-meter readings on a street and in a village, as the field has them."""

from typing import NamedTuple

from tests.benchmarks import child, contenders
from tests.estimator import field
from tests.estimator.spoiling import FAULTS
from tests.truth import nets
from tests.truth.minutes import DAY

DAYS = 28
VILLAGE_HOMES = 60
HARD_CASES = (
    ("street", "sampled voltages", None),
    ("street", "unsynchronised samples", None),
    ("street", "own windows", None),
    ("street", "two homes in three", None),
    ("street", "whole volts, no Q", None),
    ("street", "station's power only", "phase"),
    ("street", "means", "no phases"),
    ("street", "means", "neutral"),
    ("village", "ten-minute voltages", None),
    ("village", "total power", None),
    ("village", "means", "terminal_order"),
    ("village", "means", "connection"),
    ("village", "means", "switch"),
    ("village", "means", "service_line"),
)
WORST_CASE = ("village", "total power", "all at once")


class Month(NamedTuple):
    fit: contenders.Fit
    load_flow_seconds: float


def measure(grid, metering="means", fault=None):
    """Our default call, and then the peer on as many steps as the powers have."""
    from tests.benchmarks.pgm_peer import batch_load_flow  # an extra that the other rows lack

    world = field.scenario(_net(grid), metering, FAULTS.get(fault), days=DAYS)
    drawn_va = world.drawn_va[: DAYS * DAY : field.METERINGS[metering].p_minutes]
    is_clean = (metering, fault) == ("means", None)
    n_runs = 3 if is_clean else 1
    fit = contenders.ours_in_the_field(world, n_runs)
    (seconds, _), _ = child.run(batch_load_flow, world.true_net, world.ports, drawn_va, n_runs)
    return Month(fit, seconds)


def _net(grid):
    if grid == "village":
        return field.feeder(VILLAGE_HOMES, VILLAGE_HOMES, 0)
    net = nets.european_lv()
    net.bus.loc[net.bus.vn_kv < 1, "vn_kv"] = net.trafo["vn_lv_kv"] = 0.4  # as the scenarios take it
    net.line[["c_nf_per_km", "c0_nf_per_km"]] = 0.0
    return net
