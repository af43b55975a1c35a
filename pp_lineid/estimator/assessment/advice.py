"""Which one more meter would tell most about the lines that are still weakly known."""

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array, sum_by
from pp_lineid.errors import listed
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.model.problem import Role
from pp_lineid.findings import Finding

SAMPLED_STEPS = 16
MOST_CANDIDATES = 200


def best_extra_meter(fit: Fit, weak_groups: Array) -> list[Finding]:
    """Tries a voltage meter at each end of a weak line, against the mean of the voltages that are read."""
    problem, parameters, circuit = fit.problem, fit.parameters, fit.problem.circuit
    weak_lines = np.flatnonzero(np.isin(parameters.group, weak_groups) & (circuit.branch_of_line >= 0))
    read = {channel.element for channel in problem.readings.channels if channel.kind == "v"}
    read_nodes = {circuit.grid.node_of_bus[bus] for bus in read}
    ends = set(circuit.branches.ends[circuit.branch_of_line[weak_lines]].ravel().tolist())
    bus_at = {
        int(circuit.node[node]): bus
        for node, bus in circuit.grid.bus_of_node.items()
        if circuit.node[node] in ends and node not in read_nodes and bus >= 0
    }
    nodes = sorted(bus_at)[:: -(-len(bus_at) // MOST_CANDIDATES) or 1]
    weights = (np.arange(parameters.n_groups) * parameters.per_group)[:, None] + np.arange(
        parameters.n_factors
    )
    if not nodes:
        return []

    steps = np.unique(np.linspace(0, len(problem.value) - 1, SAMPLED_STEPS).astype(int))
    jacobian = _voltage_jacobian(fit, np.array(nodes), steps)[..., weights.ravel()]
    noise = (
        np.median(fit.noise.variance(steps)[:, problem.role == Role.VOLTAGE])
        * len(steps)
        / len(problem.value)
    )
    left = fit.covariance.matrix[weights.ravel()][:, weights.ravel()]
    seen = (jacobian.reshape(-1, len(left)) @ left).reshape(jacobian.shape)
    innovation = seen @ jacobian.swapaxes(1, 2)
    innovation += (noise + 1e-12 * innovation.max()) * np.eye(jacobian.shape[1])
    leading = weak_groups * parameters.n_factors
    removed = np.sum(seen[..., leading] * np.linalg.solve(innovation, seen[..., leading]), axis=1)
    best = int(removed.sum(axis=1).argmax())
    share = np.clip(removed[best] / left.diagonal()[leading], 0, 1)
    if share.max() < 0.1:
        return []
    helped = circuit.grid.lines.index[np.isin(parameters.group, weak_groups[share > 0.5 * share.max()])]
    bus = bus_at[nodes[best]]
    message = (
        f"One more meter would help most at bus {bus}. Over a period like this one, its voltage would narrow "
        f"the interval of line {listed(helped)} by up to about {min(1 - np.sqrt(1 - share.max()), 0.99):.0%}."
    )
    return [Finding("add_meter", message, "bus", bus)]


def _voltage_jacobian(fit: Fit, nodes: Array, steps: Array) -> Array:
    """By node, step and weight (in prior deviations). A three-phase meter takes its phases in turn."""
    problem, network, slots, k = fit.problem, fit.sums.network, fit.model.slots, fit.problem.circuit.k
    sources = fit.states.sources[steps].T
    read = problem.probes[problem.outputs.a[problem.role[: problem.n_outputs] == Role.VOLTAGE]]
    unknowns = (nodes[:, None] * k + np.arange(k)).ravel()
    probes = sparse.eye_array(read.shape[1], dtype=complex, format="csr")[unknowns]

    def towards_magnitude(rows: sparse.csr_array) -> sparse.csr_array:
        voltage = rows @ (network.unknown_per_source @ sources.mean(axis=1))
        return sparse.diags_array(voltage.conj() / np.abs(voltage)) @ rows

    mean = sparse.csr_array(np.full((1, read.shape[0]), 1 / read.shape[0])) @ towards_magnitude(read)
    response = network.response(sparse.vstack([towards_magnitude(probes), mean], format="csr"), slots.sites)
    response = (response[:-1] - response[-1]).reshape(len(nodes), k, -1, k)[:, :, slots.block]
    terms = -slots.matrix @ (network.site_per_source @ sources).reshape(-1, k, len(steps))[slots.block]
    by_slot = np.empty((len(slots.block), len(nodes), len(steps)))
    for phase in range(k):
        by_slot[..., phase::k] = (response[:, phase].swapaxes(0, 1) @ terms[..., phase::k]).real
    return (
        sum_by(slots.weight, by_slot, slots.n_weights).transpose(1, 2, 0)
        * fit.prior.scale(fit.x)[: slots.n_weights]
    )
