"""Looking at every device without writing to any: is it there, and does what it shows obey physics?"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import TypeVar

from lab_interface.clock import Clock
from lab_interface.devices.emulator import Emulator
from lab_interface.devices.meter import Meter, Sample
from lab_interface.devices.station import Station
from lab_interface.errors import DeviceError, NoReplyError
from lab_interface.safety.watch import beyond_limits
from lab_interface.setup.config import WordOrder
from lab_interface.setup.lab import Lab, power_text
from lab_interface.setup.network import Network, own_meters
from lab_interface.setup.profile import PHASES, VOLTAGES

T = TypeVar("T")

_TRIES, _RETRY_PAUSE_S = 3, 0.2
# Off by one, and the numbers that manuals print mistaken for wire addresses or the reverse.
_COMMON_SHIFTS = (0, -1, 1, -40001, -40000, -30001, 40000, 40001)
_SUM_SAMPLES = 3
_EXACT_SUM = 2e-5


@dataclass(frozen=True)
class Verdict:
    device: str
    is_ok: bool
    text: str


def inspect_devices(lab: Lab, network: Network, station: Station, clock: Clock) -> list[Verdict]:
    checks: dict[str, Callable[[], str]] = {}
    for name, meter in station.meters.items():
        checks[name] = partial(_inspect_meter, lab, name, meter, network.meters[name].nominal_v, clock)
    for name, emulator in station.emulators.items():
        checks[name] = partial(_inspect_emulator, lab.config.emulators[name].rating_kva, emulator)
    verdicts = []
    for name, check in checks.items():
        doubt = "" if lab.profiles[name].confirmed else " Its profile is unconfirmed."
        try:
            verdicts.append(Verdict(name, True, f"{_retried(check, clock)}.{doubt}"))
        except NoReplyError as error:
            verdicts.append(
                Verdict(name, False, f"{error}. Check the link's type and address, and the unit.")
            )
        except DeviceError as error:
            verdicts.append(Verdict(name, False, f"{error}.{doubt}"))
    return verdicts


def blind_spots(lab: Lab, network: Network) -> list[str]:
    """A warning for each emulator whose power no meter shows directly."""
    return [
        f"Emulator {name} has no power meter at its bus, so its rating, its setpoint and its return to zero "
        "are checked only in its own registers. If you can, add a meter there that has no line."
        for name in lab.config.emulators
        if not own_meters(lab, network, name)
    ]


def _retried(action: Callable[[], T], clock: Clock) -> T:
    for _ in range(_TRIES - 1):
        try:
            return action()
        except DeviceError:
            clock.sleep(_RETRY_PAUSE_S)
    return action()


def _inspect_emulator(rating_kva: float, emulator: Emulator) -> str:
    emulator.identify()
    held = sum(emulator.read_back())
    watchdog = "has a watchdog" if emulator.has_watchdog else "has NO watchdog to stop it if we are killed"
    if math.isnan(abs(held)):
        return f"follows no setpoint yet, and {watchdog}"
    if abs(held) > 1.1 * rating_kva:
        raise DeviceError(
            f"it holds {power_text(held)}, far above its rating. Check its address, type and word order"
        )
    return f"holds {power_text(held)}, and {watchdog}"


def _inspect_meter(lab: Lab, name: str, meter: Meter, nominal_v: float, clock: Clock) -> str:
    try:
        sample = meter.read()
        problem = _impossible(sample, nominal_v)
    except NoReplyError:
        raise
    except DeviceError as error:
        problem = str(error)
    is_big = meter.profile.registers["v_a"].word_order == "big"
    orders: tuple[WordOrder, WordOrder] = ("big", "little") if is_big else ("little", "big")
    if problem:
        layouts = [(shift, order) for shift in _COMMON_SHIFTS for order in orders][1:]
        best = _best_layout(meter, layouts, nominal_v, clock)
    else:
        # One word off and in the wrong order, each value keeps its own high word and so looks right.
        # Only the sums give it away.
        own_error, best = _sum_error(meter, nominal_v, clock), None
        if own_error > _EXACT_SUM:
            best = _best_layout(meter, [(1, orders[1]), (-1, orders[1])], nominal_v, clock)
            if best and best[0] < own_error / 20:
                problem = "its values look right, but their last digits belong to their neighbours"
    if problem and best:
        offset = lab.config.meters[name].address_offset + best[1]
        cure = f'It makes sense with address_offset = {offset} and word_order = "{best[2]}"'
        raise DeviceError(f"{problem}. {cure}")
    if problem:
        raise DeviceError(f"{problem}. Check its profile, its transformer ratios and the net's vn_kv")
    if problem := beyond_limits(sample, nominal_v, lab.config.limits):
        raise DeviceError(f"it reads {problem}")
    return _summary(sample.with_totals())


def _best_layout(
    meter: Meter, layouts: list[tuple[int, WordOrder]], nominal_v: float, clock: Clock
) -> tuple[float, int, WordOrder] | None:
    """Of the shifts and word orders that give possible values, the one whose sums add up best."""
    found = []
    for shift, order in layouts:
        if (profile := meter.profile.moved(shift, order)).is_addressable():
            found.append((_sum_error(Meter(meter.unit, profile), nominal_v, clock), shift, order))
    return min((entry for entry in found if entry[0] < math.inf), key=lambda entry: entry[0], default=None)


def _sum_error(meter: Meter, nominal_v: float, clock: Clock) -> float:
    """How far the meter's totals are from the sums of its phases; infinite if its values are impossible."""
    errors = []
    for _ in range(_SUM_SAMPLES):
        try:
            sample = meter.read()
        except DeviceError:
            return math.inf
        if _impossible(sample, nominal_v):
            return math.inf
        errors.append(max((gap / size for _, gap, size in _sums(sample) if size), default=0.0))
        clock.sleep(_RETRY_PAUSE_S)
    return median(errors)


