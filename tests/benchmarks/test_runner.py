"""The table must show a miss as a miss, and the memory that it shows must be the child's own."""

import sys

import numpy as np
import pytest

from tests.benchmarks import child
from tests.benchmarks.__main__ import main
from tests.benchmarks.figures import Figure


def broken():
    """first"""
    yield Figure("memory", 0.5, " GB", "under", 1)
    raise RuntimeError("no |V|\nat all")


def slow():
    """second"""
    yield Figure("speed-up", 4.0, "x", "at least", 5)


def quick():
    """third"""
    yield Figure("speed-up", 6.0, "x", "at least", 5)


CASES = {"broken": broken, "slow": slow, "quick": quick}


def test_a_failure_is_a_row_and_hides_no_other(capsys):
    assert main([], CASES) == 1
    assert capsys.readouterr().out.splitlines()[2:] == [
        "| first | memory | 0.5 GB | under 1 GB | yes |  |",
        r"| first | failed |  |  | **no** | RuntimeError: no \|V\| at all |",
        "| second | speed-up | 4x | at least 5x | **no** |  |",
        "| third | speed-up | 6x | at least 5x | yes |  |",
    ]


@pytest.mark.parametrize(("name", "exit_code"), [("broken", 1), ("slow", 1), ("quick", 0)])
def test_the_exit_code_says_whether_the_targets_were_met(name, exit_code):
    assert main([name], CASES) == exit_code


def test_peak_memory_counts_what_the_child_freed_and_nothing_of_the_parent():
    held_by_parent = np.ones(25_000_000)
    _, idle_gb = child.run(abs, 1)
    size, peak_gb = child.run(eval, "len(b'x' * 100_000_000)")
    assert peak_gb - idle_gb == pytest.approx(size / 1e9, rel=0.1)
    assert idle_gb < held_by_parent.nbytes / 1e9


def test_a_childs_error_reaches_the_parent():
    with pytest.raises(ChildProcessError, match="ValueError: invalid literal"):
        child.run(int, "many")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_child_that_wants_too_much_memory_fails_alone():
    with pytest.raises(ChildProcessError, match="MemoryError"):
        child.run(bytes, (child.MEMORY_LIMIT_GB + 1) * 10**9)
