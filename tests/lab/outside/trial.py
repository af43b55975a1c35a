"""One campaign in real time, with one fault, and the judgement of each way that a process of it ends."""

import json
import random
import signal
import time
from contextlib import closing

import pandas as pd

from tests.lab.labs import SMALL_PLAN, small_config, write_toml
from tests.lab.outside.bench import Bench, ladder
from tests.lab.outside.converters import Converter
from tests.lab.outside.kinds import KINDS, PLAIN
from tests.lab.outside.process import Process, wait_for

WATCHDOG_S, SILENT_S = 4, 2
TIMING = {"sample_s": 0.03, "window_s": 0.18, "settle_s": 0.12, "settle_timeout_s": 1.5}
_POWERED_S = 4.0  # about how long a campaign draws power
_MOST_RESUMES = 4  # a busy machine trips a run now and then


class Trial:
    def __init__(self, folder, seed, *, is_short=False):
        """A short one strikes while power flows, and does not finish the campaign afterwards."""
        self.rng, self.out, self.is_short = random.Random(seed), folder / "run", is_short
        self.kinds = {name: self.rng.choice(list(KINDS)) for name in ("eA", "eB")}
        self.bench = Bench(*(Converter(**KINDS[kind][0]) for kind in self.kinds.values()), seed=seed)
        keys = self.bench.keys() | {"timing": TIMING | {"watchdog_s": WATCHDOG_S, "silent_s": SILENT_S}}
        for name, kind in self.kinds.items():
            write_toml(folder / f"{name}.toml", PLAIN, KINDS[kind][1])
            keys[f"emulators.{name}.profile"] = f"{name}.toml"
        self.config = small_config(folder, keys)
        self.endings, self._processes, self._points = [], [], []

    def play(self, fault):
        with closing(self.bench):
            try:
                fault(self)
                if not self.is_short:
                    self._finish()
            except AssertionError as error:
                outputs = "\n---\n".join(process.output[-1500:] for process in self._processes)
                raise AssertionError(f"{error}\n{self.kinds} {self.endings}\n{outputs}") from error
            finally:
                for process in self._processes:
                    process.signal(signal.SIGKILL)

    def command(self, *arguments, **options):
        self._processes.append(Process(arguments, **options))
        return self._processes[-1]

    def start(self, **options):
        resume = ["--resume"] if (self.out / "journal.jsonl").exists() else []
        return self.command("run", self.config, "--out", self.out, *resume, **options)

    def await_any_moment(self, process):
        if self.is_short:
            return self.await_power(process)
        wait_for(lambda: process.exit_code() is not None, self.rng.uniform(0, _POWERED_S + 2))
        return None

    def await_power(self, process, name="eB"):
        """Returns while this converter draws power, in the test step or at any setpoint but the last."""
        converter, nth = self.bench.converters[name], self.rng.randint(1, 3 if self.is_short else 5)
        seen = set()

        def has_come():
            with self.bench:
                if abs(converter.asked_va) > 900 and converter.va == converter.asked_va:
                    seen.add(converter.asked_va)
                    return len(seen) >= nth
            return process.exit_code() is not None

        assert wait_for(has_come, 120)
        if process.exit_code() is not None:
            assert self.judge(process) == 1, "it ended before any fault"
            raise TooBusyError

    def judge(self, process):
        code, live = process.wait(), self.bench.live()
        self.endings.append((code, bool(live)))
        assert code in (3, -signal.SIGKILL) or not live, f"exit code {code} with {live} live"
        assert "Traceback" not in process.output
        points = self.points()
        assert points[: len(self._points)] == self._points, "a reading was lost"
        self._points = points
        return code

    def assert_power_goes(self, within_s):
        start_s = time.monotonic()
        assert wait_for(lambda: not self.bench.live(), within_s), (
            f"live after {time.monotonic() - start_s:.1f} s"
        )

    def assert_disabled(self):
        assert not [name for name, c in self.bench.converters.items() if c.needs_enable and c.is_enabled]

    def points(self):
        journal = self.out / "journal.jsonl"
        lines = journal.read_bytes().split(b"\n")[:-1] if journal.is_file() else []
        return [event for event in map(json.loads, lines) if event["event"] == "point"]

    def _finish(self):
        for _ in range(_MOST_RESUMES):
            if (self.endings and self.endings[-1][0] == 0) or self.judge(self.start()) == 0:
                break
        assert self.endings[-1][0] == 0, "it cannot be finished"
        assert [complex(*point["setpoint"]["eB"]) for point in self._points] == SMALL_PLAN
        for point, kva in zip(self._points, SMALL_PLAN, strict=True):
            raw = pd.read_csv(self.out / "raw_samples" / f"{point['index']:04}.csv").groupby("meter").v.mean()
            for meter, (volts, va) in ladder(2 * [lambda _, kva=kva: 1e3 * kva]).items():
                v, p, q = (point["readings"][meter][name][0] for name in "vpq")
                assert abs(v - volts) < 0.15 and abs(complex(p, q) - va) < 0.02 * abs(va), (meter, v, p, q)
                assert abs(raw[meter] - v) < 1e-9
        assert pd.read_csv(self.out / "measurements.csv").groupby("time").size().tolist() == [9] * 4


class TooBusyError(Exception):
    """The machine stalled the bench, and the run tripped, safely, before the fault could strike."""
