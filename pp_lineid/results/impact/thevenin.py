"""A sequence network as each customer sees it: the voltages and currents that a current fed there causes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_lineid.arrays import ROTATION, Array, zero_sequence
from pp_lineid.grid.model import Grid

STIFF_PU = 1e-12
LEAK_PU = 1e-12  # gives a part that has no earth a solution, with next to no current
MOST_VALUES = 1_000_000  # in one array of responses


class Response(NamedTuple):
    """To one pu of current at each of some nodes, which are the columns."""

    columns: slice  # their place among all that were asked for
    own_pu: Array  # the impedance there
    v_pu: Array  # by node


def sequence_turns(grid: Grid) -> tuple[Array, Array]:
    """Each branch's positive and zero-sequence ratio, without the phase shift, which changes no magnitude."""
    turns = grid.branches.turns
    return np.abs(turns[:, 0] @ ROTATION), np.abs(zero_sequence(turns))


class SequenceNetwork:
    """Arrays are by branch, and `source_pu` by supply."""

    def __init__(
        self, grid: Grid, z_pu: Array, turns: Array, source_pu: Array, y_pu: Array | float = 0
    ) -> None:
        self._ends, self._y, self._turns = grid.branches.ends, 1 / z_pu, turns
        (near, far), every, y, t = self._ends.T, np.arange(grid.n_nodes), self._y, self._turns
        entries = (
            (near, near, t**2 * (y + y_pu)),
            (far, far, y + y_pu),
            (near, far, -t * y),
            (far, near, -t * y),
            (grid.supply_node, grid.supply_node, 1 / (source_pu + STIFF_PU)),
            (every, every, np.full(len(every), LEAK_PU)),
        )
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        self._factors = splu(sparse.csc_matrix((values.astype(complex), (rows, columns))))

    def responses(self, nodes: Array) -> Iterator[Response]:
        n_nodes = self._factors.shape[0]
        width = MOST_VALUES // n_nodes + 1
        for first in range(0, len(nodes), width):
            some = nodes[first : first + width]
            fed, own = np.zeros((n_nodes, len(some)), complex, order="F"), (some, np.arange(len(some)))
            fed[own] = 1
            v_pu = self._factors.solve(fed)
            yield Response(slice(first, first + width), v_pu[own], v_pu)

    def impedances_pu(self, nodes: Array) -> Array:
        return np.concatenate([np.zeros(0), *(response.own_pu for response in self.responses(nodes))])

    def currents_pu(self, response: Response) -> Array:
        """By branch and fed node, as magnitudes."""
        near, far = response.v_pu[self._ends[:, 0]], response.v_pu[self._ends[:, 1]]
        return np.abs((self._turns[:, None] * near - far) * self._y[:, None])
