"""The most probable unknowns, given normal equations and a prior, and their covariance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pp_lineid.arrays import Array
from pp_lineid.errors import EstimationError, OptionError
from pp_lineid.fit.normal import Quadratic

SMALLEST_FACTOR = 1e-6
ROUNDING = 1e-13  # added to the scaled diagonal, where exact readings leave a direction to rounding errors


@dataclass(frozen=True)
class Prior:
    """Factors are log-normal around 1, the others normal around 0. A deviation of 0 holds an unknown there."""

    std: Array
    is_factor: Array

    @property
    def centre(self) -> Array:
        return self.is_factor.astype(float)

    def with_std(self, unknowns: Array | slice | int, std: Array | float) -> "Prior":
        changed = self.std.copy()
        changed[unknowns] = std
        return replace(self, std=changed)

    def deviation(self, x: Array) -> Array:
        distance = np.where(self.is_factor, np.log(np.where(self.is_factor, x, 1.0)), x)
        return np.divide(distance, self.std, out=np.zeros_like(x), where=self.std > 0)

    def scale(self, x: Array) -> Array:
        """The change of each unknown that adds one to its deviation."""
        return self.std * np.where(self.is_factor, x, 1.0)


@dataclass(frozen=True)
class Limits:
    """matrix @ x >= bound, with rows scaled to about one."""

    matrix: sparse.csr_array
    bound: Array


def cholesky(matrix: Array) -> Array:
    """The lower factor of a matrix that is positive definite but for rounding. The matrix is changed."""
    diagonal = matrix.diagonal().copy()
    for ridge in ROUNDING * 1000.0 ** np.arange(4):
        np.fill_diagonal(matrix, diagonal * (1 + ridge))
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        if not failed:
            return factor
    raise EstimationError(
        "The normal equations cannot be solved. Check std_dev for values that are far too small, "
        "and the readings for values that are far too large."
    )


def solve_with(factor: Array, right: Array) -> Array:
    return lapack.dpotrs(factor, right, lower=True)[0] if len(factor) else right


def scaled_hessian(normal: Array, scale: Array, curvature: Array | float = 1.0) -> Array:
    hessian = normal * scale
    hessian *= scale[:, None]
    hessian.flat[:: len(scale) + 1] += curvature
    return hessian


def newton_decrement(quadratic: Quadratic, prior: Prior, x: Array) -> float:
    """The chi-square that one step from `x` would remove."""
    free = np.flatnonzero(prior.std > 0)
    if not len(free):
        return 0.0
    scale = prior.scale(x)[free]
    descent = scale * quadratic.gradient_at(x)[free] - prior.deviation(x)[free]
    return float(
        descent @ solve_with(cholesky(scaled_hessian(quadratic.normal[free][:, free], scale)), descent)
    )


def most_probable(quadratic: Quadratic, prior: Prior, start: Array, limits: Limits | None = None) -> Array:
    free = np.flatnonzero(prior.std > 0)
    x = np.where(prior.std > 0, start, prior.centre)
    normal = quadratic.normal if len(free) == len(x) else quadratic.normal[free][:, free]
    reduced = Quadratic(x[free], normal, quadratic.gradient_at(x)[free])
    prior = Prior(prior.std[free], prior.is_factor[free])
    if limits is None:
        x[free] = _minimise(reduced, prior, x[free])
        return x
    rows = limits.matrix[:, free]
    movable = abs(rows).sum(axis=1) > 0
    bound = limits.bound - limits.matrix @ x + rows @ x[free]
    x[free] = _minimise_within(reduced, prior, Limits(rows[movable], bound[movable]))
    return x


def _minimise_within(quadratic: Quadratic, prior: Prior, limits: Limits) -> Array:
    """By the method of multipliers: penalise what lies outside, and shift the limits until nothing does."""
    stiffness = quadratic.normal.diagonal() + prior.std**-2.0
    penalty = 10 * abs(limits.matrix).sign() @ stiffness
    x, shift = quadratic.at, np.zeros(len(limits.bound))
    for _ in range(40):
        x = _minimise(quadratic, prior, x, Limits(limits.matrix, limits.bound + shift), penalty)
        outside = limits.bound - limits.matrix @ x
        if outside.max(initial=0.0) < 1e-8:
            return x
        shift, penalty = np.maximum(shift + outside, 0) / 2, 2 * penalty
    raise OptionError("No impedances satisfy all the given limits at once. Widen or drop one of them.")


def _minimise(
    quadratic: Quadratic, prior: Prior, x: Array, limits: Limits | None = None, penalty: Array | float = 0.0
) -> Array:
    """Newton steps in the factors themselves: the data's valleys are straight there, and curved in logs."""

    def outside(x: Array) -> Array:
        return np.zeros(0) if limits is None else np.maximum(limits.bound - limits.matrix @ x, 0)

    def own_cost(x: Array) -> float:
        return float(np.sum(prior.deviation(x) ** 2) + np.sum(penalty * outside(x) ** 2)) / 2

    factor, factored_at, decrease = None, x, np.inf
    for _ in range(200 if len(x) else 0):
        scale, slope = prior.scale(x), quadratic.gradient_at(x)
        descent = slope - prior.deviation(x) / scale
        if limits is not None:
            descent += limits.matrix.T @ (penalty * outside(x))
        # Only the prior's curvature changes with x, so a factorisation serves while the factors stay near.
        if (
            factor is None
            or limits is not None
            or np.abs(x / factored_at - 1, where=prior.is_factor, out=0 * x).max() > 0.2
        ):
            curvature = 1 - np.minimum(prior.deviation(x) * prior.std, 0) * prior.is_factor
            hessian = scaled_hessian(quadratic.normal, scale, curvature)
            if limits is not None:
                pressed = sparse.diags_array(np.sqrt(penalty) * (outside(x) > 0)) @ limits.matrix * scale
                hessian += (pressed.T @ pressed).toarray()
            factor, factored_at, factored_scale = cholesky(hessian), np.where(prior.is_factor, x, 1.0), scale
        step = factored_scale * solve_with(factor, factored_scale * descent)
        decrease, before = float(step @ descent), own_cost(x)
        for length in 0.5 ** np.arange(40):
            trial = np.where(
                prior.is_factor,
                np.maximum(x + length * step, np.maximum(0.1 * x, SMALLEST_FACTOR)),
                x + length * step,
            )
            move = trial - x
            gain = slope @ move - move @ (quadratic.normal @ move) / 2 + before - own_cost(trial)
            if gain > 0:
                x = trial
                break
        if decrease < (1e-3 if limits is None else 1e-9) or gain <= 0:
            break
    return x


