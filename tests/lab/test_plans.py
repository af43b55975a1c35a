import copy
import functools
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab_interface.bench.plant import true_network
from lab_interface.campaign.campaign import Campaign
from lab_interface.errors import ConfigError
from lab_interface.plans.adaptive import _sensitivities
from lab_interface.plans.grid import grid_setpoints
from lab_interface.plans.listed import read_setpoints
from lab_interface.records.journal import Mean, Point
from lab_interface.records.table import standard_table
from lab_interface.setup.config import Axes, Axis
from lab_interface.setup.lab import Channel, load_lab
from lab_interface.setup.loadflow import LoadFlow
from pp_lineid import estimate_line_params
from tests.lab.labs import FOUR_WIRE, SMALL, small_campaign

CHANNELS = [Channel("one", None), Channel("two", "a"), Channel("two", "b")]
ADAPTIVE = {"plan.type": "adaptive", "plan.precision_percent": 0.5}


@given(st.integers(-5, 5), st.integers(0, 8), st.integers(0, 8), st.sampled_from([0.1, 0.5, 2.0]))
def test_a_grid_visits_every_point_once_one_step_at_a_time(start, p_steps, q_steps, step):
    p_kw, q_kvar = (Axis(min=start, max=start + count * step, step=step) for count in (p_steps, q_steps))
    path = [kva for (kva,) in grid_setpoints(Axes(p_kw=p_kw, q_kvar=q_kvar), CHANNELS[:1])]
    assert len(set(path)) == len(path) == (p_steps + 1) * (q_steps + 1)
    assert all(abs(a - b) == pytest.approx(step) for a, b in pairwise(path))


def test_a_grid_takes_phases_or_channels_in_turn():
    axes = {"p_kw": Axis(min=2, max=2, step=1), "q_kvar": Axis(min=0, max=0, step=1)}
    channels = [Channel("one", "b"), *CHANNELS[1:]]
    assert np.array_equal(grid_setpoints(Axes(**axes), channels), [[0, 2, 0], [2, 0, 2]])
    assert np.array_equal(grid_setpoints(Axes(**axes, one_at_a_time=True), channels), 2 * np.eye(3))


@pytest.mark.parametrize(
    "content",
    [
        b"one.p_kw,two.b.p_kw,q_kvar\n1.5,-2,0\n0,0,1\n",
        "one.p_kw;two.b.p_kw;Q_kvar;\r\n1,5;-2;0;\r\n;;;\r\n0;0;1;\r\n".encode("utf-8-sig"),
        "# a note\none.p_kw\ttwo.b.p_kw\tq_kvar\n 1.5\t−2\t0\n0\t0\t1".encode("utf-16"),
    ],
)
def test_a_list_as_people_save_it(tmp_path, content):
    (tmp_path / "plan.csv").write_bytes(content)
    assert np.array_equal(read_setpoints(tmp_path / "plan.csv", CHANNELS), [[1.5, 0, -2], [1j, 1j, 1j]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p_kw\n", "holds no setpoints"),
        ("p_w\n1000\n", 'line 1: unknown column "p_w". Did you mean "p_kw"'),
        ("p_kw,one.p_kw\n1,2\n", "two columns set the same"),
        ("p_kw,q_kvar\n1,2\n\n1,5,2\n", "line 4: 3 values under 2 columns"),
        ("p_kw,q_kvar\nnan,2\n", 'line 2: "nan" is not a plain number'),
        ("p_kw\n1\n#REF!\n", 'line 3: "#REF!" is not a plain number'),
        ("p_kw;q_kvar\n1,500;2\n", '"1,500" is not a plain number'),
    ],
)
def test_a_bad_list_is_refused_by_line(tmp_path, text, message):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(ConfigError, match=message):
        read_setpoints(tmp_path / "plan.csv", CHANNELS)


