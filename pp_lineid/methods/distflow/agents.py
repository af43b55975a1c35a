"""Consensus ADMM between agents that know their own bus and the names of their neighbours, and no more."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import Array


class Agent(ABC):
    """Agrees with each neighbour on one series. Arrays have a row for each neighbour, upstream first."""

    def __init__(
        self, upstream: int | None, downstream: list[int], start: Array, rho: float, tolerance: float
    ) -> None:
        self.is_supply = upstream is None
        self.neighbours = downstream if upstream is None else [upstream, *downstream]
        self.rho, self.tolerance = rho, tolerance
        self.consensus = np.tile(start, (len(self.neighbours), 1))
        self.proposal = self.consensus.copy()
        self.scaled_dual = np.zeros_like(self.consensus)
        self.residual = np.inf

    @abstractmethod
    def solve_locally(self, target: Array) -> Array:
        """Minimise the own misfit plus rho / 2 times the squared distance from `target`, as in (5)."""

    def propose(self) -> dict[int, Array]:
        self.proposal = self.solve_locally(self.consensus - self.scaled_dual)
        return dict(zip(self.neighbours, self.proposal, strict=True))

    def listen(self, letters: Mapping[int, Array]) -> None:
        """The consensus update (6) and the dual update (7), whose step is rho / 2."""
        consensus = (self.proposal + np.array([letters[name] for name in self.neighbours])) / 2
        primal, moved = self.proposal - consensus, consensus - self.consensus
        self.consensus = consensus
        self.scaled_dual += primal / 2
        squares = max(np.vdot(primal, primal).real, self.rho**2 * np.vdot(moved, moved).real)
        self.residual = (squares / primal.size) ** 0.5

    @property
    def is_settled(self) -> bool:
        return self.residual <= self.tolerance


class FlowAgent(Agent):
    """Stage 1: agrees on the power in each of its lines."""

    def __init__(
        self, upstream: int | None, downstream: list[int], drawn: Array, rho: float, tolerance: float
    ) -> None:
        super().__init__(upstream, downstream, np.zeros_like(drawn), rho, tolerance)
        self.drawn = drawn
        self.inward = np.array([1] + [-1] * (len(self.neighbours) - 1), complex)

    def solve_locally(self, target: Array) -> Array:
        if self.is_supply:  # it delivers whatever is asked
            return target
        misfit = self.drawn - self.inward @ target
        return target + self.inward[:, None] * (misfit / (self.rho / 2 + len(target)))


class OwnLine:
    """The section that feeds a bus. `z` is the part of its R and X that is estimated."""

    def __init__(self, flow: Array, z_held: Array, is_free: Array) -> None:
        regressors = 2 * np.column_stack([flow.real, flow.imag])
        self.held_drop = regressors @ z_held
        self.regressors = regressors * is_free
        self.inverse = np.linalg.pinv(self.regressors, 1e-7)
        self.norms = np.maximum(np.sum(self.regressors**2, axis=0), 1e-300)
        self.z = np.zeros(2)

    def fit(self, drop: Array) -> Array:
        """Choose R, X >= 0 for this drop of squared voltage, and return the drop that they give."""
        rest = drop - self.held_drop
        self.z = self.inverse @ rest
        if self.z[0] < 0 or self.z[1] < 0:  # then the better of the two alone
            alone = np.maximum(rest @ self.regressors, 0) / self.norms
            self.z = alone * (np.arange(2) == np.argmax(alone**2 * self.norms))
        return self.held_drop + self.regressors @ self.z


class VoltageAgent(Agent):
    """Stage 2: agrees on the squared voltage at the upper end of each of its lines."""

    def __init__(
        self,
        upstream: int | None,
        downstream: list[int],
        nu: Array,
        line: OwnLine,
        rho: float,
        tolerance: float,
    ) -> None:
        super().__init__(upstream, downstream, np.ones_like(nu), rho, tolerance)
        self.line = line
        own_weight = 2 / rho if np.isfinite(nu[0]) else 0.0
        self.weighted_nu = own_weight * np.nan_to_num(nu)
        self.weight = own_weight + len(downstream)

    def solve_locally(self, target: Array) -> Array:
        proposal = np.empty_like(target)
        if self.is_supply:
            proposal[:] = (self.weighted_nu + target.sum(axis=0)) / self.weight
        elif self.weight:
            wanted = (self.weighted_nu + target[1:].sum(axis=0)) / self.weight
            drop = self.line.fit(target[0] - wanted)
            proposal[:] = (self.weight * wanted + target[0] - drop) / (self.weight + 1)
            proposal[0] += drop
        else:  # a far end without a meter has nothing to say
            return target
        return proposal


class Outcome(NamedTuple):
    rounds: int
    converged: bool
    residual: float


def negotiate(agents: Mapping[int, Agent], max_rounds: int, on_round: Callable[[], object]) -> Outcome:
    """Carry letters between neighbours until every agent finds its primal and dual residuals small."""
    rounds = 0
    while rounds < max_rounds and not all(agent.is_settled for agent in agents.values()):
        sent = {name: agent.propose() for name, agent in agents.items()}
        for name, agent in agents.items():
            agent.listen({neighbour: sent[neighbour][name] for neighbour in agent.neighbours})
        rounds += 1
        on_round()
    settled = all(agent.is_settled for agent in agents.values())
    return Outcome(rounds, settled, float(max(agent.residual for agent in agents.values())))
