"""Whole jobs, in real worker processes."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import dask
import pandapower as pp
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

from pp_lineid import estimate_line_params
from pp_lineid.files.nets import read_net
from pp_lineid.fleet import estimate_fleet, pools, worker
from pp_lineid.fleet.feeders import Feeder
from pp_lineid.fleet.worker import Outcome, Settings, run_feeder
from tests.fleet.folders import contents, recorded_json, truth, write_feeder
from tests.truth.nets import GRIDLAB_TRUE_OHM

FEEDERS = {"slight": (1, 0.85), "gross": (0, 0.5), "=middle": (2, 0.7)}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Three feeders and a damaged one, run one after the other."""
    folder = tmp_path_factory.mktemp("fleet")
    for name, (line, factor) in FEEDERS.items():
        write_feeder(folder / "in" / name, line, factor)
    (write_feeder(folder / "in" / "damaged") / "net.json").write_text("{")
    before = contents(folder / "in")
    result = estimate_fleet(folder / "in", folder / "out", workers=1, progress=False)
    assert contents(folder / "in") == before
    return folder, result


@pytest.fixture
def in_process(monkeypatch):
    """For tests of what a job does rather than where, which need not wait for processes to start."""
    monkeypatch.setattr(pools.LocalPool, "_start", lambda _: ThreadPoolExecutor(1))
    monkeypatch.setattr(pools.LocalPool, "close", lambda pool, abort: pool._executor.shutdown())


def test_feeders_and_lines_are_ranked(fleet):
    folder, result = fleet
    assert result.feeders.index.tolist() == ["gross", "=middle", "slight", "damaged"]
    assert result.feeders.status.tolist() == ["corrected"] * 3 + ["failed"]
    assert "net.json cannot be read" in result.feeders.message["damaged"]
    worst = result.lines.head(3)
    assert list(zip(worst.feeder, worst.line, strict=True)) == [("gross", 0), ("=middle", 2), ("slight", 1)]
    assert worst.change_percent.tolist() == pytest.approx([100, 42.9, 17.6], abs=5)
    assert pd.read_csv(folder / "out" / "feeders.csv").feeder.tolist()[:2] == ["gross", "'=middle"]
    assert "3 corrected, 0 kept, 1 failed" in repr(result)


def test_the_saved_net_is_that_of_a_direct_call_and_near_the_truth(fleet):
    net = pp.from_json_string(recorded_json(*FEEDERS["gross"]))
    estimate_line_params(net, truth()[1])
    saved = read_net(fleet[0] / "out" / "feeders" / "gross" / "net.json").line.r_ohm_per_km.tolist()
    assert saved == pytest.approx(net.line.r_ohm_per_km.tolist(), rel=1e-7)
    assert saved == pytest.approx(GRIDLAB_TRUE_OHM.real, rel=0.03)


def test_a_second_run_does_only_what_changed(fleet, tmp_path, in_process, capsys):
    shutil.copytree(fleet[0], tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)

    def run_again(**options):
        result = estimate_fleet(tmp_path / "in", tmp_path / "out", **options)
        return result, set(result.feeders.index[~result.feeders.reused])

    result, redone = run_again()
    assert redone == {"damaged"} and "4/4" in capsys.readouterr().err
    pd.testing.assert_frame_equal(result.lines, fleet[1].lines)

    truth()[1][10:].to_csv(tmp_path / "in" / "slight" / "measurements.csv", index=False)
    (tmp_path / "out" / "feeders" / "gross" / "net.json").unlink()
    assert run_again()[1] == {"damaged", "slight", "gross"}

    shutil.rmtree(tmp_path / "in" / "slight")
    shutil.rmtree(tmp_path / "in" / "=middle")
    assert run_again(prior_std=0.5)[1] == {"damaged", "gross"}


def test_results_inside_a_folder_of_readings_are_no_change_to_it(tmp_path, in_process):
    folder = write_feeder(tmp_path / "north")
    (folder / "net.json").rename(tmp_path / "north.json")
    runs = [estimate_fleet(tmp_path, folder / "results", progress=False).feeders for _ in range(2)]
    assert [(*run.status, *run.reused) for run in runs] == [("corrected", False), ("corrected", True)]


def test_a_feeder_that_is_now_kept_loses_its_earlier_net(fleet, tmp_path):
    results = shutil.copytree(fleet[0] / "out" / "feeders" / "gross", tmp_path / "feeders" / "gross")
    folder = fleet[0] / "in" / "gross"
    feeder = Feeder("gross", folder / "net.json", (folder / "measurements.csv",), None)
    outcome = run_feeder(feeder, Settings(tmp_path, {}, {"write": False}, False))
    assert (outcome.feeder["status"], outcome.lines) == ("kept", [])
    assert {path.name for path in results.iterdir()} == {"result.json"} | {
        f"{name}.csv" for name in ("lines", "findings", "changes", "proposals", "paths")
    }


def test_results_never_replace_a_feeders_own_files(tmp_path):
    folder = write_feeder(tmp_path / "feeders" / "a")
    feeder = Feeder("a", folder / "net.json", (folder / "measurements.csv",), None)
    assert "overwrite" in run_feeder(feeder, Settings(tmp_path, {}, {}, False)).feeder["message"]
    assert len(contents(tmp_path)) == 2


def test_a_feeder_that_kills_its_process_fails_alone(tmp_path, monkeypatch):
    def run(feeder, _):
        if feeder.name == "fatal":
            os._exit(1)
        return Outcome({"feeder": feeder.name, "status": os.environ["OPENBLAS_NUM_THREADS"]}, [])

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    monkeypatch.setattr(pools, "run_feeder", run)
    feeders = [Feeder(name, None, (), None) for name in ("a", "b", "fatal")]
    outcomes = pools.outcomes(pools.LocalPool(2, 3), feeders, Settings(tmp_path, {}, {}, False))
    rows = [outcome.feeder for outcome in outcomes]
    assert {row["feeder"]: row["status"] for row in rows} == {"a": "1", "b": "1", "fatal": "failed"}


def test_a_dask_worker_killed_mid_job_loses_nothing(fleet, tmp_path, monkeypatch):
    folder, local = fleet
    out, death = tmp_path / "out", tmp_path / "death"

    def die(*_):
        death.write_text(str(os.getpid()))
        psutil.Process().kill()

    def run(feeder, settings):
        """The first worker to take this feeder is killed between two of its result files."""
        if feeder.name == "slight" and not death.exists():
            worker.write_net = die
        return worker.run_feeder(feeder, settings)

    monkeypatch.setattr(pools, "run_feeder", run)
    ports = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with dask.config.set({"distributed.worker.profile.enabled": False}):  # it slows the workers' imports
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", local_directory=tmp_path, **ports
        )
    with cluster, Client(cluster, set_as_default=False) as client:
        process_ids = client.run(os.getpid).values()
        result = estimate_fleet(folder / "in", out, client=cluster.scheduler_address, progress=False)
        assert int(death.read_text()) in process_ids
        (tmp_path / "none" / "empty").mkdir(parents=True)
        second = estimate_fleet(tmp_path / "none", tmp_path / "other", client=client, progress=False)
        assert second.feeders.index.tolist() == ["empty"] and client.status == "running"
    figures = local.feeders.columns.drop(["seconds", "reused"])
    pd.testing.assert_frame_equal(result.feeders[figures], local.feeders[figures], check_exact=True)
    pd.testing.assert_frame_equal(result.lines, local.lines, check_exact=True)
    for net in (folder / "out").glob("feeders/*/net.json"):
        assert (tmp_path / net.relative_to(folder)).read_bytes() == net.read_bytes()
