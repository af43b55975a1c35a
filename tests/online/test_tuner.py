import copy
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

from pp_lineid import LineIdError, LineIdWarning, estimate_line_params, restore_line_params
from pp_lineid.errors import MeasurementError, OptionError
from pp_lineid.online.sign_rule import SignState, act, count_votes
from pp_lineid.online.tuner import OnlineTuner
from pp_lineid.online.tuning_controller import TuningController
from pp_lineid.online.voltage_controller import VoltageController
from tests.truth import nets
from tests.truth.balanced import simulate_fast
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise
from tests.truth.unbalanced import simulate_opendss

STORED = Path(__file__).parent / "stored"
TRUE_OHM, PERIOD = nets.GRIDLAB_TRUE_OHM, 24
JOINT_OHM = TRUE_OHM + np.array([0, 0.3, 0])
BENCH = nets.gridlab()
PROFILES = make_profiles(BENCH, 12 * PERIOD)
PROFILES.power_mva["load"].imag -= 0.25 * PROFILES.power_mva["load"].real  # Q of both signs
TABLES = {}


def bench(z_ohm=nets.GRIDLAB_RECORD_OHM):
    net = copy.deepcopy(BENCH)
    net.line["r_ohm_per_km"], net.line["x_ohm_per_km"] = z_ohm.real, z_ohm.imag
    return net


def ohms(net):
    return (net.line.r_ohm_per_km + 1j * net.line.x_ohm_per_km).to_numpy()


def period(number, z_ohm=TRUE_OHM, accuracy_class=0.05):
    if tuple(z_ohm) not in TABLES:
        TABLES[tuple(z_ohm)] = simulate_fast(bench(z_ohm), PROFILES)
    table = TABLES[tuple(z_ohm)]
    table = table[table.time.isin(PROFILES.time[number * PERIOD : (number + 1) * PERIOD])]
    return add_noise(table, accuracy_class, seed=number) if accuracy_class else table


def changes(results, kind="line_changed"):
    return [
        (n, row.element) for n, r in enumerate(results) for row in r.findings.itertuples() if row.kind == kind
    ]


def test_without_forgetting_it_ends_where_one_fit_of_all_readings_does():
    tuner, tables = OnlineTuner(bench(), forgetting=1), [period(n) for n in range(10)]
    results = [tuner.update(table) for table in tables]
    whole, lines = (
        estimate_line_params(bench(), pd.concat(tables, ignore_index=True)).lines,
        results[-1].lines,
    )
    assert (np.abs(lines.r_ohm - whole.r_ohm) < 0.3 * whole.r_std_ohm).all()
    assert np.allclose(lines.r_std_ohm, whole.r_std_ohm, rtol=0.1)
    assert (np.abs(ohms(tuner.net).real - TRUE_OHM.real) < 3 * lines.r_std_ohm).all()
    assert not changes(results)


