"""Vanin's bounds on lengths and structural constraints on matrices, as linear limits on the weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.parameters import Constraints, Parameters

SELF = [(0, 0), (1, 1), (2, 2)]
MUTUAL = [(0, 1), (0, 2), (1, 2)]
MARGIN = 1e-7  # inside each limit, so that the solver's tolerance never crosses it


@dataclass(frozen=True)
class Limits:
    """matrix @ x >= bound, with rows scaled to about one."""

    matrix: sparse.csr_array
    bound: Array

    def allow(self, x: Array) -> bool:
        return bool((self.matrix @ x >= self.bound - MARGIN).all())


def make_limits(parameters: Parameters, constraints: Constraints, n_unknowns: int) -> Limits | None:
    lines = np.flatnonzero(parameters.group >= 0)
    # The last "weight" of each line is the constant 1, which multiplies what is held.
    basis = np.concatenate([parameters.basis_ohm[lines], parameters.held_ohm[lines, None]], axis=1)
    rows = list(_rows(basis.real, basis.imag, constraints))
    if not rows or not len(lines):
        return None
    coefficients, group = np.concatenate(rows), np.tile(parameters.group[lines], len(rows))
    size = np.abs(coefficients[:, :-1]).max(axis=1)
    movable = size > 1e-12 * np.abs(basis).max()
    scaled = np.column_stack([group, coefficients / np.where(movable, size, 1)[:, None]])[movable]
    scaled = np.unique(scaled.round(10), axis=0)  # lines of one cable type repeat their rows
    columns = scaled[:, :1].astype(int) * parameters.per_group + np.arange(parameters.per_group)
    starts = np.arange(len(scaled) + 1) * parameters.per_group
    matrix = sparse.csr_array(
        (scaled[:, 1:-1].ravel(), columns.ravel(), starts), shape=(len(scaled), n_unknowns)
    )
    matrix.eliminate_zeros()
    return Limits(matrix, MARGIN - scaled[:, -1])


def _rows(r: Array, x: Array, constraints: Constraints) -> Iterator[Array]:
    """Arrays by line and weight, whose product with the weights must not be negative."""
    has_phases = r.shape[-1] == 3
    if constraints.length_bounds:
        low, high = constraints.length_bounds
        yield from (np.tile(row, (len(r), 1)) for row in ([1.0, -low], [-1.0, high]))
    for i, j in SELF + MUTUAL if has_phases else SELF[:1]:
        if constraints.non_negative:
            yield from (r[..., i, j], x[..., i, j])
        if constraints.r_over_x:
            low, high = constraints.r_over_x
            yield from (r[..., i, j] - low * x[..., i, j], high * x[..., i, j] - r[..., i, j])
    for part, i in product((r, x), range(3 * has_phases)):
        own, first, second = (part[..., i, (i + n) % 3] for n in range(3))
        if constraints.diagonally_dominant:
            yield from (own - a * first - b * second for a, b in product((1, -1), repeat=2))
        if constraints.self_over_mutual:
            low, high = constraints.self_over_mutual
            yield from (
                row for mutual in (first, second) for row in (own - low * mutual, high * mutual - own)
            )
