"""Looking at every device without writing to any: is it there, and does what it shows make sense?"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from lab_interface.campaign.cures import Sleuth
from lab_interface.campaign.plausibility import RETRY_PAUSE_S, emulator_state, impossible
from lab_interface.clock import Clock
from lab_interface.devices.emulator import Emulator
from lab_interface.devices.meter import Meter, Sample
from lab_interface.devices.station import Station
from lab_interface.errors import DeviceError, LabError, NoReplyError, bullets
from lab_interface.safety.hook import program_of
from lab_interface.safety.stand import Stand
from lab_interface.safety.watch import beyond_limits
from lab_interface.setup.lab import Lab, power_text
from lab_interface.setup.profile import VOLTAGES
from lab_interface.setup.sites import Sites
from lab_interface.setup.watchdogs import feeding

log = logging.getLogger(__name__)

_TRIES = 3


@dataclass(frozen=True)
class Verdict:
    device: str
    is_ok: bool
    text: str

    def __str__(self) -> str:
        return f"{'ok' if self.is_ok else 'FAILED':8}{self.device}: {self.text}"


class _BeyondLimitsError(DeviceError):
    """The device is read rightly, so no setting cures this."""


def refuse_unready_devices(stand: Stand, sites: Sites, *, was_zeroed: bool = False) -> None:
    lab, station = stand.lab, stand.station
    verdicts = inspect_devices(lab, sites, station, stand.clock)
    if problems := [f"{verdict.device}: {verdict.text}" for verdict in verdicts if not verdict.is_ok]:
        written = "only zero" if was_zeroed else "nothing"
        raise LabError(bullets(f"The devices are not ready, so {written} was written:", problems))
    for name, emulator in station.emulators.items():
        if not emulator.has_watchdog:
            log.warning("Emulator %s has no watchdog: if this process is killed, it keeps running.", name)
    for warning in weak_spots(lab, sites):
        log.warning("%s", warning)


def inspect_devices(lab: Lab, sites: Sites, station: Station, clock: Clock) -> list[Verdict]:
    sleuth = Sleuth(lab, sites, clock)
    devices: dict[str, Meter | Emulator] = {**station.meters, **station.emulators}
    verdicts = []
    for name, device in devices.items():
        doubt = "" if lab.profiles[name].confirmed else " Its profile is unconfirmed."
        if isinstance(device, Meter):
            look = partial(_inspect_meter, lab, device, sites.meters[name].nominal_v)
        else:
            look = partial(_inspect_emulator, lab.config.emulators[name].rating_kva, device)
        try:
            text = _retried(look, clock)
        except _BeyondLimitsError as error:
            verdicts.append(Verdict(name, False, f"{error}.{doubt}"))
        except DeviceError as error:
            cure = sleuth.cure(name, device, error) or _advice(device, error)
            verdicts.append(Verdict(name, False, f"{error}.{f' {cure}.' if cure else ''}{doubt}"))
        else:
            cure = sleuth.cure_for_hidden_shift(name, device) if isinstance(device, Meter) else None
            if cure:
                text = f"its values look right, but their last digits belong to their neighbours. {cure}"
            verdicts.append(Verdict(name, not cure, f"{text}.{doubt}"))
    return verdicts


def weak_spots(lab: Lab, sites: Sites) -> list[str]:
    """A warning for each safeguard that this config weakens."""
    warnings = []
    for name in lab.config.emulators:
        if not sites.own_meters(name):
            unchecked = (
                " and its setpoint" if sites.feeder_meters(name) else ", its setpoint and its return to zero"
            )
            warnings.append(
                f"Emulator {name} has no power meter at its bus, so its rating{unchecked} are checked only "
                "in its own registers. If you can, add a meter there that has no line."
            )
        profile = lab.profiles[name]
        is_timed = profile.has(["watchdog"]) or profile.has(["heartbeat"])
        if (is_timed or (profile.kind, profile.model) == ("sunspec", 704)) and (
            warning := feeding(lab.config, name).warning
        ):
            warnings.append(warning)
    if lab.config.alarm and not program_of(lab):
        warnings.append(f'alarm.command: there is no program "{lab.config.alarm.command[0]}". Give its path.')
    return warnings


def _advice(device: Meter | Emulator, error: DeviceError) -> str | None:
    if isinstance(error, NoReplyError):
        return "Check the link's address and the unit. A gateway may need connect_delay_s or request_gap_s"
    if isinstance(device, Meter):
        return "Check its profile, its transformer ratios and the net's vn_kv"
    if device.profile.kind == "emulator":
        return "Check its profile. If its setpoints cannot be read, set read_back = false there"
    return None


def _retried(action: Callable[[], str], clock: Clock) -> str:
    for _ in range(_TRIES - 1):
        try:
            return action()
        except DeviceError:
            clock.sleep(RETRY_PAUSE_S)
    return action()


def _inspect_emulator(rating_kva: float, emulator: Emulator) -> str:
    held = emulator_state(emulator, rating_kva)
    watchdog = "has a watchdog" if emulator.has_watchdog else "has NO watchdog to stop it if we are killed"
    if held is None:
        return f"accepts a connection, but its setpoints cannot be read; it {watchdog}"
    if math.isnan(abs(held)):
        return f"follows no setpoint yet, and {watchdog}"
    return f"holds {power_text(held)}, and {watchdog}"


def _inspect_meter(lab: Lab, meter: Meter, nominal_v: float) -> str:
    sample = meter.read()
    if problem := impossible(sample, nominal_v):
        raise DeviceError(problem)
    if problem := beyond_limits(sample, nominal_v, lab.config.limits):
        raise _BeyondLimitsError(f"it reads {problem}. If an emulator is live, run lineid-lab zero")
    return _summary(sample.with_totals())


def _summary(sample: Sample) -> str:
    values = sample.values
    parts = [" / ".join(f"{values[name]:.1f}" for name in VOLTAGES if name in values) + " V"]
    if "p" in values and "q" in values:
        parts.append(power_text(complex(values["p"], values["q"]) / 1e3))
    parts += [f"{name} is {reason}" for name, reason in sample.gaps.items()]
    return ", ".join(parts)
