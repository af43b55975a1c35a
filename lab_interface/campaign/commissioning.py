"""Trying a new bench: holding one setpoint, and proving the watchdogs."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from tqdm import tqdm

from lab_interface.campaign.campaign import Campaign
from lab_interface.campaign.inspection import Verdict, refuse_unready_devices
from lab_interface.campaign.view import View
from lab_interface.errors import ConfigError
from lab_interface.plans.limits import refuse_violations
from lab_interface.safety.guard import Guard
from lab_interface.safety.idle import Idle
from lab_interface.safety.rig import Rig
from lab_interface.safety.stand import Stand
from lab_interface.safety.witnesses import Witnesses
from lab_interface.setup.lab import Lab, Setpoint, power_text
from lab_interface.setup.textfiles import nearest
from lab_interface.setup.watchdogs import ROUNDING

log = logging.getLogger(__name__)

_VISIBLE_TOLERANCES = 2
_FALLEN_SHARE = 0.75


def setpoint_for(lab: Lab, target: str | None, kva: complex) -> Setpoint:
    """`target` is a channel, or an emulator whose channels share the power."""
    names = list(lab.config.emulators)
    if target is None and len(names) > 1:
        raise ConfigError(f"--emulator: say which one. Choose from: {', '.join(names)}.")
    is_meant = np.array([(target or names[0]) in (str(c), c.emulator) for c in lab.channels])
    if not is_meant.any():
        choices = list(dict.fromkeys([*names, *map(str, lab.channels)]))
        raise ConfigError(f"--emulator: the config has no {target}. {nearest(target, choices)}")
    return np.where(is_meant, kva / is_meant.sum(), 0j)


def hold_setpoint(campaign: Campaign, stand: Stand, seconds: float) -> None:
    lab, (setpoint,) = campaign.lab, campaign.plan.setpoints
    with stand.stop.at_once():
        refuse_unready_devices(stand, campaign.network)
    with _settled_at(setpoint, campaign, stand) as (rig, view):
        end_s, sweep = stand.clock.now_s() + seconds, rig.hold(setpoint)
        powers = zip(lab.config.meters, sweep.kva.sum(axis=1), strict=True)
        shown = "; ".join(f"{name} shows {power_text(kva)}" for name, kva in powers if np.isfinite(kva))
        log.info("Holding %s: %s. Ctrl-C returns to zero.", lab.describe(setpoint), shown)
        while (left_s := end_s - stand.clock.now_s()) > 0:
            view.activity = "holding" + (
                f", {tqdm.format_interval(left_s)} left" if left_s < math.inf else ""
            )
            if rig.deviation(rig.hold(setpoint)):
                rig.settle_or_trip()
        rig.ramp_to(lab.zero())


def prove_watchdogs(campaign: Campaign, stand: Stand) -> list[Verdict]:
    """Draw a small power from all emulators, send them nothing more, and see the meters fall.

    All go together, as after a crash: any request on a link may feed a watchdog there.
    """
    lab, timing = campaign.lab, campaign.lab.config.timing
    steps = {name: _first_step(campaign, name) for name in lab.config.emulators}
    verdicts = {n: Verdict(n, False, why) for n in steps if (why := _obstacle(campaign, stand, n, steps[n]))}
    steps = {name: step for name, step in steps.items() if name not in verdicts}
    if not steps:
        return list(verdicts.values())
    setpoint = sum(steps.values(), lab.zero())
    refuse_violations(campaign.model, [setpoint], "The proof of the watchdogs (limits.probe_kva)")
    fell_s: dict[str, float] = {}

    def note_falls(witnesses: Witnesses) -> None:
        for name, step in steps.items():
            if witnesses.latest_excess_kva(name) < _FALLEN_SHARE * np.abs(step[:, None] * lab.shares).max():
                fell_s.setdefault(name, stand.clock.now_s() - silent_from_s)

    with _settled_at(setpoint, campaign, stand) as (rig, view):
        log.info("Sending the emulators nothing more, with %s.", lab.describe(setpoint))
        rig.guard.drive.feed_now()
        rig.hold(setpoint)
        rig.guard.drive.is_silent, silent_from_s, view.activity = True, stand.clock.now_s(), "silent"
        latest_s = (1 + ROUNDING) * timing.watchdog_s + timing.settle_s + 3 * timing.sample_s
        doubts = rig.await_rest(latest_s + timing.settle_s, note_falls)
    for name in steps:
        if name in doubts:
            text = (
                f"its watchdog did NOT take the power away within {timing.watchdog_s} s. Check the register"
            )
            verdicts[name] = Verdict(
                name, False, f"{text} in its profile, and that the device has it switched on."
            )
        else:
            verdicts[name] = _verdict_on_time(lab, name, fell_s.get(name, latest_s), latest_s)
    return [verdicts[name] for name in lab.config.emulators]


@contextmanager
def _settled_at(setpoint: Setpoint, campaign: Campaign, stand: Stand) -> Iterator[tuple[Rig, View]]:
    view = View(campaign.lab, campaign.network, shown=True)
    with Guard(stand, campaign.network, Idle(campaign.lab), view.show) as guard:
        rig = Rig(guard)
        campaign.test_wiring(rig, rig.take_control())
        rig.ramp_to(setpoint)
        rig.settle_or_trip()
        yield rig, view


def _first_step(campaign: Campaign, emulator: str) -> Setpoint:
    channels = campaign.lab.channels_of(emulator)
    return next((step for step in campaign.probes if step[channels].any()), campaign.lab.zero())


def _obstacle(campaign: Campaign, stand: Stand, name: str, step: Setpoint) -> str | None:
    lab, emulator = campaign.lab, stand.station.emulators[name]
    if not (emulator.has_watchdog or emulator.profile.resend_s):
        return "it has no watchdog to prove. If the device has one, add it to its profile."
    if not campaign.network.own_meters(name):
        return "no meter would show what its watchdog does. Add one at its bus that has no line."
    if np.abs(step[:, None] * lab.shares).max() < _VISIBLE_TOLERANCES * lab.config.limits.tolerance_kva:
        return "its test step is too small to see. Raise limits.probe_kva, and give it power in the plan."
    return None


def _verdict_on_time(lab: Lab, name: str, fell_s: float, latest_s: float) -> Verdict:
    timing, text = lab.config.timing, f"its watchdog took the power away after {fell_s:.1f} s"
    earliest_s = (1 - ROUNDING) * min(timing.watchdog_s, 2 * timing.silent_s) - 2 * timing.sample_s
    cure = f"Set it to {timing.watchdog_s} s in the device."
    if fell_s < earliest_s and not lab.profiles[name].resend_s:
        return Verdict(name, False, f"{text}, short of twice timing.silent_s. {cure}")
    if fell_s > latest_s:
        return Verdict(name, False, f"{text}, which is late. {cure}")
    return Verdict(name, True, f"{text}.")
