"""Working through a plan. This code is the same for hardware and for the simulated bench."""

import logging
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial

from lab_interface.campaign.inspection import refuse_unready_devices
from lab_interface.campaign.recovery import record_end
from lab_interface.campaign.view import View
from lab_interface.campaign.wiring import check_wiring, probe_steps
from lab_interface.errors import LabError
from lab_interface.plans import FixedPlan, Plan, make_plan
from lab_interface.plans.limits import refuse_violations
from lab_interface.records.journal import Journal, Point
from lab_interface.records.windows import save_samples, window_means
from lab_interface.safety.background import within
from lab_interface.safety.guard import Guard
from lab_interface.safety.idle import Idle
from lab_interface.safety.pause import Pause, forget_pause, pause_requests
from lab_interface.safety.rig import Rig
from lab_interface.safety.stand import Stand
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
        model = LoadFlow(lab, build_network(lab))
        campaign = cls._with_probes(model, make_plan(model))
        if not campaign.probes:
            raise LabError("plan: every setpoint is zero, which tells nothing about the lines.")
        return campaign

    @classmethod
    def of_one(cls, lab: Lab, setpoint: Setpoint) -> "Campaign":
        """With one setpoint in place of the config's plan."""
        model = LoadFlow(lab, build_network(lab))
        refuse_violations(model, [setpoint], "The setpoint")
        return cls._with_probes(model, FixedPlan([setpoint]))

    @classmethod
    def _with_probes(cls, model: LoadFlow, plan: Plan) -> "Campaign":
        probes = probe_steps(model.lab, plan.setpoints)
        refuse_violations(model, [model.lab.zero(), *probes], "The test step (limits.probe_kva)")
        return cls(model.lab, model.network, model, plan, probes)

    def run(self, stand: Stand, journal: Journal, *, progress: bool) -> None:
        """Measure every setpoint that the journal still lacks. Its last run must have been recovered."""
        if self.plan.next_after(journal.points) is None:
            journal.record_changes()
            return
        with stand.stop.at_once():
            forget_pause(journal.path.parent)
            refuse_unready_devices(stand, self.network, was_zeroed=not journal.left_at_zero)
        within(stand.disk_patience_s, journal.begin)
        view = View(self.lab, self.network, shown=progress)
        try:
            with (
                pause_requests(journal.path.parent) as pause,
                Guard(stand, self.network, Idle(self.lab, journal.idle), view.show) as guard,
            ):
                _Run(self, Rig(guard), journal, view, pause).measure_the_rest()
        except BaseException as error:
            record_end(stand, journal, error)
            raise
        within(stand.disk_patience_s, lambda: journal.end("finished", at_zero=True))

    def test_wiring(self, rig: Rig, at_rest: list[Sweep]) -> None:
        log.info("Testing the wiring with %d small steps.", len(self.probes))
        check_wiring(rig, self.model, self.probes, at_rest)
        rig.guard.idle.believe()


class _Run:
    """One stretch of a campaign. Whatever may take long is left to another thread, so the guard goes on."""

    def __init__(self, campaign: Campaign, rig: Rig, journal: Journal, view: View, pause: Pause) -> None:
        self._campaign, self._rig, self._journal, self._view = campaign, rig, journal, view
        self._pausing = partial(rig.pausing_for, pause, on_pause=self._show_pause)
        self._origin_s, self._origin = rig.guard.stand.clock.now_s(), datetime.now(UTC)
        if journal.points:  # times must rise even if the clock was set back, or ran ahead in a simulation
            window = timedelta(seconds=campaign.lab.config.timing.window_s)
            self._origin = max(self._origin, journal.points[-1].time + window)
        self._total = 0

    def measure_the_rest(self) -> None:
        rig, guard = self._rig, self._rig.guard
        at_rest = rig.take_control()
        self._pausing(lambda: self._campaign.test_wiring(rig, at_rest))
        guard.stored(partial(self._journal.add_idle, guard.idle.readings()))
        while (setpoint := self._next()) is not None:
            start_s, sweeps = self._pausing(partial(rig.measure, setpoint))
            guard.stored(partial(self._store, setpoint, start_s, sweeps))
        rig.ramp_to(rig.lab.zero())

    def _next(self) -> Setpoint | None:
        plan, points = self._campaign.plan, self._journal.points
        setpoint, self._total = self._rig.guard.computed(
            lambda: (plan.next_after(points), plan.length_after(points))
        )
        self._view.count(len(points), self._total)
        return setpoint

    def _show_pause(self, is_paused: bool) -> None:
        log.info("Paused at zero." if is_paused else "Going on.")
        self._view.activity = "paused at zero" if is_paused else "starting"
        if self._total and not is_paused:
            self._view.count(len(self._journal.points), self._total)

    def _store(self, setpoint: Setpoint, start_s: float, sweeps: list[Sweep]) -> None:
        lab, index = self._campaign.lab, len(self._journal.points)
        rows = [(self._time(sweep.time_s), *item) for sweep in sweeps for item in sweep.samples.items()]
        save_samples(self._journal.path.parent, index, rows)
        readings, gaps = {}, {}
        for name in lab.config.meters:
            readings[name], missing = window_means([sweep.samples[name] for sweep in sweeps])
            if missing:
                gaps[name] = missing
        kva = {str(channel): (s.real, s.imag) for channel, s in zip(lab.channels, setpoint, strict=True)}
        self._journal.add(
            Point(index=index, time=self._time(start_s), setpoint=kva, readings=readings, gaps=gaps)
        )

    def _time(self, clock_s: float) -> datetime:
        return self._origin + timedelta(seconds=clock_s - self._origin_s)
