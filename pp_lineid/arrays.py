"""Array types, and the change between phase and sequence quantities."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

PHASES = "abc"
ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
# Columns: the zero, positive and negative sequence in phase coordinates.
SEQUENCES = np.column_stack([np.ones(3), ROTATION, ROTATION.conj()])


def from_sequences(zero: Array, positive: Array, negative: Array | None = None) -> Array:
    """The 3x3 phase matrices that act on each sequence with the given values."""
    if negative is None:
        return np.eye(3) * positive[:, None, None] + ((zero - positive) / 3)[:, None, None]
    return np.einsum("is,sn,js->nij", SEQUENCES, np.array([zero, positive, negative]), SEQUENCES.conj()) / 3


def positive_sequence(z: Array) -> Array:
    """Of the nearest transposed matrices: mean self less mean mutual impedance. `z` is (n, k, k)."""
    if z.shape[-1] == 1:
        return z[..., 0, 0]
    return (3 * np.trace(z, axis1=-2, axis2=-1) - z.sum(axis=(-2, -1))) / 6


def zero_sequence(z: Array) -> Array:
    """Of the nearest transposed matrices: mean self plus twice the mean mutual impedance."""
    return z.sum(axis=(-2, -1)) / 3


def rms(errors: Array, axis: int | None = None) -> Array:
    """Without the gaps; NaN if there is nothing else."""
    count = np.sum(~np.isnan(errors), axis=axis)
    return np.sqrt(np.nansum(np.square(errors, dtype=float), axis=axis) / np.where(count > 0, count, np.nan))


def with_ridge(moments: Array) -> Array:
    """So that they have an inverse, even if some series are constant or alike."""
    return moments + (1e-12 * moments.trace() + 1e-150) * np.eye(len(moments))


def without(series: Array, regressors: Array) -> Array:
    """What a constant and the regressors leave of each column."""
    series, regressors = series - series.mean(axis=0), regressors - regressors.mean(axis=0)
    return series - regressors @ np.linalg.solve(with_ridge(regressors.T @ regressors), regressors.T @ series)


def sum_by(group: Array, values: Array, count: int) -> Array:
    """Add up the rows of `values` that share a group number."""
    width = math.prod(values.shape[1:])
    total = np.zeros(count * width, values.dtype)
    np.add.at(total, (group[:, None] * width + np.arange(width)).ravel(), values.ravel())  # fast when flat
    return total.reshape(count, *values.shape[1:])
