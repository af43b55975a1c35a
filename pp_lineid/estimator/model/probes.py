"""Numbers the voltages and currents of a circuit that a reading or a load depends on."""

from functools import cache

import numpy as np
from scipy import sparse

from pp_lineid.arrays import PHASES, ROTATION, Array
from pp_lineid.estimator.model.circuit import Circuit
from pp_lineid.readings.model import PAIRS, Channel

Vector = tuple[tuple[int, complex], ...]  # sparse: (position among the circuit's unknowns, coefficient)


@cache
def conductor_weights(phase: str, conductors: int) -> Array:
    """They pick one phase, a pair's difference in pu of the line voltage, or the positive sequence."""
    unit = np.eye(conductors)
    if phase in PAIRS:
        return (unit[PHASES.index(phase[0])] - unit[PHASES.index(phase[1])]) / np.sqrt(3)
    return unit[PHASES.index(phase)] if phase else ROTATION[:conductors].conj() / conductors


class Probes:
    def __init__(self, circuit: Circuit) -> None:
        self.circuit, self.grid, self.k = circuit, circuit.grid, circuit.k
        self.numbers: dict[Vector, int] = {}

    def vector(self, block: Array | int, weights: Array) -> Vector:
        first = int(block) * self.k
        return tuple([(first + n, weight) for n, weight in enumerate(weights.tolist()) if weight])

    def number(self, vector: Vector) -> int:
        return self.numbers.setdefault(vector, len(self.numbers))

    def node(self, bus: int) -> int:
        return self.circuit.node[self.grid.node_of_bus[bus]]

    def bus_voltage(self, bus: int, phase: str) -> int:
        return self._of(self.node(bus), phase)

    def terminal(self, channel: Channel) -> tuple[int, int, int]:
        """The grid's node at a metered end of a branch, and the probes of its voltage and current."""
        branch, end = self.grid.terminals[channel.meter]
        node, ammeter = self.grid.branches.ends[branch, end], self.circuit.ammeter[branch, end]
        blocks = self.circuit.node[node], self.circuit.branch_block(ammeter)
        return node, self._of(blocks[0], channel.phase), self._of(blocks[1], channel.phase)

    def supply(self, supply: int, phase: str) -> tuple[int, int]:
        """Of its voltage and its current."""
        node = self.circuit.node[self.grid.supply_node[supply]]
        return self._of(node, phase), self._of(self.circuit.supply_block(supply), phase)

    def _of(self, block: Array | int, phase: str) -> int:
        return self.number(self.vector(block, conductor_weights(phase, self.k)))


def as_matrix(rows: list[Vector], width: int) -> sparse.csr_array:
    entries = [entry for row in rows for entry in row]
    starts = np.cumsum([0, *map(len, rows)])
    values, columns = np.array([v for _, v in entries], complex), np.array([c for c, _ in entries], int)
    return sparse.csr_array((values, columns, starts), shape=(len(rows), width))
