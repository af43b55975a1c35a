"""Every combination of P and Q, in an order with small steps."""

import numpy as np

from lab_interface.setup.config import Axes
from lab_interface.setup.lab import Channel, Lab, Setpoint


def grid_for(lab: Lab, axes: Axes) -> list[Setpoint]:
    """Beside emulators that take Q, one that does not gets the grid's P alone."""
    setpoints = grid_setpoints(axes, lab.channels)
    if lab.takes_q.all() or not lab.takes_q.any():
        return setpoints
    kept = [np.where(lab.takes_q, setpoint, setpoint.real) for setpoint in setpoints]
    return list({(setpoint + 0).tobytes(): setpoint for setpoint in kept}.values())


def grid_setpoints(axes: Axes, channels: list[Channel]) -> list[Setpoint]:
    """Snake through the grid, with all channels of one phase together, or with one channel at a time."""
    q_kvar = axes.q_kvar.values()
    snake = [complex(p, q) for k, p in enumerate(axes.p_kw.values()) for q in q_kvar[:: -1 if k % 2 else 1]]
    if axes.one_at_a_time:
        groups = list(np.eye(len(channels), dtype=bool))
    else:
        phases = sorted({channel.phase for channel in channels}, key=str)
        groups = [np.array([channel.phase == phase for channel in channels]) for phase in phases]
    return [np.where(group, kva, 0j) for group in groups for kva in snake]
