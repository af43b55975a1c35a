"""What the balanced published methods share: readings by node, the radial tree, and their estimate."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pp_lineid.arrays import Array
from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import MeasurementError, OptionError, listed
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Customer, Grid
from pp_lineid.readings.model import Channel, Readings


@dataclass(frozen=True)
class Nodal:
    """Per-unit arrays by step and node. NaN is unknown. Powers are injections: generation is positive."""

    time: pd.Index
    v: Array
    angle: Array  # radians
    p: Array  # zero at a junction
    q: Array
    v_std: Array
    angle_std: Array
    p_std: Array
    q_std: Array
    # By step and metered terminal: the power that enters the branch there.
    flow: Array
    flow_p_std: Array
    flow_q_std: Array
    flow_column: dict[tuple[int, int], int]  # (branch, end) -> column of `flow`
    shunt: Array  # by node: the part of `Grid.shunt` whose power is not in `p` and `q`

    def __len__(self) -> int:
        return len(self.time)

    @property
    def injection(self) -> Array:
        return self.p + 1j * self.q

    @property
    def has_voltage(self) -> Array:
        return np.asarray(np.isfinite(self.v).any(axis=0))

    @property
    def has_injection(self) -> Array:
        return np.isfinite(self.p + self.q).any(axis=0)

    def at_steps(self, steps: Array) -> "Nodal":
        names = [field.name for field in fields(self) if field.name not in ("flow_column", "shunt")]
        return replace(self, **{name: getattr(self, name)[steps] for name in names})

    def without_gaps(self, *needed: Array) -> tuple["Nodal", list[Finding]]:
        """Only the steps at which all of these arrays (by step first) are known."""
        complete = np.isfinite(np.column_stack(needed)).all(axis=1)
        if complete.all():
            return self, []
        if not complete.any():
            raise MeasurementError(
                "No step has a reading from every meter, which this method needs. "
                "Use method='wls', which takes readings with gaps."
            )
        message = (
            f"{(~complete).sum():,} of {len(self):,} steps lack a reading that this method needs, and are "
            "left out. method='wls' uses such steps too."
        )
        return self.at_steps(complete), [Finding("gaps", message)]


def read_nodal(grid: Grid, readings: Readings) -> Nodal:
    v, v_std = _mean_by_node(grid, readings, "v")
    angle, angle_std = np.radians(_mean_by_node(grid, readings, "va"))
    p, p_std, shunt = _injections(grid, readings, "p")
    q, q_std, shunt_of_q = _injections(grid, readings, "q")
    terminals = [
        meter
        for meter in readings.columns_of_meter
        if meter in grid.terminals and all(Channel(kind, *meter) in readings.column_of for kind in "pq")
    ]
    flow_p, flow_q = ([readings.column_of[Channel(kind, *meter)] for meter in terminals] for kind in "pq")
    return Nodal(
        time=readings.time,
        v=v,
        angle=angle,
        p=p,
        q=q,
        v_std=v_std,
        angle_std=angle_std,
        p_std=p_std,
        q_std=q_std,
        flow=(readings.value[:, flow_p] + 1j * readings.value[:, flow_q]) / grid.base_mva,
        flow_p_std=readings.std[:, flow_p] / grid.base_mva,
        flow_q_std=readings.std[:, flow_q] / grid.base_mva,
        flow_column={grid.terminals[meter]: column for column, meter in enumerate(terminals)},
        shunt=shunt.real + 1j * shunt_of_q.imag,
    )


def _mean_by_node(grid: Grid, readings: Readings, kind: str) -> tuple[Array, Array]:
    """Fused buses may each have a meter."""
    total, variance, count = np.zeros((3, len(readings), grid.n_nodes))
    for column in readings.columns_of_kind(kind):
        if (node := grid.node_of_bus.get(readings.channels[column].element)) is not None:
            known = np.isfinite(readings.value[:, column])
            total[known, node] += readings.value[known, column]
            variance[known, node] += readings.std[known, column] ** 2
            count[known, node] += 1
    count[count == 0] = np.nan
    return total / count, np.sqrt(variance) / count


def _injections(grid: Grid, readings: Readings, kind: str) -> tuple[Array, Array, Array]:
    """A reading at a bus covers all that is there, as `res_bus` does. Else its elements' readings add up."""
    customers_at: dict[int, list[Customer]] = defaultdict(list)
    for customer in grid.customers:
        customers_at[customer.bus].append(customer)
    power, variance = np.zeros((2, len(readings), grid.n_nodes))
    shunt = grid.shunt.astype(complex)
    for bus, node in grid.node_of_bus.items():
        if (column := readings.column_of.get(Channel(kind, "bus", bus))) is not None:
            power[:, node] -= readings.value[:, column]
            variance[:, node] += readings.std[:, column] ** 2
            shunt[node] -= sum(customer.shunt for customer in customers_at[bus])
            continue
        for customer in customers_at[bus]:
            column = readings.column_of.get(Channel(kind, customer.element_type, customer.element))
            if column is not None:
                power[:, node] -= customer.sign * readings.value[:, column]
                variance[:, node] += readings.std[:, column] ** 2
                shunt[node] -= customer.shunt
            elif customer.element_type != "shunt":
                power[:, node] = np.nan
    return power / grid.base_mva, np.sqrt(variance) / grid.base_mva, shunt


