"""What may befall a campaign. Each fault starts one, strikes at a random moment, and is mended afterwards."""

import os
import resource
import signal
import time
from contextlib import suppress

from tests.lab.outside.bench import NOMINAL_V
from tests.lab.outside.process import wait_for
from tests.lab.outside.trial import SILENT_S, WATCHDOG_S

CTRL_S, CTRL_Q = b"\x13", b"\x11"
_TRIP_S = 2.5  # far beyond a poll, and short of the watchdog
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1)


def signals(trial):
    trial.await_any_moment(run := trial.start())
    for _ in range(trial.rng.randint(1, 4)):
        run.signal(trial.rng.choice(_SIGNALS))
        time.sleep(trial.rng.uniform(0, 0.1))
    trial.judge(run)
    trial.assert_disabled()


def ctrl_z(trial):
    trial.await_power(run := trial.start())
    run.signal(signal.SIGTSTP)
    assert trial.judge(run) == 128 + signal.SIGTSTP


def kill_and_wait(trial):
    trial.await_any_moment(run := trial.start())
    run.signal(signal.SIGKILL)
    trial.judge(run)
    trial.assert_power_goes(WATCHDOG_S + 0.5)


def kill_and_resume(trial):
    _kill_with_no_watchdog(trial)
    resume = trial.start()
    trial.assert_power_goes(20)
    if trial.is_short:
        resume.signal(signal.SIGTERM)
    trial.judge(resume)


def kill_and_terminate_the_resume_as_it_loads(trial):
    _kill_with_no_watchdog(trial)
    resume = trial.start(is_cold=True)
    time.sleep(0 if trial.is_short else trial.rng.uniform(0, 1.5) ** 2)
    resume.signal(signal.SIGTERM)
    assert trial.judge(resume) == 128 + signal.SIGTERM
    trial.assert_disabled()


def cut_link(trial):
    server = trial.bench.servers[trial.rng.choice(["meters", "drives"])]
    trial.await_any_moment(run := trial.start())
    server.is_cut = True
    wait_for(lambda: run.exit_code() is not None, trial.rng.choice([0.3, 1, 2, 6]) * SILENT_S)
    server.is_cut = False
    trial.judge(run)


def restarted_server(trial):
    name = trial.rng.choice(["meters", "drives"])
    trial.await_any_moment(run := trial.start())
    with trial.bench:
        trial.bench.servers[name].stop()
        for converter in trial.bench.converters.values() if name == "drives" else ():
            converter.restart()
    time.sleep(trial.rng.uniform(0.05, 1.5 * SILENT_S))
    trial.bench.servers[name].start()
    trial.judge(run)


def full_disk(trial):
    """The file-size limit refuses writes as a full disk does, in the middle of a line too."""
    trial.await_any_moment(run := trial.start())
    with suppress(ProcessLookupError):
        resource.prlimit(run.pid, resource.RLIMIT_FSIZE, (trial.rng.randrange(9000), resource.RLIM_INFINITY))
    trial.judge(run)


def stalled_disk_and_overvoltage(trial):
    """Opening a named pipe that nobody reads blocks as a dead network drive does."""
    trial.await_power(run := trial.start())
    journal, aside = trial.out / "journal.jsonl", trial.out / "aside"
    os.link(journal, aside)
    os.mkfifo(trial.out / "pipe")
    (trial.out / "pipe").replace(journal)
    time.sleep(2)  # for it to come to its next write
    _overvoltage(trial)
    run.wait()
    aside.replace(journal)
    assert trial.judge(run) == 1
    trial.bench.supply_v = NOMINAL_V


def closed_output(trial):
    trial.await_any_moment(
        run := trial.start(on_terminal=trial.rng.random() < 0.5, is_cold=not trial.is_short)
    )
    run.close_output()
    assert trial.judge(run) in (0, 1)


def blocked_terminal_and_overvoltage(trial):
    run = trial.start(on_terminal=True)
    run.type(CTRL_S)
    trial.await_power(run)
    _overvoltage(trial)
    assert trial.judge(run) == 1
    run.type(CTRL_Q)
    assert "outside the limits" in run.read_to_the_end()
    trial.bench.supply_v = NOMINAL_V


def two_campaigns(trial):
    """Whichever comes second is refused, or finds the other done."""
    trial.await_any_moment(run := trial.start())
    other = [trial.out, "--resume"] if trial.rng.random() < 0.3 else [trial.out.with_name("other")]
    second = trial.command("run", trial.config, "--out", *other)
    if trial.is_short:
        assert second.wait() == 1 or len(trial.points()) == 4
        run.signal(signal.SIGTERM)
    run.wait()
    for process in (second, run):
        assert trial.judge(process) != 3
        assert "Tripped: emulator" not in process.read_to_the_end()


def frozen_power_stage(trial):
    for meter in trial.bench.meters.values():
        meter.renew_s = 0.2
    converter = trial.bench.converters[name := trial.rng.choice(["eA", "eB"])]
    trial.await_power(run := trial.start(), name)
    with trial.bench:
        converter.is_frozen, is_live = True, abs(converter.va) > 900
        trial.bench.meters[f"m{name[1]}"].is_stuck = trial.rng.random() < 0.3
    assert trial.judge(run) == 3 or not is_live
    if not trial.is_short and trial.rng.random() < 0.5:
        assert trial.judge(trial.start()) == 3 or not is_live
    with trial.bench:
        converter.is_frozen = False
        for meter in trial.bench.meters.values():
            meter.is_stuck, meter.renew_s = False, 0.02


def slow_converter(trial):
    trial.bench.converters["eB"].va_per_s = 1500
    run = trial.start()
    if trial.rng.random() < 0.7:
        trial.await_power(run)
        run.signal(signal.SIGINT)
    assert trial.judge(run) != 3
    assert "does not settle" not in run.read_to_the_end()
    trial.bench.converters["eB"].va_per_s = 1e6


def zero_command(trial):
    trial.await_power(run := trial.start())
    assert trial.command("zero", trial.config).wait() == 0
    assert not trial.bench.live()
    assert trial.judge(run) in (0, 1)
    trial.assert_disabled()


def pause_and_continue(trial):
    trial.await_power(run := trial.start())
    if trial.command("pause", trial.out).wait() == 0:  # or it had just finished
        done = trial.points()
        assert not wait_for(trial.bench.live, 1 if trial.is_short else trial.rng.uniform(0, 2 * WATCHDOG_S))
        assert trial.points() == done
        assert trial.command("continue", trial.out).wait() == 0
    assert trial.judge(run) == 0 or "has failed for" in run.read_to_the_end()


def _kill_with_no_watchdog(trial):
    for converter in trial.bench.converters.values():
        converter.watchdog_factor = converter.heartbeat_s = converter.drops_after_s = 1e6
    trial.await_power(run := trial.start())
    run.signal(signal.SIGKILL)
    trial.judge(run)


def _overvoltage(trial):
    trial.bench.supply_v = 1.15 * NOMINAL_V
    trial.assert_power_goes(_TRIP_S)


FAULTS = [
    *(signals, ctrl_z, kill_and_wait, kill_and_resume, kill_and_terminate_the_resume_as_it_loads),
    *(cut_link, restarted_server, full_disk, stalled_disk_and_overvoltage, closed_output),
    *(blocked_terminal_and_overvoltage, two_campaigns, frozen_power_stage, slow_converter),
    *(zero_command, pause_and_continue),
]
