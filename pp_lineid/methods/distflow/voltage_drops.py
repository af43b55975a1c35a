"""The second LinDistFlow stage as a regression of voltage drops on flows, and the estimate it gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from pp_lineid.arrays import Array
from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import MeasurementError, OptionError
from pp_lineid.findings import Finding
from pp_lineid.methods.distflow.feeder import Feeder, as_pairs, distflow_step, sum_above, supply_of
from pp_lineid.methods.sections import line_names, section_estimate

MOST_STATIONS = 1500  # the matrices are dense
FEWEST_STEPS = 3  # two for R and X, and one to judge them by
SMALLEST_SHARE = 1e-3  # of the recorded impedance, in place of a zero that runpp could not solve


def check_size(feeder: Feeder, method: str) -> None:
    if len(feeder) > MOST_STATIONS:
        raise OptionError(
            f"method={method!r} takes up to {MOST_STATIONS:,} customers, meters and forks, and this net has "
            f"{len(feeder):,}. Use method='wls', or estimate one feeder at a time."
        )
    if len(feeder.nu) < FEWEST_STEPS:
        raise MeasurementError(
            f"method={method!r} needs at least {FEWEST_STEPS} steps with a reading from every meter, and has "
            f"{len(feeder.nu)}. Add readings, or use method='wls', which can lean on the record."
        )


@dataclass(frozen=True)
class DropRegression:
    """Squared voltages are the supply's less 2 (R P + X Q) over each path. The unknowns are `is_free`."""

    feeder: Feeder
    flow: Array  # (steps, stations), without losses
    is_joint: bool  # (3), over all meters; or else (8), each section from the meters at its own ends

    def solve(self) -> Array:
        """The non-negative least-squares impedances, shaped like `Feeder.z_free`."""
        size, values, vectors = self._normal
        target = vectors.T @ (self._project(self._unexplained(self.feeder.z_held)) / size)
        scaled, _ = nnls((vectors * np.sqrt(values)).T, target / np.sqrt(values), maxiter=50 * len(size))
        z = np.zeros_like(self.feeder.z_free)
        z[self.feeder.is_free] = scaled / size
        return z

    def covariance_root(self, z: Array) -> Array:
        """By unknown: the scatter that the residuals suggest, and a last column for the losses left out."""
        feeder, (size, values, vectors) = self.feeder, self._normal
        inverse_root = vectors / np.sqrt(values) / size[:, None]
        total = feeder.z_held + z
        residual = self._unexplained(total) @ self._centring
        freedom = len(residual) * np.trace(self._centring) - len(size)
        root = inverse_root * np.sqrt(np.sum(residual**2) / max(freedom, 1))
        if not self.is_joint:  # neighbouring sections share a meter, and with it their errors
            spread = inverse_root.T @ self._gram(self._weights @ self._weights.T) @ inverse_root
            spread_values, spread_vectors = np.linalg.eigh(spread)
            is_seen = values > 1e-13  # a direction that the data miss keeps its vast deviation
            root = np.hstack([root @ spread_vectors * np.sqrt(np.abs(spread_values)), root[:, ~is_seen]])

        nu = np.nan_to_num(feeder.nu, nan=1.0)
        _, drop = distflow_step(feeder.tree, total @ [1, 1j], feeder.drawn, np.abs(self.flow) ** 2 / nu)
        neglected = (drop - self._linear_drop(total)) @ self._paths
        bias = inverse_root @ (inverse_root.T @ self._project(neglected))
        return np.column_stack([root, bias])

    @cached_property
    def _paths(self) -> Array:
        """(stations, meters): whether the section lies on the way to the meter."""
        return sum_above(self.feeder.tree, np.eye(len(self.feeder)))[:, self.feeder.is_metered]

    @cached_property
    def _centring(self) -> Array:
        """Takes each supply's own voltage, which is free at every step, out of its meters' readings."""
        supply = supply_of(self.feeder.tree)[self.feeder.is_metered]
        together = supply == supply[:, None]
        return np.eye(len(supply)) - together / together.sum(axis=0)

    @cached_property
    def _weights(self) -> Array:
        """(stations, meters): what each meter counts in the equations of a section."""
        if self.is_joint:
            return self._paths @ self._centring
        meters = np.eye(len(self.feeder))[:, self.feeder.is_metered]
        return meters - meters[self.feeder.tree.parent]

    @cached_property
    def _station(self) -> Array:
        return np.nonzero(self.feeder.is_free)[0]

    @cached_property
    def _regressors(self) -> Array:
        return 2 * as_pairs(self.flow)[:, self.feeder.is_free]

    @cached_property
    def _normal(self) -> tuple[Array, Array, Array]:
        """The normal matrix, as the roots of its diagonal and the eigenpairs of what is left."""
        normal = self._gram(self._weights @ self._paths.T)
        size = np.sqrt(np.maximum(np.diag(normal), 1e-24 * normal.max()))
        values, vectors = np.linalg.eigh(normal / size / size[:, None])
        return size, np.maximum(values, 1e-14), vectors

    def _gram(self, coupling: Array) -> Array:
        return coupling[np.ix_(self._station, self._station)] * (self._regressors.T @ self._regressors)

    def _project(self, drops: Array) -> Array:
        return np.einsum("tu,tu->u", self._regressors, (drops @ self._weights.T)[:, self._station])

    def _linear_drop(self, z: Array) -> Array:
        return 2 * np.einsum("tsk,sk->ts", as_pairs(self.flow), z)

    def _unexplained(self, z: Array) -> Array:
        """By step and meter: how far the squared voltage lies below what `z` predicts from 1 pu."""
        return 1 - self.feeder.nu[:, self.feeder.is_metered] - self._linear_drop(z) @ self._paths


def estimate_of(
    task: Task, regression: DropRegression, z: Array, findings: list[Finding], **outcome: Any
) -> Estimate:
    feeder = regression.feeder
    size = np.linalg.norm(feeder.z_held + feeder.z_free, axis=1, keepdims=True)
    z_total = (feeder.z_held + feeder.is_free * np.maximum(z, SMALLEST_SHARE * size)) @ [1, 1j]
    if (at_bound := (feeder.is_free & (z < SMALLEST_SHARE * size)).any(axis=1)).any():
        lines = line_names(task, feeder.sections, feeder.section[at_bound])
        message = (
            f"R or X of {lines} ended at zero, its lower bound, and is set to {SMALLEST_SHARE:.1%} of the "
            "recorded impedance so that runpp can solve the net. Noise and the losses that LinDistFlow "
            "leaves out cause this; method='wls' allows for both."
        )
        findings = [*findings, Finding("at_bound", message)]

    unknown_root = regression.covariance_root(z)
    root = np.zeros((*z.shape, unknown_root.shape[1] + 1))
    root[feeder.is_free, :-1] = unknown_root
    # R or X keeps its record where no P or no Q ever flows, and the readings say nothing for it.
    root[..., -1] = size * ~feeder.is_free
    chosen = feeder.is_free.any(axis=1)
    r_root, x_root = (sparse.csr_array((root[:, k] * feeder.z_level[:, None])[chosen]) for k in (0, 1))
    z_chosen = (z_total * feeder.z_level)[chosen]
    return section_estimate(
        task, feeder.sections, feeder.section[chosen], z_chosen, r_root, x_root, findings=findings, **outcome
    )
