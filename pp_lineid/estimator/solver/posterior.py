"""The most probable unknowns, given normal equations and a prior, and their covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from pp_lineid.arrays import Array
from pp_lineid.errors import EstimationError, OptionError
from pp_lineid.estimator.model.limits import Limits

SMALLEST_FACTOR = 1e-6
ROUNDING = 1e-13  # added to the scaled diagonal, where exact readings leave a direction to rounding errors


@dataclass(frozen=True)
class Quadratic:
    """Near `at`, half the chi-square changes by  d' normal d / 2 - gradient' d."""

    at: Array
    normal: Array
    gradient: Array

    def gradient_at(self, x: Array) -> Array:
        return self.gradient - self.normal @ (x - self.at)

    def change(self, x: Array) -> float:
        return -float((self.gradient + self.gradient_at(x)) @ (x - self.at)) / 2

    def size_of_step(self, x: Array) -> float:
        """Its squared length, in deviations of the estimate."""
        move = x - self.at
        return float(move @ self.normal @ move) if np.abs(move).max() > 1e-9 else 0.0

    def tempered(self, by: float) -> "Quadratic":
        """As if every variance were so many times larger."""
        return self if by == 1 else Quadratic(self.at, self.normal / by, self.gradient / by)

    def placed(self, position: Array, at: Array) -> "Quadratic":
        """The same function of a longer vector of unknowns, which holds its own at `position`."""
        normal, gradient = np.zeros((len(at), len(at))), np.zeros(len(at))
        normal[np.ix_(position, position)] = self.normal
        gradient[position] = self.gradient_at(at[position])
        return Quadratic(at, normal, gradient)

    def plus(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.at, self.normal + other.normal, self.gradient + other.gradient_at(self.at))


@dataclass(frozen=True)
class Prior:
    """Factors are log-normal around 1, the others normal around 0. A deviation of 0 holds them there."""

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

    def cost(self, x: Array) -> float:
        return float(np.sum(self.deviation(x) ** 2)) / 2

    def allows(self, x: Array) -> bool:
        return bool((x == self.centre)[self.std == 0].all())

    def scale(self, x: Array) -> Array:
        """The change of each unknown that adds one to its deviation."""
        return self.std * np.where(self.is_factor, x, 1.0)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a matrix that is positive definite but for rounding.

    It takes the matrix's place, whose upper triangle stays.
    """
    diagonal = matrix.diagonal().copy()
    for ridge in ROUNDING * 1000.0 ** np.arange(4):
        np.fill_diagonal(matrix, diagonal * (1 + ridge))
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        if not failed:
            return factor
        matrix = np.triu(factor, 1) + np.triu(factor, 1).T
    raise EstimationError(
        "The normal equations cannot be solved. Check std_dev for values that are far too small, "
        "and the readings for values that are far too large."
    )


def solve_with(factor: Array, right: Array) -> Array:
    if not len(factor):
        return right
    if right.ndim == 1:  # four times as fast as the general routine
        return blas.dtrsv(factor, blas.dtrsv(factor, right, lower=True), lower=True, trans=True)
    return lapack.dpotrs(factor, right, lower=True)[0]


def scaled_hessian(normal: Array, scale: Array, curvature: Array | float = 1.0) -> Array:
    hessian = normal * scale
    hessian *= scale[:, None]
    hessian.flat[:: len(scale) + 1] += curvature
    return hessian


def _worth_solving(prior: Prior) -> Array | slice:
    """The free unknowns. A few held ones, whose scale is zero, cost less to carry along than to cut out."""
    is_free = prior.std > 0
    return slice(None) if is_free.mean() > 0.95 else np.flatnonzero(is_free)


def newton_decrement(quadratic: Quadratic, prior: Prior, x: Array) -> float:
    """The chi-square that one step from `x` would remove."""
    free = _worth_solving(prior)
    if not len(scale := prior.scale(x)[free]):
        return 0.0
    descent = scale * quadratic.gradient_at(x)[free] - prior.deviation(x)[free]
    factor = cholesky(scaled_hessian(_part(quadratic.normal, free), scale))
    return float(descent @ solve_with(factor, descent))


