"""Brouillon's four estimators of a line's admittance y = g + jb, and what Section V expects of each.

All are total least squares, so they need only the moments of the readings. An expectation takes the moments
and the true admittance. Leading axes are separate data sets.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.methods.brouillon.common import Moments
from pp_lineid.methods.brouillon.regression import total

REAL, IMAGINARY, DROP = range(3)  # the variables of `Moments`
MOST_JOINT_ITERATIONS = 2000


def direct(moments: Moments) -> Array:
    """(a): regression (7), which takes the angle across the line for noise."""
    g, minus_b = (_fit(moments, [DROP, part])[..., 0] for part in (REAL, IMAGINARY))
    return g - 1j * minus_b


def expected_direct(moments: Moments, y: Array) -> Array:
    """The omitted-phase bias of Section V-A, with the signs that (7) implies."""
    signal = moments.data - moments.noise
    angle_on_drop = (
        np.einsum("...i,...i->...", _angle_weights(y), signal[..., DROP]) / signal[..., DROP, DROP]
    )
    return y * (1 + 1j * angle_on_drop)


def joint(moments: Moments) -> Array:
    """(b): the angle from (10) and the admittance from (11) in turn, starting from (a)."""
    y = direct(moments)
    current_noise = moments.noise[..., REAL, REAL] + moments.noise[..., IMAGINARY, IMAGINARY]
    for _ in range(MOST_JOINT_ITERATIONS):
        angle = _angle_weights(y)
        real, imaginary, drop = (np.broadcast_to(row, angle.shape) for row in np.eye(3))
        equations = np.stack([drop, -angle, real], axis=-2), np.stack([-angle, -drop, imaginary], axis=-2)
        data = sum(rows @ moments.data @ rows.swapaxes(-1, -2) for rows in equations)
        input_noise = _variance(angle, moments.noise) + moments.noise[..., DROP, DROP]
        noise = np.stack([input_noise, input_noise, current_noise], axis=-1)[..., None] * np.eye(3)
        previous, y = y, total(np.asarray(data), noise, 2)[..., 0] @ [1, 1j]
        if (np.abs(y - previous) <= 1e-7 * np.abs(y)).all():
            break
    return y


def expected_joint(moments: Moments, y: Array) -> Array:
    """The simultaneity bias of Section V-B."""
    signal = moments.data - moments.noise
    spread = signal[..., DROP, DROP] + _variance(_angle_weights(y), signal)
    inverse = np.stack([np.real(y), np.imag(y)], axis=-1) / np.abs(y)[..., None] ** 2
    bias_of_b_and_g = (moments.noise[..., :2, :2] @ inverse[..., None])[..., 0] / spread[..., None]
    return y + bias_of_b_and_g @ [1j, 1]


def reduced(moments: Moments) -> Array:
    """(c): regression (12), which overlooks that the noise on the current's two parts is correlated."""
    return _from_reduced(_fit(moments, [IMAGINARY, DROP, REAL]))


def expected_reduced(moments: Moments, y: Array) -> Array:
    """The endogeneity bias of Section V-C, carried over from the coefficients of (12) to g and b."""
    signal = (moments.data - moments.noise)[..., 1:, 1:]
    bias = np.linalg.solve(signal, moments.noise[..., 1:, :1])[..., 0]
    return _from_reduced(np.stack([np.imag(y), np.abs(y) ** 2], axis=-1) / np.real(y)[..., None] + bias)


def inverted(moments: Moments) -> Array:
    """(d): the impedance from regression (4), inverted by (14)."""
    return 1 / (moments.impedance("tls") @ [1, 1j])


def expected_inverted(moments: Moments, y: Array) -> Array:
    """The lower bounds (15) on the expected |g| and |b|."""
    r, x = np.real(1 / y), np.imag(1 / y)
    covariance = moments.covariance(moments.noise_variance(np.stack([r, x], axis=-1)))
    mixed = (covariance[..., 0, 1] + r * x) ** 2
    g = r**3 / ((covariance[..., 0, 0] + r**2) ** 2 + mixed)
    return g - 1j * x**3 / ((covariance[..., 1, 1] + x**2) ** 2 + mixed)


class Estimator(NamedTuple):
    estimate: Callable[[Moments], Array]
    expected: Callable[[Moments, Array], Array]


ESTIMATORS = {
    "direct": Estimator(direct, expected_direct),
    "joint": Estimator(joint, expected_joint),
    "reduced": Estimator(reduced, expected_reduced),
    "inverted": Estimator(inverted, expected_inverted),
}


def _fit(moments: Moments, variables: list[int]) -> Array:
    """The last variable on the others, as if the noise on each were independent."""
    data, noise = (matrix[..., variables, :][..., variables] for matrix in (moments.data, moments.noise))
    return total(data, noise * np.eye(len(variables)), len(variables) - 1)[..., 0]


def _angle_weights(y: Array) -> Array:
    """|v| θ as a sum of the variables: the least-squares solution of (10), which is (3b)."""
    z = 1 / np.asarray(y)
    return np.stack([z.imag, -z.real, np.zeros_like(z.real)], axis=-1)


def _variance(weights: Array, matrix: Array) -> Array:
    return np.einsum("...i,...ij,...j->...", weights, matrix, weights)


def _from_reduced(coefficients: Array) -> Array:
    """From -ρ and g (1 + ρ²)."""
    return coefficients[..., 1] / (1 - 1j * coefficients[..., 0])
