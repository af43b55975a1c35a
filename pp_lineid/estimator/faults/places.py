"""The voltage that a meter would read at each node and phase, as a linear function of the inputs."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.model.network import Impedances, Network
from pp_lineid.estimator.model.probes import conductor_weights
from pp_lineid.estimator.model.wiring import wire


class Places:
    def __init__(self, fit: Fit, inputs: Array) -> None:
        """`inputs` are the fitted ones, by step."""
        self.fit, self.grid, self.inputs = fit, fit.problem.circuit.grid, inputs - inputs.mean(axis=0)
        self._rows: dict[str, tuple[Array, Array]] = {}

    @cached_property
    def covariance(self) -> Array:
        """Summed over the steps."""
        return self.inputs.T @ self.inputs

    def rows(self, phase: str) -> tuple[Array, Array]:
        """By node and input; and by node, the sum of that voltage's squared changes."""
        if phase not in self._rows:
            level, per_input = (
                conductor_weights(phase, self.grid.conductors) @ part for part in self._response
            )
            rows = (per_input * (level.conj() / np.maximum(np.abs(level), 1e-9))).real
            self._rows[phase] = rows, np.einsum("nu,nu->n", rows @ self.covariance, rows)
        return self._rows[phase]

    def distance(self, phase: str, node: int) -> Array:
        """By node: the sum of squares by which its voltage differs from that of `node`."""
        rows, squares = self.rows(phase)
        return np.maximum(squares + squares[node] - 2 * rows @ (self.covariance @ rows[node]), 0)

    def distance_beside(self, phase: str, node: int, own: Array) -> Array:
        """Likewise, without what a customer's `own` powers do, which its service cable can make up for."""
        rows = self.rows(phase)[0]
        rows = (rows - rows[node]) * ~np.isin(np.arange(rows.shape[1]), own)
        return np.einsum("nu,nu->n", rows @ self.covariance, rows)

    @cached_property
    def _response(self) -> tuple[Array, Array]:
        """By node and conductor: the mean voltage, and its change with each input at the mean currents."""
        fit, k = self.fit, self.grid.conductors
        one_step = fit.problem.readings.at_steps(slice(1))
        whole = wire(self.grid, replace(one_step, value=np.ones_like(one_step.value)), every_node=True)
        network = Network(whole, Impedances(fit.z_ohm))
        sources = fit.states.sources[fit.states.has_sources].mean(axis=0)
        unit_inputs = network.setpoints(np.eye(self.inputs.shape[1]))
        per_input = network.sources(unit_inputs, (network.sensed_per_source @ sources)[None]).T
        of_nodes = network.unknown_per_source[: k * whole.circuit.n_nodes].reshape(-1, k, len(sources))
        of_nodes = of_nodes[whole.circuit.node]
        changes = of_nodes.reshape(-1, len(sources)) @ sparse.csc_array(per_input)
        return (of_nodes @ sources)[..., None], changes.reshape(len(of_nodes), k, -1)

    @cached_property
    def branch_r_pu(self) -> Array:
        """As one conductor's own current sees it."""
        branches, lines = self.grid.branches, self.grid.lines
        z = branches.z[:, 0, 0].copy()
        z[branches.line >= 0] = (self.fit.z_ohm[:, 0, 0] / lines.ohm_per_pu)[
            branches.line[branches.line >= 0]
        ]
        return np.abs(z.real) + 1e-15

    @cached_property
    def tree(self) -> tuple[Array, Array]:
        """By node: the resistance from the supply, and the node before it."""
        ends, n_nodes = self.grid.branches.ends.astype(np.int32), self.grid.n_nodes
        graph = sparse.csr_array((self.branch_r_pu, (ends[:, 0], ends[:, 1])), shape=(n_nodes, n_nodes))
        return dijkstra(graph, False, self.grid.supply_node, return_predecessors=True, min_only=True)[:2]
