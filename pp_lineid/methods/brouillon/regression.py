"""Ordinary and total least squares from second moments. Leading axes are separate problems."""

import numpy as np

from pp_lineid.arrays import Array


def covariance(samples: Array) -> Array:
    """Of centred data; `samples` is (..., steps, variables)."""
    centred = samples - samples.mean(axis=-2, keepdims=True)
    return centred.swapaxes(-1, -2) @ centred / samples.shape[-2]


def ordinary(data: Array, n_inputs: int) -> Array:
    """The coefficients (inputs, outputs), from the covariance of the inputs followed by the outputs."""
    return np.linalg.solve(data[..., :n_inputs, :n_inputs], data[..., :n_inputs, n_inputs:])


def total(data: Array, noise: Array, n_inputs: int) -> Array:
    """The same, for noise of the given covariance on all variables. Its overall size does not matter."""
    scale = np.sqrt(_diagonal(data) + _diagonal(noise))
    data, noise = (matrix / scale[..., None] / scale[..., None, :] for matrix in (data, noise))
    noise = noise / _diagonal(noise).max(axis=-1)[..., None, None]
    # Exact data make `data` singular and an exact variable makes `noise` so, but their sum can be whitened.
    whiten = np.linalg.inv(np.linalg.cholesky(data + noise + 1e-14 * np.eye(data.shape[-1])))
    noisiest = np.linalg.eigh(whiten @ noise @ whiten.swapaxes(-1, -2))[1][..., n_inputs:]
    relations = whiten.swapaxes(-1, -2) @ noisiest / scale[..., None]
    return -relations[..., :n_inputs, :] @ np.linalg.pinv(relations[..., n_inputs:, :])


def stands_out(data: Array, noise: Array, n_steps: int) -> bool:
    """Whether the variables vary in every direction by more than their noise could make them."""
    by_chance = (1 + (np.sqrt(len(data)) + 2) / np.sqrt(n_steps)) ** 2
    size = np.sqrt(np.diag(data))
    if not (size > 0).all():
        return False
    return bool(np.linalg.eigvalsh((data - by_chance * noise) / size / size[:, None])[0] > 1e-10)


def _diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)
