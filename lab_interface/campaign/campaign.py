"""Working through a plan. This code is the same for hardware and for the simulated bench."""

import logging
import sys
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from tqdm import tqdm

from lab_interface.campaign.inspection import blind_spots, inspect_devices
from lab_interface.campaign.wiring import check_wiring, probe_steps
from lab_interface.clock import Clock
from lab_interface.devices.station import Station
from lab_interface.errors import LabError, NotAtZeroError, bullets
from lab_interface.plans import Plan, make_plan
from lab_interface.plans.limits import refuse_violations
from lab_interface.records.journal import Journal, Point
from lab_interface.safety.idle import Idle
from lab_interface.safety.rig import Rig, window_means
from lab_interface.safety.signals import StopRequest
from lab_interface.safety.watch import Sweep
from lab_interface.setup.lab import Lab, Setpoint
from lab_interface.setup.loadflow import LoadFlow
from lab_interface.setup.network import Network, build_network

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Campaign:
    """A lab whose whole plan has been checked against the ratings and limits."""

    lab: Lab
    network: Network
    model: LoadFlow
    plan: Plan
    probes: list[Setpoint]

    @classmethod
    def checked(cls, lab: Lab) -> "Campaign":
        network = build_network(lab)
        model = LoadFlow(lab, network)
        plan = make_plan(model)
        probes = probe_steps(lab, plan.setpoints)
        if not probes:
            raise LabError("plan: every setpoint is zero, which tells nothing about the lines.")
        refuse_violations(model, [lab.zero(), *probes], "The test step (limits.probe_kva)")
        return cls(lab, network, model, plan, probes)

    def run(self, station: Station, clock: Clock, journal: Journal, *, progress: bool) -> None:
        """Measure every setpoint that the journal still lacks."""
        setpoint = self.plan.next_after(journal.points)
        if setpoint is None and journal.left_at_zero:
            journal.record_changes()
            return
        # A killed run may have emulators to bring down before anything else.
        may_be_live = not journal.left_at_zero
        if not may_be_live:
            self._inspect(station, clock, "nothing was written")
        idle = Idle(self.lab, journal)
        with StopRequest() as stop:
            journal.begin()
            try:
                with Rig(self.lab, self.network, station, clock, stop, idle) as rig:
                    rig.take_control()
                    if may_be_live:
                        self._inspect(station, clock, "only zero was written")
                    at_rest = rig.learn_idle()
                    journal.add_idle(idle.readings())
                    if setpoint is not None:
                        log.info("Testing the wiring with %d small steps.", len(self.probes))
                        check_wiring(rig, self.model, self.probes, at_rest)
                        self._measure_from(setpoint, rig, clock, journal, progress=progress)
                        rig.ramp_to(self.lab.zero())
            except BaseException as error:
                with suppress(OSError):  # a full disk must not hide what happened
                    journal.end(str(error) or repr(error), at_zero=not isinstance(error, NotAtZeroError))
                raise
            journal.end("finished", at_zero=True)

    def _inspect(self, station: Station, clock: Clock, outcome: str) -> None:
        verdicts = inspect_devices(self.lab, self.network, station, clock)
        if problems := [f"{verdict.device}: {verdict.text}" for verdict in verdicts if not verdict.is_ok]:
            raise LabError(bullets(f"The devices are not ready, so {outcome}:", problems))
        for name, emulator in station.emulators.items():
            if not emulator.has_watchdog:
                log.warning("Emulator %s has no watchdog: if this process is killed, it keeps running.", name)
        for warning in blind_spots(self.lab, self.network):
            log.warning("%s", warning)

    def _measure_from(
        self, setpoint: Setpoint | None, rig: Rig, clock: Clock, journal: Journal, *, progress: bool
    ) -> None:
        points, origin_s, origin = journal.points, clock.now_s(), datetime.now(UTC)
        if points:  # times must rise even if the clock was set back, or ran ahead in a simulation
            origin = max(origin, points[-1].time + timedelta(seconds=self.lab.config.timing.window_s))
        with _progress_bar(len(points), self.plan.length_after(points), shown=progress) as bar:
            while setpoint is not None:
                start_s, sweeps = rig.measure(setpoint)
                time = origin + timedelta(seconds=start_s - origin_s)
                journal.add(self._point(len(points), time, setpoint, sweeps))
                bar.total = self.plan.length_after(points)
                bar.update()
                setpoint = self.plan.next_after(points)

    def _point(self, index: int, time: datetime, setpoint: Setpoint, sweeps: list[Sweep]) -> Point:
        readings, gaps = {}, {}
        for name in self.lab.config.meters:
            readings[name], missing = window_means([sweep.samples[name] for sweep in sweeps])
            if missing:
                gaps[name] = missing
        kva = {str(channel): (s.real, s.imag) for channel, s in zip(self.lab.channels, setpoint, strict=True)}
        return Point(index=index, time=time, setpoint=kva, readings=readings, gaps=gaps)


def _progress_bar(done: int, total: int, *, shown: bool) -> tqdm:
    on_screen = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        initial=done,
        total=total,
        disable=not shown,
        mininterval=0.2 if on_screen else 5.0,
        miniters=1,
        smoothing=0,
        bar_format="{n}/{total} setpoints |{bar:30}| {elapsed} gone, {remaining} left",
    )
