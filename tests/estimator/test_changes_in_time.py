"""What changes during the period is named with its time, and the latest state is written."""

import re

import pandas as pd
import pytest

from tests.estimator import spoiling
from tests.estimator.cases import found
from tests.estimator.field import METERINGS, changing, metered, new_world


def estimated(fault, seed=1):
    """The meters and the households stay the same."""
    worlds = new_world("mixed", seed), new_world("mixed", seed)
    state = worlds[1].rng.bit_generator.state
    outcome = fault(worlds[1])
    worlds[1].rng.bit_generator.state = state
    world, since = changing(*(metered(each, METERINGS["means"], 8) for each in worlds), share=0.6)
    return world, world.estimate(), since, outcome


def assert_named(result, kind, since):
    assert found(result, kind)
    for message in result.findings.message[result.findings.kind == kind]:
        named = pd.Timestamp(re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\+00:00", message)[0])
        assert abs(named - since) <= pd.Timedelta("30min")


@pytest.mark.parametrize(
    ("fault", "kind"),
    [(spoiling.moved_open_point, "switch_changed"), (spoiling.wrong_tap, "transformer_tap")],
)
def test_a_switch_or_a_tap(fault, kind):
    world, result, since, _ = estimated(fault)
    assert_named(result, kind, since)
    right, wrong = world.sure(result)
    assert (len(right), wrong) == (len(world.expected), [])
    assert world.error_v(world.corrected(result)) < 0.05 * world.error_v(world.record)


def test_a_joint_that_fails():
    world, result, since, line = estimated(spoiling.bad_neutral)
    assert_named(result, "line_changed", since)
    assert found(result, "line_changed") == [line]
    assert world.error_v(world.corrected(result)) < 0.05 * world.error_v(world.record)


def test_a_meter_that_is_replaced():
    world = metered(new_world("mixed", 1), METERINGS["means"], 8)
    table, since = world.table, world.table.time.quantile(0.4).round("15min")
    is_own = (
        (table.element_type == "asymmetric_load") & (table.element == 8) & (table.measurement_type == "v")
    )
    table.loc[is_own & (table.time >= since), "value"] *= 1.004
    result = world.estimate()
    assert_named(result, "meter_changed", since)
    assert found(result, "meter_changed") == [world.record.asymmetric_load.bus[8]]
    assert world.error_v(world.corrected(result)) < 0.2 * world.error_v(world.record)
