"""`identify_network`: the impedance and admittance matrices among the meters, by Brouillon's (17)-(19)."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from scipy.linalg import block_diag, helmert

from pp_lineid.arrays import Array
from pp_lineid.errors import EstimationError, MeasurementError, OptionError, listed
from pp_lineid.estimation import prepare
from pp_lineid.grid.model import Grid, components
from pp_lineid.identify.result import IdentifiedNetwork
from pp_lineid.identify.topology import compare_links, kron_admittance
from pp_lineid.methods import check_choice
from pp_lineid.methods.brouillon import regression
from pp_lineid.methods.brouillon.currents import LEAST_STD_PU, from_power
from pp_lineid.methods.nodal import Nodal, bus_names, read_nodal
from pp_lineid.results.tables import finding_table

JACKKNIFE_PARTS = 20
MOST_BUSES = 400  # the matrices are dense


def identify_network(
    net: pandapowerNet,
    measurements: Any,
    *,
    method: str = "tls",
    buses: Iterable[int] | None = None,
    accuracy_class: float = 0.5,
) -> IdentifiedNetwork:
    """Find R, X, G and B among the metered buses without using the net's lines, then compare with them.

    Parameters
    ----------
    net
        Gives the meters' buses, the place of the supply, and the record to compare with. It is not changed.
    measurements
        The standard table, or anything that `read_measurements` takes.
    method
        "tls", or "ols", which is biased but steadier where the noise is as large as the signal.
    buses
        Which of the metered buses to take; all by default. The injections at the others count as noise.
    accuracy_class
        Per cent, three standard deviations; for rows without `std_dev`.
    """
    check_choice("method", method, ("tls", "ols"))
    task, _, findings = prepare(net, measurements, method, None, None, None, accuracy_class)
    grid, nodal = task.grid, read_nodal(task.grid, task.readings)
    customers, nodes = _choose_nodes(grid, nodal, buses)
    nodal, gaps = nodal.without_gaps(nodal.v[:, nodes], nodal.injection[:, customers])
    if len(nodal) < (needed := max(4 * len(nodes), JACKKNIFE_PARTS)):
        raise MeasurementError(
            f"{len(nodes)} buses need at least {needed} steps with all their readings, and there are "
            f"{len(nodal)}. Give a longer period, or fewer `buses`."
        )
    basis = helmert(len(nodes)).T  # O of (18) is basis @ basis.T
    samples, noise = _regression_data(grid, nodal, customers, nodes, basis)

    def impedance(steps: Array) -> Array:
        """R + jX in the basis, where it has an inverse. The head's current is no regressor: it is the sum."""
        data, n = regression.covariance(samples[steps]), len(customers)
        fit = regression.total(data, noise, 2 * n) if method == "tls" else regression.ordinary(data, 2 * n)
        z = basis[-n:].T @ (fit[:n] + 1j * fit[n:])
        return (z + z.T) / 2

    def admittance(z: Array) -> Array:
        """The real and imaginary parts of this inverse are G and B of (19)."""
        return basis @ np.linalg.pinv(z) @ basis.T

    z = impedance(np.arange(len(nodal)))
    part = np.arange(len(nodal)) * JACKKNIFE_PARTS // len(nodal)
    partial = np.array([admittance(impedance(part != left_out)) for left_out in range(JACKKNIFE_PARTS)])
    y_std = np.sqrt(JACKKNIFE_PARTS - 1) * partial.std(axis=0)

    vn_kv = float(grid.node_kv[customers].min())
    ohm = vn_kv**2 / grid.base_mva
    index = pd.Index([grid.bus_of_node[node] for node in nodes], name="bus")
    z_ohm, y_s, recorded_s = (
        basis @ z @ basis.T * ohm,
        admittance(z) / ohm,
        kron_admittance(grid, nodes) / ohm,
    )
    links, disagreements = compare_links(net, grid, nodes, y_s, y_std / ohm, recorded_s)
    matrices = z_ohm.real, z_ohm.imag, y_s.real, y_s.imag, recorded_s.real, recorded_s.imag
    r, x, g, b, g_recorded, b_recorded = (pd.DataFrame(matrix, index, index) for matrix in matrices)
    return IdentifiedNetwork(
        r, x, g, b, g_recorded, b_recorded, links, finding_table(disagreements + findings + gaps), vn_kv
    )