def _sums(sample: Sample) -> list[tuple[str, float, float]]:
    """For each total: its name, its distance from the sum of its phases, and their size."""
    sums = []
    for kind, divisor in (("v", 3), ("p", 1), ("q", 1)):
        names = [f"{kind}_{phase}" for phase in PHASES]
        if all(name in sample.values for name in [kind, *names]):
            parts = [sample.values[name] / divisor for name in names]
            sums.append((kind, abs(sample.values[kind] - sum(parts)), sum(map(abs, parts))))
    return sums


def _impossible(sample: Sample, nominal_v: float) -> str | None:
    values = sample.values
    if not any(name in values for name in VOLTAGES):
        return f"it marks its voltages as {sample.gaps['v_a']}"
    for name in VOLTAGES:
        if name in values and not 0.7 < values[name] / nominal_v < 1.3:
            return f"{name} reads {values[name]:.4g} V on a net of {nominal_v:.0f} V phase to neutral"
    if not 40 < values.get("f", 50) < 70:
        return f"f reads {values['f']:.4g} Hz"
    for phase in PHASES:
        v, i, p, q = (values.get(f"{kind}_{phase}", math.nan) for kind in "vipq")
        # Harmonics and filter currents add to V times I, so only an excess of power is impossible.
        if math.hypot(p, q) > 1.1 * v * abs(i) + 50:
            return f"phase {phase} reads {math.hypot(p, q):.4g} VA, but {v:.4g} V and {i:.4g} A"
    for kind, gap, size in _sums(sample):
        if kind != "v" and gap > 0.1 * size + 50:
            return f"its total {kind.upper()} of {values[kind]:.4g} is not the sum of its phases"
    return None


def _summary(sample: Sample) -> str:
    values = sample.values
    parts = [" / ".join(f"{values[name]:.1f}" for name in VOLTAGES if name in values) + " V"]
    if "p" in values and "q" in values:
        parts.append(power_text(complex(values["p"], values["q"]) / 1e3))
    parts += [f"{name} is {reason}" for name, reason in sample.gaps.items()]
    return ", ".join(parts)