@dataclass(frozen=True)
class Tree:
    """A radial grid, seen from its supplies. But for `order`, arrays are by node, and -1 at a supply."""

    order: Array  # every node, each after its parent
    parent: Array
    branch: Array  # to the parent
    end: Array  # of that branch, at which the node lies: 0 (from) or 1 (to)

    def sum_below(self, values: Array) -> Array:
        """For each node, the sum over itself and all that it feeds. Nodes are the last axis."""
        total = values.T.copy()
        for node in self.order[::-1]:
            if self.parent[node] >= 0:
                total[self.parent[node]] += total[node]
        return total.T


def radial_tree(grid: Grid, method: str) -> Tree:
    ends, ground = grid.branches.ends, grid.n_nodes
    ties = np.column_stack([np.full(len(grid.supply_node), ground), grid.supply_node])
    links = np.vstack([ends, ties])
    graph = sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(ground + 1, ground + 1))
    order, parent = breadth_first_order(graph, ground, directed=False)
    parent = np.where(parent[:ground] == ground, -1, parent[:ground])
    branch, end = np.full((2, ground), -1)
    for side in (0, 1):
        rows = np.flatnonzero(parent[ends[:, side]] == ends[:, 1 - side])
        branch[ends[rows, side]], end[ends[rows, side]] = rows, side
    if len(loops := np.setdiff1d(np.arange(len(ends)), branch)):
        names = (f"{grid.branches.element_type[b]} {grid.branches.element[b]}" for b in loops)
        raise OptionError(
            f"method={method!r} needs a radial net with one supply for each part, but {listed(names)} "
            "closes a loop. Use method='wls', which takes meshed nets."
        )
    return Tree(order[1:], parent, branch, end)


def bus_names(grid: Grid, nodes: Iterable[int]) -> str:
    """For messages: `bus 3, 7`."""
    return "bus " + listed(grid.bus_of_node.get(int(node), "(inner)") for node in nodes)


def covariance_root(covariance: Array) -> sparse.csr_array:
    """Of a covariance matrix, or of a vector of independent variances."""
    if covariance.ndim == 1:
        return sparse.csr_array(sparse.diags_array(np.sqrt(covariance)))
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return sparse.csr_array(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))


def build_estimate(
    task: Task,
    z_pu: Array,
    r_root_pu: sparse.csr_array,
    x_root_pu: sparse.csr_array,
    *,
    converged: bool = True,
    iterations: int = 1,
    section: Array | None = None,
    findings: Iterable[Finding] = (),
    details: dict[str, Any] | None = None,
) -> Estimate:
    """From arrays with a row for each of `Grid.lines`. NaN in `z_pu` marks a line that was not determined.

    Held lines keep their record. A line is weak if two deviations of its R or X exceed its impedance.
    """
    lines = task.grid.lines
    held = task.prior_std == 0
    changed = np.isfinite(z_pu) & ~held
    to_ohm = sparse.diags_array(np.where(changed, lines.ohm_per_pu, 0.0))
    r_root, x_root = (sparse.csr_array(to_ohm @ root) for root in (r_root_pu, x_root_pu))
    z_ohm = np.where(changed, z_pu * lines.ohm_per_pu, lines.z_ohm[:, 0, 0])
    variance = np.maximum(r_root.power(2).sum(axis=1), x_root.power(2).sum(axis=1))
    status = np.select(
        [held, ~changed, 2 * np.sqrt(variance) > np.abs(z_ohm)],
        ["fixed", "unobservable", "weak"],
        "estimated",
    )
    return Estimate(
        z_ohm=z_ohm[:, None, None],
        r_root=r_root,
        x_root=x_root,
        status=status,
        section=np.arange(len(lines)) if section is None else section,
        converged=converged,
        iterations=iterations,
        findings=list(findings),
        details=details or {},
    )
