"""Run a function in a fresh process with one BLAS thread and caps on time and memory, and learn its peak."""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).parents[2]
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
TIME_LIMIT_S = 300
MEMORY_LIMIT_GB = 8


def run(function, *arguments, **options):
    """The function's result, and the peak in GB of the whole process: Python, imports and arguments too."""
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "call.pickle")
        _dump((function, arguments, options), exchange)
        process = subprocess.run(
            [sys.executable, "-m", __name__, exchange],
            cwd=PROJECT,
            env=os.environ | ONE_THREAD,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            timeout=TIME_LIMIT_S,
        )
        sys.stderr.write(process.stdout)
        if process.returncode:
            last_line = process.stdout.strip().rpartition("\n")[2]
            raise ChildProcessError(f"{function.__name__} ended with {process.returncode}: {last_line}")
        return _load(exchange)


def _peak_bytes():
    if sys.platform == "linux":  # ru_maxrss would start from the parent's peak here
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _dump(content, path):
    with path.open("wb") as file:
        pickle.dump(content, file, pickle.HIGHEST_PROTOCOL)


def _load(path):
    with path.open("rb") as file:
        return pickle.load(file)


def _answer(exchange):
    if sys.platform == "linux":  # elsewhere there is no such cap, or it is not enforced
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_LIMIT_GB * 10**9,) * 2)
    function, arguments, options = _load(exchange)
    _dump((function(*arguments, **options), _peak_bytes() / 1e9), exchange)


if __name__ == "__main__":
    _answer(Path(sys.argv[1]))
