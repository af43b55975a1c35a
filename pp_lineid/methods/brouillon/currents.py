"""The current into each section, from a meter on it or by Kirchhoff's law, and its noise (1b).

As in Brouillon's paper, a current is |i| (cos φ + j sin φ), where φ is the power angle at its own bus.
Adding such currents neglects the voltage angles between the buses.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.grid.model import Grid
from pp_lineid.methods.nodal import Nodal
from pp_lineid.methods.sections import Sections
from pp_lineid.readings.model import Channel, Readings

LEAST_STD_PU = 1e-12  # a std_dev of zero is allowed in the table


@dataclass(frozen=True)
class Current:
    value: Array  # by step; NaN is a gap
    noise: Array  # (steps, 2, 2): the covariance of the real and imaginary part

    def __add__(self, other: "Current") -> "Current":
        return Current(self.value + other.value, self.noise + other.noise)

    def scaled(self, factor: float) -> "Current":
        return Current(self.value * factor, self.noise * factor**2)

    def shifted(self, exact: Array) -> "Current":
        return Current(self.value + exact, self.noise)


class SeriesCurrent(NamedTuple):
    end: int  # of the section, at which it enters the series impedance
    current: Current


def polar_noise(current: Array, magnitude_std: Array | float, angle_std: Array | float) -> Array:
    """The covariance (1b) of independent errors in magnitude and power angle."""
    along = np.stack([np.cos(np.angle(current)), np.sin(np.angle(current))], axis=-1)
    errors = np.stack([along, along[..., ::-1] * [-1, 1]], axis=-1)
    errors *= np.stack(np.broadcast_arrays(magnitude_std, np.abs(current) * angle_std), axis=-1)[..., None, :]
    return errors @ errors.swapaxes(-1, -2)


def from_power(power: Array, p_std: Array, q_std: Array, v: Array, v_std: Array) -> Current:
    noise = polar_noise(power / v, np.abs(power) * v_std / v**2, 0.0)
    noise[..., 0, 0] += (p_std / v) ** 2 + LEAST_STD_PU**2
    noise[..., 1, 1] += (q_std / v) ** 2 + LEAST_STD_PU**2
    return Current(power / v, noise)


def voltages_for_currents(nodal: Nodal) -> tuple[Array, Array]:
    """|V| and its deviation. Where it is not metered, the mean of the step turns power into current."""
    known = np.isfinite(nodal.v)
    mean = (np.nansum(nodal.v, axis=1) + ~known.any(axis=1)) / np.maximum(known.sum(axis=1), 1)
    return np.where(known, nodal.v, mean[:, None]), np.nan_to_num(nodal.v_std)


def series_currents(
    grid: Grid, readings: Readings, nodal: Nodal, sections: Sections
) -> tuple[dict[int, SeriesCurrent], set[int]]:
    """By section, where it can be known; and the columns of the branch readings that were used."""
    v, v_std = voltages_for_currents(nodal)
    gain, share = np.abs(sections.gain), np.abs(sections.share)
    found: dict[int, SeriesCurrent] = {}

    def into_shunt(section: int, end: int) -> Array:
        return sections.y[section, end].conj() * gain[section, end] * v[:, sections.ends[section, end]]

    def note(section: int, end: int, terminal: Current) -> None:
        series = terminal.scaled(1 / gain[section, end]).shifted(-into_shunt(section, end))
        found[section] = SeriesCurrent(end, series.scaled(1 / share[section, end]))

    def out_of_terminal(section: int, end: int) -> Current:
        series = found[section].current.scaled(share[section, end] * (-1 if found[section].end == end else 1))
        return series.shifted(-into_shunt(section, end)).scaled(gain[section, end])

    used: set[int] = set()
    meter_at = {terminal: meter for meter, terminal in grid.terminals.items()}
    open_at: list[set[tuple[int, int]]] = [set() for _ in range(grid.n_nodes)]
    for (section, end), node in np.ndenumerate(sections.ends):
        open_at[node].add((section, end))
        terminal = tuple(sections.terminals[section, end].tolist())
        if section not in found and (column := nodal.flow_column.get(terminal)) is not None:
            flow = nodal.flow[:, column], nodal.flow_p_std[:, column], nodal.flow_q_std[:, column]
            current = from_power(*flow, v[:, node], v_std[:, node])
            p, q, i = (readings.column_of.get(Channel(kind, *meter_at[terminal])) for kind in "pqi")
            if i is not None:
                amps = readings.value[:, i] / grid.base_ka(node), readings.std[:, i] / grid.base_ka(node)
                current = _with_magnitude(current, *amps)
            used |= {column for column in (p, q, i) if column is not None}
            note(section, end, current)

    injection, has_injection = nodal.injection, nodal.has_injection
    # Supplies come last, so that a line's current is the sum of the loads beyond it where those are known.
    waiting = sorted(range(grid.n_nodes), key=lambda node: node not in grid.supply_node)
    while waiting:
        node = waiting.pop()
        unknown = [terminal for terminal in open_at[node] if terminal[0] not in found]
        if len(unknown) != 1 or not has_injection[node]:
            continue
        own = injection[:, node], nodal.p_std[:, node], nodal.q_std[:, node], v[:, node], v_std[:, node]
        total = from_power(*own).shifted(-sections.node_shunt[node].conj() * v[:, node])
        for terminal in sorted(open_at[node].difference(unknown)):
            total += out_of_terminal(*terminal)
        section, end = unknown[0]
        note(section, end, total)
        far = sections.ends[section, 1 - end]
        waiting.insert(0 if far in grid.supply_node else len(waiting), far)
    return found, used


def _with_magnitude(current: Current, magnitude: Array, magnitude_std: Array) -> Current:
    """The paper's meter: it reads |i|, and P and Q give only the power angle."""
    direction = np.exp(1j * np.angle(current.value))
    across = np.stack([-direction.imag, direction.real], axis=-1)
    across_std = np.sqrt(np.einsum("ti,tij,tj->t", across, current.noise, across))
    noise = polar_noise(direction, np.maximum(magnitude_std, LEAST_STD_PU), across_std)
    is_read = np.isfinite(magnitude)
    return Current(
        np.where(is_read, magnitude * direction, current.value),
        np.where(is_read[:, None, None], noise, current.noise),
    )
