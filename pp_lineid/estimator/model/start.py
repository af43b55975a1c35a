"""Brings the first linearisation near the truth, with a linear load flow on the record."""

from dataclasses import replace

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.network import Impedances, Network, is_far_from_idle
from pp_lineid.estimator.model.problem import Problem, Role
from pp_lineid.findings import Finding
from pp_lineid.grid.model import components

TURNING_RAD = 0.3  # a common angle beyond this is not the supply's recorded one
SAMPLED_STEPS = 60
LARGEST_DROP_PU = 0.1  # that the record is trusted to predict
FAR_FACTOR = 20.0  # from the record, no solver finds its way to lines that much larger
CLOCK_STEP_RAD = np.pi / 6  # of vector groups


def started(problem: Problem) -> tuple[Problem, float]:
    """With each supply where the meters see it; and the factor on the record to start from.

    `problem.value` is changed in place.
    """
    m, ports = problem.n_outputs, problem.ports
    network = Network(problem, Impedances(problem.circuit.grid.lines.z_ohm))
    per_source = network.probe_per_source[problem.outputs.a]
    idle = network.setpoints(problem.value[:1, m:] * ~problem.is_power)
    no_load = per_source @ idle[0]

    voltages = np.flatnonzero(problem.role == Role.VOLTAGE)
    level = no_load[voltages] + 1e-9
    unit_powers = network.setpoints(np.diag(1.0 * problem.is_power))
    sources = network.sources(unit_powers, idle @ network.sensed_per_source.T)
    rise = problem.value[:, m:] @ (sources @ per_source[voltages].T / level).real
    read, is_read = problem.value[:, voltages] / np.abs(level), ~problem.unread[:, voltages]
    if is_far_from_idle(
        (idle @ network.sensed_per_source.T)[:, : ports.n_loads]
    ):  # only the supply's own meter can tell
        is_read &= np.isin(
            [problem.sources[c].owner[1] for c in voltages],
            [s.owner[1] for s in problem.sources if s.role == Role.SUPPLY],
        )
    factor = _start_factor(*(by_step[:: len(read) // SAMPLED_STEPS + 1] for by_step in (rise, read, is_read)))

    reach = np.abs(per_source[voltages, ports.n_loads + ports.n_taps :])
    reach = reach.reshape(len(voltages), -1, problem.circuit.k).sum(axis=2)
    read -= np.clip(factor * rise, -LARGEST_DROP_PU, LARGEST_DROP_PU)
    seen, total = (read * is_read) @ reach, is_read @ reach
    ratio = np.divide(seen, total, out=np.ones_like(total), where=total > 1e-6)
    problem.value[:, problem.role == Role.SUPPLY] *= ratio
    if Role.ANGLE in problem.role:
        problem = _without_turning(_with_transformer_shifts(problem, no_load), no_load)
    return problem, factor


def _start_factor(rise: Array, read: Array, is_read: Array) -> float:
    """1, unless the differences between the voltages are of quite another size than the record predicts."""

    def centred(values: Array, axis: int) -> Array:
        count = np.maximum(is_read.sum(axis=axis, keepdims=True), 1)
        return is_read * (values - np.sum(values * is_read, axis=axis, keepdims=True) / count)

    rise, read = centred(rise, 1), centred(read, 1)
    if 0 < 9 * np.sum(read**2) < np.sum(rise**2):
        return float(np.sqrt(np.sum(read**2) / np.sum(rise**2)))
    rise, read = centred(rise, 0), centred(read, 0)
    shared, predicted, seen = np.sum(rise * read), np.sum(rise**2), np.sum(read**2)
    is_clear = shared**2 > max(0.25, 50 / max(is_read.sum(), 1)) * predicted * seen
    return float(shared / predicted) if is_clear and shared > FAR_FACTOR * predicted else 1.0


def _turned(problem: Problem, angles: Array, no_load: Array) -> Array:
    """By step: a phasor at the mean angle by which these channels lead the net without load."""
    turned = np.exp(1j * problem.value[:, angles]) * no_load[angles].conj()
    return np.sum(turned * ~problem.unread[:, angles], axis=1)


def _with_transformer_shifts(problem: Problem, no_load: Array) -> Problem:
    """Each voltage level's angles may have a reference of their own, which a vector group turns."""
    circuit, angles, findings = problem.circuit, np.flatnonzero(problem.role == Role.ANGLE), []
    level_of_node = components(circuit.n_nodes, circuit.branches.ends[~circuit.branches.is_transformer])
    level = level_of_node[
        circuit.node[[circuit.grid.node_of_bus[problem.channel(c).element] for c in angles]]
    ]
    first = _turned(problem, angles[level == level[0]], no_load)
    for own in (angles[level == number] for number in np.unique(level)):
        if hours := round(np.angle(_turned(problem, own, no_load) @ first.conj()) / CLOCK_STEP_RAD):
            problem.value[:, own] -= hours * CLOCK_STEP_RAD
            bus, other = problem.label(own[0]).element, problem.label(angles[0]).element
            message = (
                f"The angles at the voltage level of bus {bus} are {30 * hours:+}° off those at bus {other}, "
                "which was allowed for. Check the transformer's shift_degree, and the angles' reference."
            )
            findings.append(Finding("angle_reference", message, "bus", bus))
    return replace(problem, findings=problem.findings + findings)


def _without_turning(problem: Problem, no_load: Array) -> Problem:
    """Real PMUs see the whole grid turn against their clock. Only their differences count then."""
    angles = np.flatnonzero(problem.role == Role.ANGLE)
    reference = np.angle(_turned(problem, angles, no_load))
    if np.abs(reference).max() <= TURNING_RAD:
        return problem
    problem.value[:, angles] -= reference[:, None]
    sources = (s._replace(is_free=True) if s.role == Role.SUPPLY_ANGLE else s for s in problem.sources)
    return replace(problem, sources=tuple(sources))