@pytest.mark.parametrize(
    ("changes", "columns"),
    [({}, ["r", "x"]), (FOUR_WIRE, ["r", "x", "r0", "x0"])],
    ids=["balanced", "phases"],
)
def test_the_planners_sensitivities_match_finite_differences(tmp_path, changes, columns):
    model = small_campaign(tmp_path, changes | {"plan.p_kw.min": 3, "plan.q_kvar.min": 2}).model
    setpoint = model.lab.zero() + np.resize([0.5 + 0.2j, 0.4 - 0.3j, -0.1j], len(model.lab.channels))
    flow = model.predict(setpoint)
    ours = _sensitivities(model, [flow])[0]
    for k, name in enumerate(columns):
        network = copy.deepcopy(model.network)
        network.net.line[f"{name}_ohm_per_km"] *= 1.1
        change = np.abs(LoadFlow(model.lab, network).predict(setpoint).meter_v_pu) - np.abs(flow.meter_v_pu)
        both_lines = ours[..., 2 * k : 2 * k + 2].sum(axis=-1)
        assert both_lines == pytest.approx(change / 0.1, abs=0.05 * np.abs(both_lines).max())


def measured(campaign, noise_v=0.024):
    """Play a plan against the true net, with a one-minute mean's noise, and without Modbus."""
    lab, points, rng = campaign.lab, [], np.random.default_rng(1)
    truth = LoadFlow(lab, true_network(campaign.network, lab.config.simulation))
    while (setpoint := campaign.plan.next_after(points)) is not None:
        flow, readings = truth.predict(setpoint), {}
        for name, (v_pu,), (kva,) in zip(lab.config.meters, flow.meter_v_pu, flow.meter_kva, strict=True):
            exact = {"v": (abs(v_pu) * 400 / 3**0.5, noise_v), "p": (1e3 * kva.real, 0.3)}
            exact["q"] = (1e3 * kva.imag, 0.3)
            readings[name] = {
                key: Mean(rng.normal(value, std), std, 60) for key, (value, std) in exact.items()
            }
        time = datetime(2025, 1, 1, tzinfo=UTC) + timedelta(minutes=len(points))
        kva = {str(channel): (s.real, s.imag) for channel, s in zip(lab.channels, setpoint, strict=True)}
        points.append(Point(index=len(points), time=time, setpoint=kva, readings=readings, gaps={}))
    return points


@functools.cache
def gridlab_precision(name):
    campaign = Campaign.checked(load_lab(name))
    points = measured(campaign)
    # The class of the current transformers is a floor under the intervals, which would hide the plan's part.
    table = standard_table(campaign.lab, campaign.network, points).assign(accuracy_class=0.01)
    lines = estimate_line_params(campaign.network.net, table, write=False, progress=False).lines
    return len(points), lines[["r_std_ohm", "x_std_ohm"]].to_numpy()


def test_the_adaptive_plan_is_as_sharp_as_the_grid_with_at_most_40_setpoints():
    (grid_count, grid_std), (count, std) = map(gridlab_precision, ["gridlab", "gridlab-adaptive"])
    assert grid_count == 81
    assert count <= 40
    assert (std <= grid_std).all()


def test_the_adaptive_plan_keeps_within_the_limits_and_stops_when_sharp_enough(tmp_path, caplog):
    wide = {"plan.p_kw": {"min": -8, "max": 8, "step": 4}, "limits.v_min_pu": 0.965, "plan.max_setpoints": 30}
    campaign = small_campaign(tmp_path, ADAPTIVE | wide)
    quiet, noisy = measured(campaign, 0.01), measured(campaign, 0.03)
    assert max(point.kva()[0].real for point in quiet + noisy) == 4
    assert 10 <= len(quiet) < len(noisy) == 30
    assert caplog.text.count("short of the wanted 0.5 %") == 1
    assert campaign.plan.length_after(quiet[:5]) == pytest.approx(len(quiet), abs=1)


def test_the_adaptive_plan_asks_nothing_of_lines_that_no_meter_can_tell_apart(tmp_path):
    near, far = SMALL["net"]["lines"]
    lines = [near | {"to_bus": "joint"}, near | {"name": "on", "from_bus": "joint"}, far]
    lines.append(far | {"name": "dead end", "to_bus": "nowhere"})
    campaign = small_campaign(tmp_path, ADAPTIVE | {"net.lines": lines, "plan.precision_percent": 2})
    assert len(measured(campaign)) == 10
