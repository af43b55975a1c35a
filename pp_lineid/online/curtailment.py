"""The least PV curtailment and losses, objective (1), on the second-order-cone DistFlow model.

The cone alone is not exact under an upper voltage limit: the optimum would burn losses that do not exist
rather than curtail. So that limit is put on the lossless voltage, which invented losses cannot lower, and is
then raised by what the true losses take off, until the real voltage meets it.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.errors import EstimationError, OptionError, import_extra
from pp_lineid.grid.model import Grid
from pp_lineid.methods.distflow.feeder import refer_to_supply, sum_above
from pp_lineid.methods.nodal import radial_tree

# Limits that no setpoint can keep are broken as little as possible. This price outweighs any curtailment.
PRICE_OF_VIOLATION = 1e3
LIMIT_TOLERANCE = 2e-5  # squared pu
MOST_PASSES = 8


class Limits(NamedTuple):
    min_vm_pu: float
    max_vm_pu: float
    min_power_factor: float


class Plan(NamedTuple):
    fed: Array  # by plant, per unit: P, and the Q that is asked of it
    vm_pu: Array  # by node, as the model expects it


class Curtailment:
    """One step's problem for one grid, compiled once and solved for any loads."""

    def __init__(self, grid: Grid, plant_node: Array, limits: Limits) -> None:
        self._cp = cp = import_extra("cvxpy", "control")
        try:
            tree = radial_tree(grid, "")
        except OptionError:
            raise OptionError(
                "The voltage controller needs a radial net with one supply for each part. Open the loops, "
                "or use pandapower's runopp, which takes meshed nets."
            ) from None
        referred, n = refer_to_supply(grid, tree), grid.n_nodes
        fed = np.flatnonzero(tree.parent >= 0)
        self._level, self._supply = referred.level, grid.supply_node
        # A base of our own keeps the numbers near one, whatever the net's sn_mva.
        self._base = 0.1 / sum_above(tree, np.abs(referred.z)).max()
        z, shunt = referred.z[fed] * self._base, referred.branch_shunt.conj() / self._base
        own, above, plants = _picker(fed, n), _picker(tree.parent[fed], n), _picker(plant_node, n).T

        self._p_drawn, self._q_drawn, self._headroom = (cp.Parameter(n) for _ in range(3))
        self._available, self._supply_nu = cp.Parameter(len(plant_node)), cp.Parameter(len(self._supply))
        self._p_fed, self._q_fed = cp.Variable(len(plant_node)), cp.Variable(len(plant_node))
        self._nu, self._lossless_nu = cp.Variable(n), cp.Variable(n)
        over, under = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)

        def distflow(nu: Any, current_squared: Any) -> tuple[Any, Any, list[Any]]:
            p, q = cp.Variable(len(fed)), cp.Variable(len(fed))
            p_net = self._p_drawn - plants @ self._p_fed + cp.multiply(shunt.real, nu)
            q_net = self._q_drawn - plants @ self._q_fed + cp.multiply(shunt.imag, nu)
            drop = 2 * (cp.multiply(z.real, p) + cp.multiply(z.imag, q))
            equations = [
                p == own @ (above.T @ p + p_net) + cp.multiply(z.real, current_squared),
                q == own @ (above.T @ q + q_net) + cp.multiply(z.imag, current_squared),
                own @ nu == above @ nu - drop + cp.multiply(np.abs(z) ** 2, current_squared),
                _picker(self._supply, n) @ nu == self._supply_nu,
            ]
            return p, q, equations

        current_squared, sending = cp.Variable(len(fed)), above @ self._nu
        p, q, equations = distflow(self._nu, current_squared)
        self._ceiling = limits.max_vm_pu**2 / referred.level
        constraints = [
            *equations,
            *distflow(self._lossless_nu, np.zeros(len(fed)))[2],
            cp.SOC(current_squared + sending, cp.vstack([2 * p, 2 * q, current_squared - sending])),
            self._lossless_nu <= self._ceiling + self._headroom + over,
            self._nu >= limits.min_vm_pu**2 / referred.level - under,
            self._p_fed >= 0,
            self._p_fed <= self._available,
        ]
        if limits.min_power_factor < 1:
            constraints.append(
                cp.abs(self._q_fed) <= np.tan(np.arccos(limits.min_power_factor)) * self._p_fed
            )
        else:
            constraints.append(self._q_fed == 0)
        # A lossless branch would leave its current free to grow.
        losses = np.maximum(z.real, 1e-3 * np.abs(z)) @ current_squared
        cost = cp.sum(self._available - self._p_fed) + losses + PRICE_OF_VIOLATION * cp.sum(over + under)
        self._problem = cp.Problem(cp.Minimize(cost), constraints)

    def plan(self, drawn: Array, available: Array, supply_vm_pu: Array) -> Plan:
        """`drawn` is P + jQ by node without the plants, and `available` is each plant's P. Both per unit."""
        self._p_drawn.value, self._q_drawn.value = drawn.real / self._base, drawn.imag / self._base
        self._available.value, self._supply_nu.value = available / self._base, supply_vm_pu**2
        headroom = np.zeros(len(drawn))
        for _ in range(MOST_PASSES):
            self._headroom.value = headroom
            self._solve()
            lossless = self._lossless_nu.value
            at_limit = lossless > self._ceiling + headroom - LIMIT_TOLERANCE
            too_high = self._nu.value > self._ceiling + LIMIT_TOLERANCE
            used, headroom = headroom, lossless - self._nu.value
            if np.all(np.abs(headroom - used)[at_limit | too_high] < LIMIT_TOLERANCE):
                break
        p_fed = np.clip(self._p_fed.value * self._base, 0, available)
        p_fed = np.where(
            available - p_fed < 1e-6 * self._base, available, p_fed
        )  # the solver stops just short
        return Plan(p_fed + 1j * self._q_fed.value * self._base, np.sqrt(self._nu.value * self._level))

    def _solve(self) -> None:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                self._problem.solve(solver="CLARABEL")
            status = self._problem.status
        except self._cp.SolverError:
            status = "solver error"
        if status not in self._cp.settings.SOLUTION_PRESENT:
            raise EstimationError(
                f"The voltage controller finds no operating point ({status}). With these impedances the net "
                "cannot carry its loads: check the model's lines."
            )


def _picker(nodes: Array, n_nodes: int) -> sparse.csr_array:
    """The matrix that takes these nodes' values from a vector of all nodes."""
    return sparse.csr_array(
        (np.ones(len(nodes)), (np.arange(len(nodes)), nodes)), shape=(len(nodes), n_nodes)
    )