def _choose_nodes(grid: Grid, nodal: Nodal, buses: Iterable[int] | None) -> tuple[Array, Array]:
    """The customers whose currents are regressed on, and the same behind the head if there is one."""
    is_metered = nodal.has_voltage & nodal.has_injection & np.nan_to_num(nodal.injection).any(axis=0)
    is_metered[grid.supply_node] = False
    customers = np.flatnonzero(is_metered)
    if buses is not None:
        node_of = {
            bus: grid.node_of_bus.get(bus, -1)
            for bus in np.ravel(buses if np.isscalar(buses) else [*buses]).tolist()
        }
        if unmetered := [bus for bus, node in node_of.items() if node < 0 or not nodal.has_voltage[node]]:
            raise OptionError(f"bus {listed(unmetered)} has no voltage readings. Take it out of `buses`.")
        customers = np.intersect1d(customers, list(node_of.values()))
    if not 2 <= len(customers) <= MOST_BUSES:
        raise OptionError(
            f"identify_network needs |V|, P and Q at 2 to {MOST_BUSES} customers' buses, and has them at "
            f"{len(customers)}. Add readings, or choose the buses of one feeder with `buses`."
        )
    ends = grid.branches.ends
    island = components(grid.n_nodes, ends)
    if len(supplies := grid.supply_node[np.isin(island[grid.supply_node], island[customers])]) > 1:
        raise OptionError(
            f"identify_network needs one supply, but these meters are fed from {bus_names(grid, supplies)}. "
            "Choose the buses of one supply with `buses`, or use estimate_line_params."
        )
    # The head is the nearest voltage meter through which all of the customers' power passes.
    heads = []
    for node in np.flatnonzero(nodal.has_voltage & ~is_metered & (island == island[supplies[0]])):
        part = components(grid.n_nodes, ends[(ends != node).all(axis=1)])
        if part[supplies[0]] not in part[customers]:
            heads.append((np.isin(part, part[customers]).sum(), node))
    return customers, np.append(min(heads)[1], customers) if heads else customers


def _regression_data(
    grid: Grid, nodal: Nodal, customers: Array, nodes: Array, basis: Array
) -> tuple[Array, Array]:
    """By step: the real currents, the imaginary currents and O|V|; and the covariance of their noise."""
    readings = nodal.injection, nodal.p_std, nodal.q_std, nodal.v, nodal.v_std
    current = from_power(*(values[:, customers] for values in readings))
    by_bus = current.noise.mean(axis=0)
    current_noise = np.block([[np.diag(by_bus[:, row, column]) for column in (0, 1)] for row in (0, 1)])
    inputs = np.hstack([current.value.real, current.value.imag])
    data = regression.covariance(inputs)
    if not regression.stands_out(data, current_noise, len(nodal)):
        pairs = (np.ix_(*2 * [[k, k + len(customers)]]) for k in range(len(customers)))
        flat = [not regression.stands_out(data[pair], current_noise[pair], len(nodal)) for pair in pairs]
        raise EstimationError(
            f"P and Q at {bus_names(grid, customers[flat])} do not vary apart, so R cannot be told from X. "
            "Leave these out of `buses`, or use estimate_line_params."
            if any(flat)
            else "The loads vary together, so their effects cannot be told apart. Give a longer period in "
            "which they vary on their own, or use estimate_line_params, which knows the topology."
        )
    v_variance = (nodal.v_std[:, nodes] ** 2).mean(axis=0) + LEAST_STD_PU**2
    noise = block_diag(current_noise, (basis.T * v_variance) @ basis)
    return np.hstack([inputs, nodal.v[:, nodes] @ basis]), noise
