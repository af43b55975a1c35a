"""The short version of `make lab-faults`: real processes, signals, terminals and time."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from lab_interface.setup.lab import load_lab
from tests.lab.test_commands import on_free_ports

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the bench looks into /proc")


def test_no_fault_ends_live_in_silence_or_loses_a_reading():
    """Those that need a process of their own, side by side. The first is also resumed to its end."""
    from tests.lab.outside import faults
    from tests.lab.outside.sweep import play

    cases = [
        faults.kill_and_resume,
        faults.frozen_power_stage,
        faults.kill_and_terminate_the_resume_as_it_loads,
    ]
    cases += [faults.blocked_terminal_and_overvoltage, faults.pause_and_continue, faults.kill_and_wait]
    cases += [faults.signals, faults.zero_command, faults.closed_output]
    with ThreadPoolExecutor(len(cases)) as pool:
        outcomes = pool.map(lambda seed: play(cases[seed], seed, is_short=seed > 0), range(len(cases)))
    assert [problem for _, problem in outcomes if problem] == []


def test_signals_are_caught_before_anything_slow_is_loaded():
    script = "import sys, lab_interface.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "pydantic", "pymodbus", "argparse", "logging"}.intersection(loaded)
    script = "import sys, lab_interface.commands; print(*sys.modules)"
    assert "pandas" not in subprocess.check_output([sys.executable, "-c", script], text=True).split()


def test_simulate_serves_another_process_until_it_is_stopped(tmp_path):
    from tests.lab.outside.process import Process, wait_for

    config = on_free_ports(tmp_path, {"links.meters.timeout_s": 2, "links.drives.timeout_s": 2})
    bench = Process(["simulate", config])
    try:
        assert wait_for(lambda: "is ready" in bench.output, 60)
        assert str(load_lab(config).config.links["drives"]) in bench.output
        assert Process(["hold", config, "--emulator", "eA", "--p-kw", 2, "--seconds", 5]).wait() == 0
    finally:
        bench.signal(signal.SIGTERM)
    assert bench.wait() == 0
