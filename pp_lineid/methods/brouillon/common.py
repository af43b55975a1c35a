"""Brouillon's regression (4) of a line's voltage drop on its current, for `ols` and `tls`."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import EstimationError, MeasurementError, OptionError
from pp_lineid.findings import Finding
from pp_lineid.grid.model import SIDES
from pp_lineid.methods.brouillon import regression
from pp_lineid.methods.brouillon.currents import LEAST_STD_PU, series_currents
from pp_lineid.methods.nodal import covariance_root, read_nodal
from pp_lineid.methods.sections import Sections, find_sections, line_names, section_estimate, unused_readings

FEWEST_STEPS = 4  # for the mean, R, X and the noise
# From the variables of `Moments` to those of (3b): what R and X multiply, and a left side of zero.
TO_ANGLE_EQUATION = np.array([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])


@dataclass(frozen=True)
class Moments:
    """Covariances of |i| cos φ, |i| sin φ and the voltage drop. Leading axes are separate data sets."""

    data: Array
    noise: Array
    n_steps: int

    @classmethod
    def of(cls, current: Array, drop: Array, current_noise: Array, drop_variance: Array | float) -> "Moments":
        """Steps are the last axis of `current` and `drop`. The noise is that of an average step."""
        data = regression.covariance(np.stack([current.real, current.imag, drop], axis=-1))
        noise = np.zeros_like(data)
        noise[..., :2, :2], noise[..., 2, 2] = current_noise, drop_variance
        return cls(data, noise, drop.shape[-1])

    def regularised(self, strength: float) -> "Moments":
        """Remark 2: with the rows of (3b), times `strength`, below those of (4)."""
        rows = strength * TO_ANGLE_EQUATION
        data, noise = (matrix + rows @ matrix @ rows.T for matrix in (self.data, self.noise))
        return Moments(data, noise, self.n_steps)

    def impedance(self, method: str) -> Array:
        """R and X on the last axis."""
        if method == "ols":
            return regression.ordinary(self.data, 2)[..., 0]
        return regression.total(self.data, self.noise, 2)[..., 0]

    def noise_variance(self, rx: Array) -> Array:
        """Of the error term of (4), from the meters' stated noise."""
        return _variance_of_error(self.noise, rx)

    def residual_variance(self, rx: Array) -> Array:
        """The same, from the fit."""
        return np.maximum(_variance_of_error(self.data, rx), 0) * self.n_steps / (self.n_steps - 3)

    def covariance(self, error_variance: Array) -> Array:
        """Of R and X, by (9)."""
        return (
            np.asarray(error_variance)[..., None, None] / self.n_steps * np.linalg.inv(self.data[..., :2, :2])
        )


def _variance_of_error(matrix: Array, rx: Array) -> Array:
    weights = np.concatenate([-rx, np.ones_like(rx[..., :1])], axis=-1)
    return np.einsum("...i,...ij,...j->...", weights, matrix, weights)


def section_moments(
    task: Task, method: str, regulariser: float = 0.0
) -> tuple[Sections, dict[int, Moments], list[Finding]]:
    """For each free section whose current and end voltages are known, and tell R from X."""
    nodal = read_nodal(task.grid, task.readings)
    sections = find_sections(task, nodal)
    currents, used = series_currents(task.grid, task.readings, nodal, sections)
    moments, unmetered, short, flat = {}, [], [], []
    has_voltage = nodal.has_voltage
    for section in np.flatnonzero(sections.is_free).tolist():
        if section not in currents or not has_voltage[sections.ends[section]].all():
            unmetered.append(section)
            continue
        end, current = currents[section]
        ends = sections.ends[section, [end, 1 - end]]
        drop = nodal.v[:, ends[0]] - nodal.v[:, ends[1]]
        if (known := np.isfinite(drop + current.value)).sum() < FEWEST_STEPS:
            short.append(section)
            continue
        drop_variance = (nodal.v_std[:, ends][known] ** 2).sum(axis=1).mean() + LEAST_STD_PU**2
        found = Moments.of(
            current.value[known], drop[known], current.noise[known].mean(axis=0), drop_variance
        )
        fitted = found.regularised(regulariser)
        if np.ptp(drop[known]) > 0 and regression.stands_out(
            fitted.data[:2, :2], fitted.noise[:2, :2], found.n_steps
        ):
            moments[section] = found
        else:
            flat.append(section)

    reasons = {
        EstimationError: (flat, "a drop that varies, and P and Q that vary apart, beyond their noise"),
        MeasurementError: (short, f"at least {FEWEST_STEPS} steps with all of a line's readings"),
        OptionError: (
            unmetered,
            "|V| at both ends of a line, and P and Q on it or, on a radial net, at every bus beyond it",
        ),
    }
    findings = []
    for error, (missed, need) in reasons.items():
        if missed:
            lack = f"method={method!r} needs {need}. That is lacking for {line_names(task, sections, missed)}"
            if not moments:
                raise error(f"{lack}. Use method='wls', which can do without.")
            findings.append(Finding("unobservable", f"{lack}, left alone. method='wls' can do without."))
    if not moments:
        raise OptionError("None of the lines to estimate carries a load. Choose other `lines`.")
    unused = (
        column
        for column, channel in enumerate(task.readings.channels)
        if channel.kind == "va" or (channel.element_type in SIDES and column not in used)
    )
    return sections, moments, findings + unused_readings(task, unused, method)


def regress(task: Task, method: str, regulariser: float) -> Estimate:
    if not (isinstance(regulariser, Real) and 0 <= regulariser < np.inf):
        raise OptionError(f"regulariser is {regulariser!r}. Give a strength of zero or more, such as 0.1.")
    sections, moments, findings = section_moments(task, method, regulariser)
    is_stated = task.readings.std_is_stated[task.readings.columns_of_kind("v")].all()
    rx, variance = np.empty((2, len(moments), 2))
    for row, plain in enumerate(moments.values()):
        fitted = plain.regularised(regulariser)
        rx[row] = fitted.impedance(method)
        # (9) takes the noise as known. The residuals stand in where it is not, or where they are larger.
        noise = max(plain.residual_variance(rx[row]), plain.noise_variance(rx[row]) * is_stated)
        variance[row] = np.diag(fitted.covariance(noise))
    task.on_iteration()
    roots = covariance_root(variance[:, 0]), covariance_root(variance[:, 1])
    return section_estimate(task, sections, np.array(list(moments)), rx @ [1, 1j], *roots, findings=findings)