def covariance(normal: Array, prior: Prior, x: Array) -> Array:
    """Of the unknowns in units of `prior.scale(x)`: its diagonal is the share of the prior variance left."""
    free = np.flatnonzero(prior.std > 0)
    result = np.zeros_like(normal)
    if len(free):
        inverse = lapack.dpotri(
            cholesky(scaled_hessian(normal[free][:, free], prior.scale(x)[free])), lower=True
        )[0]
        diagonal = inverse.diagonal().copy()
        inverse = inverse + inverse.T
        np.fill_diagonal(inverse, diagonal)
        if len(free) == len(x):
            return inverse
        result[np.ix_(free, free)] = inverse
    return result


def marginal(quadratic: Quadratic, prior: Prior, kept: Array) -> Quadratic:
    """What the data say about the `kept` unknowns alone, with the others free within their prior."""
    is_other = prior.std > 0
    is_other[kept] = False
    others, x = np.flatnonzero(is_other), quadratic.at.copy()
    x[kept] = 0.0
    x = np.where(is_other | (prior.std > 0), x, prior.centre)
    scale, gradient, rows = prior.scale(x)[others], quadratic.gradient_at(x), quadratic.normal[others]
    normal = quadratic.normal[kept][:, kept]
    # The tangent of a log-normal prior far below its centre would pull a factor to several times its size.
    deviation = np.maximum(prior.deviation(x), np.where(prior.is_factor, -0.5 / np.maximum(prior.std, 1e-9), -np.inf))
    if not len(others):
        return Quadratic(x[kept], normal, gradient[kept])
    factor = cholesky(scaled_hessian(rows[:, others], scale))
    right = np.column_stack(
        [rows[:, kept] * scale[:, None], scale * gradient[others] - deviation[others]]
    )
    solved = lapack.dtrtrs(factor, right, lower=True)[0]
    explained = solved.T @ solved
    return Quadratic(x[kept], normal - explained[:-1, :-1], gradient[kept] - explained[:-1, -1])