def most_probable(quadratic: Quadratic, prior: Prior, start: Array, limits: Limits | None = None) -> Array:
    free = _worth_solving(prior) if limits is None else np.flatnonzero(prior.std > 0)
    x = np.where(prior.std > 0, start, prior.centre)
    reduced = Quadratic(x[free].copy(), _part(quadratic.normal, free), quadratic.gradient_at(x)[free])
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
        return prior.cost(x) + float(np.sum(penalty * outside(x) ** 2)) / 2

    factor, factored_at, decrease, is_slow = None, x, np.inf, False
    slope, cost = quadratic.gradient_at(x), own_cost(x)
    for _ in range(200 if len(x) else 0):
        scale, deviation = prior.scale(x), prior.deviation(x)
        descent = slope - deviation / np.maximum(scale, 1e-300)
        if limits is not None:
            descent += limits.matrix.T @ (penalty * outside(x))
        # Only the prior's curvature changes with x, so a factorisation serves while the factors stay near.
        moved = np.max(np.abs(x / factored_at - 1) * prior.is_factor) if factor is not None else 0.0
        if factor is None or limits is not None or moved > (0.2 if is_slow else 0.7):
            curvature = 1 - np.minimum(deviation * prior.std, 0) * prior.is_factor
            hessian = scaled_hessian(quadratic.normal, scale, curvature)
            if limits is not None:
                pressed = sparse.diags_array(np.sqrt(penalty) * (outside(x) > 0)) @ limits.matrix * scale
                hessian += (pressed.T @ pressed).toarray()
            factor, factored_at, factored_scale = cholesky(hessian), np.where(prior.is_factor, x, 1.0), scale
        step = factored_scale * solve_with(factor, factored_scale * descent)
        is_slow, decrease = step @ descent > 0.5 * decrease, float(step @ descent)
        floor = np.where(prior.is_factor, np.maximum(0.1 * x, SMALLEST_FACTOR), -np.inf)
        for halvings in range(40):
            trial = np.maximum(x + 0.5**halvings * step, floor)
            pull, trial_cost = quadratic.normal @ (trial - x), own_cost(trial)
            gain = (slope - pull / 2) @ (trial - x) + cost - trial_cost
            if gain > 0:
                x, slope, cost = trial, slope - pull, trial_cost
                break
        if decrease < (1e-4 * max(len(x), 10) if limits is None else 1e-9) or gain <= 0:
            break
    return x


class Covariance:
    """Of the unknowns in units of `prior.scale(x)`. The whole matrix is formed only if it is asked for."""

    def __init__(self, normal: Array, prior: Prior, x: Array) -> None:
        self._free, self._is_held = np.arange(len(x))[free := _worth_solving(prior)], prior.std == 0
        self.share_left, self._root = np.zeros(len(x)), np.zeros((0, 0))  # of the prior variance
        if len(scale := prior.scale(x)[free]):
            factor = cholesky(scaled_hessian(_part(normal, free), scale))
            self._root = np.triu(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0].T)
            self.share_left[free] = np.einsum("ij,ij->i", self._root, self._root)
            self.share_left[self._is_held] = 0.0

    @cached_property
    def matrix(self) -> Array:
        matrix = np.zeros((len(self.share_left),) * 2)
        if len(self._root):
            lower = lapack.dlauum(self._root.T, lower=True)[0]
            if len(lower) == len(matrix):
                matrix = lower + lower.T
            else:
                matrix[np.ix_(self._free, self._free)] = lower + lower.T
            np.fill_diagonal(matrix, self.share_left)
        return matrix


def _part(matrix: Array, kept: Array | slice) -> Array:
    return matrix[kept, kept] if isinstance(kept, slice) else matrix.take(kept, axis=0).take(kept, axis=1)


def holding(unknowns: Array, covariance: Array, prior: Prior, x: Array) -> Array:
    """`x` with these unknowns back at the prior's centre, and the others making up for it."""
    scale, unknowns = prior.scale(x), unknowns[prior.std[unknowns] > 0]
    move = (prior.centre - x)[unknowns] / scale[unknowns]
    pull = solve_with(cholesky(covariance[np.ix_(unknowns, unknowns)]), move)
    moved = x + scale * (pull @ covariance[unknowns])
    moved[unknowns] = prior.centre[unknowns]
    return np.where(prior.is_factor, np.maximum(moved, 0.1 * x), moved)


def marginal(quadratic: Quadratic, prior: Prior, kept: Array) -> Quadratic:
    """What the data say about the `kept` unknowns alone, with the others free within their prior."""
    is_other = prior.std > 0
    is_other[kept] = False
    others, x = np.flatnonzero(is_other), quadratic.at.copy()
    x[kept] = 0.0
    x = np.where(is_other | (prior.std > 0), x, prior.centre)
    scale, gradient, rows = prior.scale(x)[others], quadratic.gradient_at(x), quadratic.normal[others]
    normal = _part(quadratic.normal, kept)
    # The tangent of a log-normal prior far below its centre would pull a factor to several times its size.
    least = np.where(prior.is_factor, -0.5 / np.maximum(prior.std, 1e-9), -np.inf)
    deviation = np.maximum(prior.deviation(x), least)
    if not len(others):
        return Quadratic(x[kept], normal, gradient[kept])
    factor = cholesky(scaled_hessian(rows[:, others], scale))
    right = np.column_stack([rows[:, kept] * scale[:, None], scale * gradient[others] - deviation[others]])
    solved = lapack.dtrtrs(factor, right, lower=True)[0]
    explained = solved.T @ solved
    return Quadratic(x[kept], normal - explained[:-1, :-1], gradient[kept] - explained[:-1, -1])
