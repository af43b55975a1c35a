"""The live view: progress, the time left, and the meters against the limits, on one line."""

import math
import sys
import time

from tqdm import tqdm

from lab_interface.safety.console import console
from lab_interface.safety.watch import Sweep
from lab_interface.setup.lab import Lab
from lab_interface.setup.profile import CURRENTS, VOLTAGES
from lab_interface.setup.sites import Sites

_ON_SCREEN_EVERY_S, _IN_A_FILE_EVERY_S = 0.2, 5.0


class View:
    def __init__(self, lab: Lab, sites: Sites, *, shown: bool) -> None:
        self._config, self._sites, self._shown = lab.config, sites, shown
        self._on_screen = sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty()
        self.activity = "starting"  # shown while no setpoints are counted
        self._sweep: Sweep | None = None
        self._drawn_s = -math.inf
        self._done = self._total = 0
        self._began_s: float | None = None  # the current setpoint
        self._durations_s: list[float] = []

    def count(self, done: int, total: int) -> None:
        """At the start of each setpoint, and after the last."""
        now_s = time.monotonic()
        if self._began_s is not None and done > self._done:
            self._durations_s.append(now_s - self._began_s)
        self._done, self._total, self._began_s, self.activity = done, total, now_s, ""
        if done == total and self._shown:
            console.tell(self._text())

    def show(self, sweep: Sweep) -> None:
        self._sweep, now_s = sweep, time.monotonic()
        is_due = now_s - self._drawn_s >= (_ON_SCREEN_EVERY_S if self._on_screen else _IN_A_FILE_EVERY_S)
        if self._shown and is_due and not console.is_busy:
            self._drawn_s = now_s
            (console.redraw if self._on_screen else console.tell)(self._text())

    def _text(self) -> str:
        parts = [f"{self._done}/{self._total} setpoints"] if self._total else []
        progress = ", ".join([*parts, self.activity or f"{tqdm.format_interval(self._left_s())} left"])
        return f"{progress} | {self._against_limits(self._sweep)}" if self._sweep else progress

    def _left_s(self) -> float:
        timing, durations_s = self._config.timing, self._durations_s
        each_s = sum(durations_s) / len(durations_s) if durations_s else timing.window_s + timing.settle_s
        gone_s = min(time.monotonic() - (self._began_s or 0.0), each_s)
        return max(0.0, (self._total - self._done) * each_s - gone_s)

    def _against_limits(self, sweep: Sweep) -> str:
        v_pu, amps, limits = [], [], self._config.limits
        for meter, sample in sweep.samples.items():
            nominal_v = self._sites.meters[meter].nominal_v
            v_pu += [value / nominal_v for name, value in sample.values.items() if name in VOLTAGES]
            amps += [abs(value) for name, value in sample.values.items() if name in CURRENTS]
        text = f"{limits.v_min_pu:g} < {min(v_pu):.3f} to {max(v_pu):.3f} < {limits.v_max_pu:g} pu"
        return f"{text} | {max(amps):.1f} < {limits.current_a:g} A" if amps else text
