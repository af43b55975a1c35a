"""Grammatikos' power mismatches (10), (11) and their sparse analytic Jacobian, for `newton` and `trr`.

Differentiating the complex power with (15) gives the Jacobian of (12)-(20) without dividing by |Y|.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array

START_SWEEPS = 3


@dataclass(frozen=True)
class Mismatch:
    """Section k feeds node k from node `parent[k]`, and parents come first. The slack nodes come last.

    The unknowns are those of (21): R and X of the free sections, then each step's angles unless measured.
    An angle is counted across its section, which changes no Newton step and conditions the Jacobian better.
    The equations are those of (22): for each step, the active and then the reactive mismatches.
    """

    parent: Array
    z: Array  # the start, and the value of held sections
    gain: Array  # by section, for its upper and its lower end, as in `Sections`
    share: Array
    free: Array  # positions of the sections to estimate
    balanced: Array  # the nodes that have equations
    shunt: Array  # by node
    v: Array  # by step and node
    injection: Array
    angle: Array | None

    @property
    def n_steps(self) -> int:
        return len(self.v)

    @property
    def n_parameters(self) -> int:
        return 2 * len(self.free)

    @property
    def n_angles(self) -> int:
        """Unknown ones, in each step."""
        return len(self.z) if self.angle is None else 0

    @property
    def n_spare_equations(self) -> int:
        return self.n_steps * (2 * len(self.balanced) - self.n_angles) - self.n_parameters

    def at_steps(self, x: Array, steps: slice) -> tuple["Mismatch", Array]:
        """The equations of these steps, and their unknowns."""
        if steps.start == 0 and steps.stop >= self.n_steps:
            return self, x
        angle = None if self.angle is None else self.angle[steps]
        part = replace(self, v=self.v[steps], injection=self.injection[steps], angle=angle)
        angles = x[self.n_parameters :].reshape(self.n_steps, self.n_angles)[steps]
        return part, np.concatenate([x[: self.n_parameters], angles.ravel()])

    def impedances(self, x: Array) -> Array:
        """Of the free sections."""
        return x[: len(self.free)] + 1j * x[len(self.free) : self.n_parameters]

    def start(self) -> Array:
        """The record, and the angles of a load flow on it.

        Its magnitudes are held at the readings, as a record that is far too high has no load flow otherwise.
        """
        n, z = len(self.z), self.z[self.free]
        if self.angle is not None:
            return np.concatenate([z.real, z.imag])
        v = self.v.T.astype(complex)
        for _ in range(START_SWEEPS):
            current = np.conj(np.nan_to_num(self.injection.T) / v) - self.shunt[:, None] * v
            for k in reversed(range(n)):
                current[k] /= self.gain[k, 1]
                current[self.parent[k]] += self.gain[k, 0] * current[k]
            for k in range(n):
                lower = self.gain[k, 0] * v[self.parent[k]] + self.z[k] * current[k]
                v[k] = self.v[:, k] * np.exp(1j * np.angle(lower))
        return np.concatenate([z.real, z.imag, np.angle(v[:n] / v[self.parent]).T.ravel()])

    def residual(self, x: Array) -> Array:
        _, own, mutual = self._end_powers(x)
        into_sections = (own - mutual).reshape(self.n_steps, -1) @ self._end_to_equation
        at_node = self.v**2 * self.shunt.conj() - self.injection
        mismatch = into_sections + at_node[:, self.balanced]
        return np.hstack([mismatch.real, mismatch.imag]).ravel()

    def by_impedance(self, x: Array) -> sparse.csr_array:
        z, own, mutual = self._end_powers(x)
        by_r = ((mutual - own) / z.conj()[:, None])[:, self.free]
        column = np.arange(self.n_parameters).reshape(2, -1, 1)
        values = np.stack([by_r, -1j * by_r], axis=1)
        return self._assemble(values, self._ends[self.free], column, self.n_parameters, per_step=False)

    def by_angle(self, x: Array) -> sparse.csr_array:
        _, _, mutual = self._end_powers(x)
        return self._assemble(mutual * [1j, -1j], self._ends, self._ends[:, 1:], len(self.z))

    def by_measured_angle(self, x: Array) -> sparse.csr_array:
        _, _, mutual = self._end_powers(x)
        column = np.stack([self._ends, self._ends[:, ::-1]])
        values = np.stack([-1j * mutual, 1j * mutual], axis=1)
        return self._assemble(values, self._ends, column, self.v.shape[1])

    def by_magnitude(self, x: Array) -> sparse.csr_array:
        """Without the shunts, which are too small to matter for the intervals that this serves."""
        _, own, mutual = self._end_powers(x)
        column = np.stack([self._ends, self._ends[:, ::-1]])
        values = np.stack([2 * own - mutual, -mutual], axis=1) / self.v[:, column]
        return self._assemble(values, self._ends, column, self.v.shape[1])

    @cached_property
    def _ends(self) -> Array:
        return np.column_stack([self.parent, np.arange(len(self.z))])

    @cached_property
    def _equation_of_node(self) -> Array:
        equation = np.full(self.v.shape[1], -1)
        equation[self.balanced] = np.arange(len(self.balanced))
        return equation

    @cached_property
    def _end_to_equation(self) -> sparse.csr_array:
        equation = self._equation_of_node[self._ends.ravel()]
        ends = np.flatnonzero(equation >= 0)
        shape = (len(equation), len(self.balanced))
        return sparse.csr_array((np.ones(len(ends)), (ends, equation[ends])), shape=shape)

    def _end_powers(self, x: Array) -> tuple[Array, Array, Array]:
        """Impedances, and two terms by step, section and end: `own - mutual` enters the section there."""
        z = self.z.copy()
        z[self.free] = self.impedances(x)
        if self.angle is None:
            across = x[self.n_parameters :].reshape(self.n_steps, -1)
        else:
            across = self.angle[:, : len(z)] - self.angle[:, self.parent]
        v = self.v[:, self._ends] * self.gain.astype(complex)
        v[..., 1] *= np.exp(1j * across)
        factor = v * np.conj(self.share / z[:, None])
        return z, factor * v.conj(), factor * v[..., ::-1].conj()

    def _assemble(
        self, values: Array, node: Array, column: Array, width: int, *, per_step: bool = True
    ) -> sparse.csr_array:
        """A real matrix from derivatives of complex powers at `node`."""
        row, column = np.broadcast_arrays(self._equation_of_node[node], column)
        kept = row >= 0
        values, step, n = values[:, kept], np.arange(self.n_steps)[:, None], len(self.balanced)
        rows = 2 * n * step + np.concatenate([row[kept], row[kept] + n])
        columns = width * per_step * step + np.tile(column[kept], 2)
        entries = np.hstack([values.real, values.imag])
        shape = (2 * n * self.n_steps, width * (self.n_steps if per_step else 1))
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape)
