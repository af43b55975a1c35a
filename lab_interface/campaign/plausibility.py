"""Whether what a device shows obeys physics."""

import math
from statistics import median

from lab_interface.clock import Clock
from lab_interface.devices.emulator import Emulator
from lab_interface.devices.meter import Meter, Sample
from lab_interface.errors import DeviceError
from lab_interface.setup.lab import power_text
from lab_interface.setup.profile import PHASES, VOLTAGES

RETRY_PAUSE_S = 0.2
_SUM_SAMPLES = 3


def emulator_state(emulator: Emulator, rating_kva: float) -> complex | None:
    """What it holds in all, if that can be read. Raises DeviceError if it makes no sense."""
    emulator.identify()
    if not emulator.profile.read_back:
        return None
    held = sum(emulator.read_back())
    if abs(held) > 1.1 * rating_kva and emulator.profile.model != 123:  # whose cap rests at 100 %
        raise DeviceError(f"it holds {power_text(held)}, far above its rating")
    return held


def sum_error(meter: Meter, nominal_v: float, clock: Clock) -> float:
    """How far the meter's totals are from the sums of its phases; infinite if its values are impossible."""
    errors = []
    for _ in range(_SUM_SAMPLES):
        try:
            sample = meter.read()
        except DeviceError:
            return math.inf
        if impossible(sample, nominal_v):
            return math.inf
        errors.append(max((gap / size for _, gap, size in _sums(sample) if size), default=0.0))
        clock.sleep(RETRY_PAUSE_S)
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


def impossible(sample: Sample, nominal_v: float) -> str | None:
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