def test_forgetting_widens_the_interval_as_the_weights_say():
    def last_std(forgetting):
        tuner, steps = (
            OnlineTuner(bench(), forgetting=forgetting, accuracy_class=0.01),
            period(0).assign(time=lambda t: t.index // 10),
        )
        return [tuner.update(steps) for _ in range(3)][-1].lines.r_std_ohm

    assert np.allclose(last_std(0.5) / last_std(1), np.sqrt(3 / 1.75), rtol=0.05)


@pytest.mark.parametrize("accuracy_class", [0.05, None])
def test_a_joint_that_fails_within_a_period_is_reported_once_and_followed(accuracy_class):
    before, after = (period(2, z_ohm, accuracy_class) for z_ohm in (TRUE_OHM, JOINT_OHM))
    tables = [period(n, TRUE_OHM if n < 2 else JOINT_OHM, accuracy_class) for n in range(5)]
    tables[2] = pd.concat([before[:80], after[80:]])
    tuner = OnlineTuner(bench())
    results = [tuner.update(table) for table in tables]
    assert changes(results) == [(2, 1)]
    assert np.allclose(ohms(tuner.net).real, JOINT_OHM.real, rtol=0.05)


@pytest.mark.filterwarnings("ignore::pp_lineid.LineIdWarning")
def test_a_change_too_faint_for_one_period_is_found_later_and_dated_back():
    tuner = OnlineTuner(bench())
    results = [tuner.update(period(n, TRUE_OHM if n < 4 else JOINT_OHM, 1.2)) for n in range(8)]
    [(found, line)] = changes(results)
    assert found > 4
    assert line == 1
    message = results[found].findings.set_index("kind").message["line_changed"]
    assert any(str(PROFILES.time[n * PERIOD]) in message for n in range(4, found))


def test_with_step_numbers_a_change_is_dated_by_its_period():
    tuner = OnlineTuner(bench())
    for table in (period(0), period(1, JOINT_OHM)):
        result = tuner.update(table.assign(time=pd.factorize(table.time)[0]))
    assert "step 0 of period 2" in result.findings.set_index("kind").message["line_changed"]


def test_warmer_lines_are_followed_without_an_alarm():
    warm, tuner = TRUE_OHM + 0.08 * TRUE_OHM.real, OnlineTuner(bench())
    results = [tuner.update(period(n, TRUE_OHM if n < 2 else warm, None)) for n in range(3)]
    assert not changes(results)
    assert np.allclose(ohms(tuner.net), warm, rtol=1e-3)


def test_a_meter_that_jumps_is_not_taken_for_a_line():
    tables, tuner = [period(n) for n in range(4)], OnlineTuner(bench())
    for table in tables[2:]:
        table.loc[(table.measurement_type == "v") & (table.element == 3), "value"] += 0.004
    results = [tuner.update(table) for table in tables]
    assert changes(results, "meter_changed") == [(2, 3)]
    assert not changes(results)
    assert np.allclose(ohms(tuner.net).real, TRUE_OHM.real, rtol=0.1)


def test_a_line_that_is_switched_off_for_a_period_is_remembered():
    tuner = OnlineTuner(bench(), forgetting=1)
    known = [tuner.update(period(n)) for n in range(3)][-1].lines.r_std_ohm[2]
    kept, shorter = ohms(tuner.net)[2], bench(TRUE_OHM)
    tuner.net.line.loc[2, "in_service"] = False
    pp.toolbox.drop_buses(shorter, [3])
    tuner.update(add_noise(simulate_fast(shorter, make_profiles(shorter, 4 * PERIOD)[-PERIOD:]), 0.05))
    assert ohms(tuner.net)[2] == kept
    tuner.net.line.loc[2, "in_service"] = True
    assert tuner.update(period(4)).lines.r_std_ohm[2] < known


def test_it_tunes_sequence_impedances_from_readings_by_phase():
    true_net = nets.unbalanced_feeder(3)
    table, net = (
        simulate_opendss(true_net, make_profiles(true_net, 40)),
        nets.with_wrong_impedances(true_net, "sequence"),
    )
    tuner, noisy = OnlineTuner(net), add_noise(table, 0.001)
    first, second = (tuner.update(rows) for _, rows in noisy.groupby(noisy.index >= len(noisy) // 2))
    assert second.params == "sequence"
    assert (second.lines.r_std_ohm < first.lines.r_std_ohm)[first.lines.status == "estimated"].all()
    assert np.allclose(net.line.r0_ohm_per_km[:2], true_net.line.r0_ohm_per_km[:2], rtol=0.05)
    with pytest.raises(OptionError, match=r"balanced.*rule='wls'"):
        OnlineTuner(net, "sign").update(table)


def test_a_period_that_makes_the_net_worse_than_the_record_is_not_written():
    net = bench(TRUE_OHM)
    with pytest.warns(LineIdWarning, match="worse than the record"):
        assert not OnlineTuner(net, prior_std=None).update(period(0, accuracy_class=1.0)).written
    assert np.array_equal(ohms(net), TRUE_OHM)


def test_algorithms_1_and_2_by_hand():
    deviation = np.array([[2e-5, -1e-3, 1e-3], [2e-5, -1e-3, 1e-3], [9e-6, 1e-3, 0]])
    flow = np.array([[1 + 1j, 1 - 1j, 1 + 1j], [1 - 1j, -1 - 1j, 1 + 1j], [1 + 1j, 1 + 1j, 1]])
    votes = count_votes(deviation, flow)
    assert votes.tolist() == [[-2, 0], [-1, -3], [-2, -2]]
    factors, state = act(votes, SignState.start(3))
    assert factors.tolist() == [[0.9, 1], [1, 0.9], [1, 1]]
    factors, state = act(np.array([[5, 1], [0, -1], [1, 0]]), state)
    assert factors.tolist() == [[1.05, 1], [1, 0.9], [1.1, 1]]


@given(st.lists(st.tuples(st.integers(-24, 24), st.integers(-24, 24)), max_size=20))
def test_the_sign_rule_moves_one_value_a_period_by_a_step_that_never_grows(history):
    state = SignState.start(1)
    for votes in history:
        step = state.step
        factors, state = act(np.array([votes]), state)
        assert np.count_nonzero(factors != 1) <= 1
        assert (state.step <= step).all()
        assert (np.abs(factors - 1) <= step + 1e-15).all()


def test_the_sign_rule_steps_from_the_present_values_to_the_truth_and_leaves_right_lines_alone():
    net = bench(TRUE_OHM + TRUE_OHM.real * [-0.2, 0.3, 0])
    tuner, start = OnlineTuner(net, "sign"), ohms(net)
    result = tuner.update(period(0, accuracy_class=None))
    assert np.allclose(ohms(net).real, start.real * [1.1, 0.9, 1])
    assert result.lines.r_std_ohm.isna().all()
    for n in range(1, 8):
        tuner.update(period(n, accuracy_class=None))
    assert np.allclose(ohms(net).real, TRUE_OHM.real, rtol=0.02)


def test_the_sign_rule_names_the_rule_that_can_do_without_a_meter():
    table, tuner = period(0), OnlineTuner(bench(), "sign")
    with pytest.raises(OptionError, match=r"rule='sign' needs P and Q.*rule='wls'"):
        tuner.update(table[table.element != 2])
    with pytest.raises(OptionError, match=r"both ends.*rule='wls'"):
        tuner.update(table[(table.measurement_type != "v") | table.element.isin([0, 3])])


@pytest.mark.parametrize("rule", ["wls", "sign"])
def test_a_resumed_tuner_goes_on_as_if_never_stopped_and_can_be_undone(rule, tmp_path):
    tuner = OnlineTuner(bench(), rule, lines=[0, 1], forgetting=0.7)
    for n in range(2):
        tuner.update(period(n))
    tuner.save(tmp_path / "state")
    resumed = OnlineTuner.load(tmp_path / "state", copy.deepcopy(tuner.net))
    with pytest.raises(MeasurementError, match="already seen"):
        resumed.update(period(1))
    for each in (tuner, resumed):
        each.update(period(2))
    assert resumed.periods == 3
    assert np.array_equal(ohms(resumed.net), ohms(tuner.net))
    assert (ohms(resumed.net) != nets.GRIDLAB_RECORD_OHM).tolist() == [True, True, False]
    restore_line_params(resumed.net)
    pd.testing.assert_frame_equal(resumed.net.line, BENCH.line)


def test_the_stored_files_of_format_1_still_resume():
    """Each was saved after periods 0 to 5."""
    tuner = OnlineTuner.load(STORED / "wls_format_1.npz", bench())
    result, fresh = tuner.update(period(6)), OnlineTuner(bench()).update(period(6))
    assert (tuner.rule, tuner.periods) == ("wls", 7)
    assert (result.lines.r_std_ohm < 0.7 * fresh.lines.r_std_ohm).all()
    assert np.allclose(ohms(tuner.net).real, TRUE_OHM.real, rtol=0.03)

    tuner = OnlineTuner.load(STORED / "sign_format_1.npz", bench())
    tuner.update(period(6))
    assert 1 < ohms(tuner.net)[0].real / nets.GRIDLAB_RECORD_OHM[0].real < 1.06  # its step has shrunk


def test_a_file_that_is_damaged_foreign_pickled_or_newer_is_refused(tmp_path):
    good, path = STORED / "wls_format_1.npz", tmp_path / "tuner.npz"
    with pytest.raises(LineIdError, match="Check the path"):
        OnlineTuner.load(path, BENCH)
    for content in (b"", b"{}", good.read_bytes()[:900]):
        path.write_bytes(content)
        with pytest.raises(LineIdError, match="damaged"):
            OnlineTuner.load(path, BENCH)
    with np.load(good) as archive:
        arrays = dict(archive)
    newer = json.dumps(json.loads(str(arrays["header"])) | {"format": 2})
    for change, message in (({"x": arrays["x"].astype(object)}, "damaged"), ({"header": newer}, "Upgrade")):
        np.savez(path, **arrays | change)
        with pytest.raises(LineIdError, match=message):
            OnlineTuner.load(path, BENCH)


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "tuner.npz"
    OnlineTuner(BENCH, "sign").save(path)
    monkeypatch.setattr(np, "savez_compressed", disk_full)
    with pytest.raises(LineIdError, match="No space left"):
        OnlineTuner(BENCH).save(path)
    assert OnlineTuner.load(path, BENCH).rule == "sign"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "option", [{"rule": "rls"}, {"forgetting": 98}, {"lines": [9]}, {"accuracy_class": 0}]
)
def test_a_wrong_option_is_named_at_once(option):
    with pytest.raises(OptionError, match=next(iter(option))):
        OnlineTuner(BENCH, **option)


def run_steps(net, n_steps):
    for column, values in (
        ("p_mw", PROFILES.power_mva["load"].real),
        ("q_mvar", PROFILES.power_mva["load"].imag),
    ):
        source = DFData(pd.DataFrame(values))
        ConstControl(net, "load", column, net.load.index, profile_name=net.load.index, data_source=source)
    log = OutputWriter(net, output_path=None, log_variables=[("res_bus", "vm_pu")])
    run_timeseries(net, range(n_steps), verbose=False, numba=False)
    return log.output["res_bus.vm_pu"]


def test_in_a_closed_loop_the_violations_end_with_the_first_period():
    plant, model = bench(TRUE_OHM), bench()
    for net in (plant, model):
        pp.create_sgen(net, 3, p_mw=0.03)
    VoltageController(plant, model=model)
    tuning = TuningController(plant, OnlineTuner(model), period_steps=5)
    highest = run_steps(plant, 7).max(axis=1)
    assert (highest[:5] > 1.06).all()
    assert np.allclose(highest[5:], 1.05, atol=5e-4)
    assert tuning.result.written
    assert np.array_equal(ohms(plant), TRUE_OHM)
    assert copy.deepcopy(plant).controller.object[tuning.index].tuner.periods == 1
    with pytest.raises(OptionError, match="does not hold its tuner"):
        TuningController.from_json(tuning.to_json()).finalize_step(plant, 0)


def test_a_replayed_table_tunes_the_very_net_that_runs():
    net, table = bench(), period(0, accuracy_class=None)
    with pytest.raises(OptionError, match="its own net's results"):
        TuningController(net, OnlineTuner(net))
    net.ext_grid["vm_pu"] = PROFILES.supply_pu[8]
    tuning = TuningController(net, OnlineTuner(net), period_steps=8, measurements=table)
    last = run_steps(net, 9).loc[8]
    read = table[(table.time == PROFILES.time[8]) & (table.measurement_type == "v")]
    assert np.allclose(last, read.value, atol=2e-4)
    assert set(tuning.findings.time_step) == {7}
