"""Polling the meters, and tripping on what they show or fail to show."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from lab_interface.clock import Clock
from lab_interface.devices.meter import Meter, Sample
from lab_interface.errors import DeviceError, LabError
from lab_interface.safety.outages import Outages
from lab_interface.setup.config import Limits
from lab_interface.setup.lab import Lab
from lab_interface.setup.profile import CURRENTS, VOLTAGES
from lab_interface.setup.sites import Sites


@dataclass(frozen=True)
class Sweep:
    """A new sample of every meter. The arrays go by meter and phase, with NaN for what is missing."""

    time_s: float
    samples: dict[str, Sample]
    v_pu: NDArray[np.float64]
    kva: NDArray[np.complex128]


class Watch:
    def __init__(self, lab: Lab, sites: Sites, meters: Mapping[str, Meter], clock: Clock) -> None:
        self._lab, self._sites, self._meters, self._clock = lab, sites.meters, meters, clock
        self._outages = Outages("meter", clock)
        self._note_failure = partial(self._outages.note, silent_s=lab.config.timing.silent_s)
        self._last: dict[str, Sample] = {}
        self._fresh: dict[str, Sample] = {}

    def poll(self, name: str) -> None:
        try:
            sample = self._meters[name].read()
        except DeviceError as error:
            self._note_failure(name, error)
            return
        last, self._last[name] = self._last.get(name), sample
        limits = self._lab.config.limits
        if problem := beyond_limits(sample, self._sites[name].nominal_v, limits) or _overflow(sample, last):
            raise LabError(f"Tripped: meter {name} reads {problem}.")
        if not any(voltage in sample.values for voltage in VOLTAGES):
            self._note_failure(name, f"it marks its voltages as {sample.gaps['v_a']}")
        elif sample == last and not self._lab.config.meters[name].may_repeat:
            # Counting a repeat would also shrink the standard error of a meter that is merely slow.
            cure = "if it can really be that steady, set may_repeat = true"
            self._note_failure(name, f"it is stuck, with every value repeating to the last bit; {cure}")
        else:
            self._outages.clear(name)
            self._fresh[name] = sample.with_totals()

    def take_sweep(self) -> Sweep | None:
        """None until every meter has given a new sample, so that all means cover the same instants."""
        if len(self._fresh) < len(self._meters):
            return None
        samples, self._fresh = {name: self._fresh[name] for name in self._meters}, {}
        v = [_values_of(sample, "v", self._lab) / self._sites[n].nominal_v for n, sample in samples.items()]
        kva = [kva_of(sample, name, self._lab) for name, sample in samples.items()]
        return Sweep(self._clock.now_s(), samples, np.array(v), np.array(kva))


def _values_of(sample: Sample, kind: str, lab: Lab) -> NDArray[np.float64]:
    return np.array([sample.values.get(kind + suffix, np.nan) for suffix in lab.suffixes])


def kva_of(sample: Sample, meter: str, lab: Lab) -> NDArray[np.complex128]:
    kva = np.asarray(_values_of(sample, "p", lab) + 1j * _values_of(sample, "q", lab), complex) / 1e3
    return kva if lab.config.meters[meter].power else kva * np.nan


def beyond_limits(sample: Sample, nominal_v: float, limits: Limits) -> str | None:
    for name, value in sample.values.items():
        if name in VOLTAGES and not limits.v_min_pu <= value / nominal_v <= limits.v_max_pu:
            band = f"{limits.v_min_pu:g} to {limits.v_max_pu:g} pu"
            return f"{name} = {value:.1f} V ({value / nominal_v:.3f} pu), outside the limits of {band}"
        if name in CURRENTS and abs(value) > limits.current_a:
            return f"{name} = {value:.1f} A, above the limit of {limits.current_a:g} A"
    return None


def _overflow(sample: Sample, last: Sample | None) -> str | None:
    for name, reason in sample.gaps.items():
        if reason == "overflow" and name in VOLTAGES + CURRENTS and last and last.gaps.get(name) == reason:
            return f"an overflow of {name} twice running, so the limit cannot be watched"
    return None
