"""What past periods say about the unknowns: their normal equations, discounted, by name."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.solver.posterior import Prior, Quadratic, cholesky, scaled_hessian, solve_with

PERIODS_APART = 8  # kept singly, so that a change can be dated to one of them


@dataclass(frozen=True)
class Memory:
    """Unknowns go by name, since meters and lines may be missing from a period and come back later."""

    names: Array
    x: Array
    prior_std: Array
    is_factor: Array
    # By period, oldest first. The first holds all that came before it too.
    normal: Array
    gradient: Array  # at `x`
    start: Array  # the first time of each, as text

    @classmethod
    def empty(cls) -> "Memory":
        text, numbers = np.zeros(0, str), np.zeros(0)
        return cls(text, numbers, numbers, numbers > 0, np.zeros((0, 0, 0)), np.zeros((0, 0)), text)

    @property
    def prior(self) -> Prior:
        return Prior(self.prior_std, self.is_factor)

    def since(self, period: int = 0) -> Quadratic:
        return Quadratic(self.x, self.normal[period:].sum(axis=0), self.gradient[period:].sum(axis=0))

    def position(self, names: Iterable[str]) -> Array:
        known = {name: n for n, name in enumerate(self.names.tolist())}
        return np.array([known[name] for name in names], int)

    def knowing(self, names: Array, prior: Prior) -> "Memory":
        """With those of these unknowns that are new, about which nothing is known yet."""
        is_new = ~np.isin(names, self.names)
        more = (0, int(is_new.sum()))
        return Memory(
            np.append(self.names, names[is_new]),
            np.append(self.x, prior.centre[is_new]),
            np.append(self.prior_std, prior.std[is_new]),
            np.append(self.is_factor, prior.is_factor[is_new]),
            np.pad(self.normal, ((0, 0), more, more)),
            np.pad(self.gradient, ((0, 0), more)),
            self.start,
        )

    def doubting(self, unknowns: Array, least_std: Array | float) -> "Memory":
        prior_std = self.prior_std.copy()
        prior_std[unknowns] = np.maximum(prior_std[unknowns], least_std)
        return replace(self, prior_std=prior_std)

    def discounted(self, by: float) -> "Memory":
        return replace(self, normal=by * self.normal, gradient=by * self.gradient)

    def moved_to(self, x: Array) -> "Memory":
        return replace(self, x=x, gradient=self.gradient - self.normal @ (x - self.x))

    def with_period(self, period: Quadratic, start: str) -> "Memory":
        return replace(
            self,
            normal=np.concatenate([self.normal, [period.normal]]),
            gradient=np.concatenate([self.gradient, [period.gradient_at(self.x)]]),
            start=np.append(self.start, start),
        )

    def without_last_period(self) -> "Memory":
        return replace(self, normal=self.normal[:-1], gradient=self.gradient[:-1], start=self.start[:-1])

    def merged(self, count: int) -> "Memory":
        """With the oldest `count` periods as one."""
        if count < 2:
            return self
        normal, gradient = (
            np.concatenate([[parts[:count].sum(axis=0)], parts[count:]])
            for parts in (self.normal, self.gradient)
        )
        return replace(self, normal=normal, gradient=gradient, start=np.delete(self.start, slice(1, count)))

    def loosened(self, count: int, unknowns: Array, jump_std: Array) -> "Memory":
        """As if these unknowns may have jumped after the oldest `count` periods, which become one."""
        if not count:
            return self
        merged = self.merged(count)
        normal, gradient = merged.normal.copy(), merged.gradient.copy()
        rows = normal[0][unknowns] * jump_std[:, None]
        solved = solve_with(cholesky(scaled_hessian(normal[0][np.ix_(unknowns, unknowns)], jump_std)), rows)
        gradient[0] -= (jump_std * gradient[0][unknowns]) @ solved
        normal[0] -= rows.T @ solved
        return replace(merged, normal=normal, gradient=gradient)
