"""The model as the solver gets it: a problem, and named blocks of unknowns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.limits import Limits
from pp_lineid.estimator.model.network import Network
from pp_lineid.estimator.model.parameters import Parameters, Slots
from pp_lineid.estimator.model.problem import Problem


class Blocks(NamedTuple):
    """Where each kind of unknown stands in the vector `x`."""

    lines: slice  # the weights of each section
    transformers: slice  # the errors of their impedances
    gains: slice  # a fixed error for each channel

    @property
    def weights(self) -> slice:
        return slice(0, self.gains.start)

    @property
    def size(self) -> int:
        return self.gains.stop


@dataclass(frozen=True)
class Model:
    problem: Problem
    parameters: Parameters
    limits: Limits | None
    start_factor: float  # on the record

    @cached_property
    def blocks(self) -> Blocks:
        n_lines, n_weights = self.parameters.n_line_weights, len(self.parameters.prior_std)
        n_unknowns = n_weights + len(self.problem.role)
        return Blocks(slice(0, n_lines), slice(n_lines, n_weights), slice(n_weights, n_unknowns))

    @cached_property
    def slots(self) -> Slots:
        return self.parameters.slots()

    def positions(self, block: slice) -> Array:
        return np.arange(self.blocks.size)[block]

    def network(self, x: Array) -> Network:
        return Network(self.problem, self.parameters.impedances(x), self.slots.sites, self.slots.basis)
