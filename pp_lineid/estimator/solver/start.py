"""Brings the first linearisation near the truth, with a linear load flow on the record."""

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.network import Impedances, Network
from pp_lineid.estimator.model.problem import Problem, Role

TURNING_RAD = 0.3  # a common angle beyond this is not the supply's recorded one
SAMPLED_STEPS = 60
LARGEST_DROP_PU = 0.1  # that the record is trusted to predict


def start_supplies(problem: Problem) -> tuple[float, bool]:
    """Move each supply in `problem.value` to what the meters see.

    Returns the factor on the record to start from, and whether the grid turns against the PMUs' clock.
    """
    m, ports = problem.n_outputs, problem.ports
    network = Network(problem, Impedances(problem.circuit.grid.lines.z_ohm))
    per_source = network.probe_per_source[problem.outputs.a]
    is_power = problem.has_role(Role.POWER, Role.GUESSED_POWER)[m:]
    idle = network.setpoints(problem.value[:1, m:] * ~is_power)
    no_load = per_source @ idle[0]

    voltages = np.flatnonzero(problem.role == Role.VOLTAGE)
    level = no_load[voltages] + 1e-9
    sources = network.sources(network.setpoints(np.diag(1.0 * is_power)), idle @ network.sensed_per_source.T)
    rise = problem.value[:, m:] @ (sources @ per_source[voltages].T / level).real
    read, is_read = problem.value[:, voltages] / np.abs(level), ~problem.unread[:, voltages]
    factor = _start_factor(*(by_step[:: len(read) // SAMPLED_STEPS + 1] for by_step in (rise, read, is_read)))

    reach = np.abs(per_source[voltages, ports.n_loads + ports.n_taps :])
    reach = reach.reshape(len(voltages), -1, problem.circuit.k).sum(axis=2)
    read -= np.clip(factor * rise, -LARGEST_DROP_PU, LARGEST_DROP_PU)
    seen, total = (read * is_read) @ reach, is_read @ reach
    ratio = np.divide(seen, total, out=np.ones_like(total), where=total > 1e-6)
    problem.value[:, problem.role == Role.SUPPLY] *= ratio
    return factor, _remove_turning(problem, no_load)


def _start_factor(rise: Array, read: Array, is_read: Array) -> float:
    """Below 1 if the record predicts far larger differences between the voltages than are read."""
    count = np.maximum(is_read.sum(axis=1, keepdims=True), 1)
    predicted, seen = (
        np.sum(is_read * (values - np.sum(values * is_read, axis=1, keepdims=True) / count) ** 2)
        for values in (rise, read)
    )
    return float(np.sqrt(seen / predicted)) if 0 < 9 * seen < predicted else 1.0


def _remove_turning(problem: Problem, no_load: Array) -> bool:
    """Real PMUs see the whole grid turn against their clock. Only their differences count then."""
    angles = np.flatnonzero(problem.role == Role.ANGLE)
    turned = np.exp(1j * problem.value[:, angles]) * no_load[angles].conj()
    reference = np.angle(np.sum(turned * ~problem.unread[:, angles], axis=1))
    if np.abs(reference).max() <= TURNING_RAD:
        return False
    problem.value[:, angles] -= reference[:, None]
    return True
