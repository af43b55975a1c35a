"""The paper's tuning rule: Algorithm 1 counts votes for R and X, and Algorithm 2 moves the winner."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import EstimationError, OptionError
from pp_lineid.methods.distflow.feeder import (
    Feeder,
    as_pairs,
    distflow_step,
    read_feeder,
    sum_above,
    supply_of,
)
from pp_lineid.methods.nodal import build_estimate

FIRST_STEP = 0.1  # psi
STEP_SHRINK = 0.5  # phi
DEAD_BAND_PU = 1e-5  # epsilon
MOST_SWEEPS = 100


@dataclass(frozen=True)
class SignState:
    """By line, for R and X."""

    step: Array
    last_action: Array  # +1, -1, or 0 before the first

    @classmethod
    def start(cls, n_lines: int) -> "SignState":
        return cls(np.full((n_lines, 2), FIRST_STEP), np.zeros((n_lines, 2)))

    def of_lines(self, rows: Array) -> "SignState":
        """For the lines at these positions; -1 is a new one."""
        new = self.start(1)
        return SignState(
            np.vstack([self.step, new.step])[rows], np.vstack([self.last_action, new.last_action])[rows]
        )


def count_votes(deviation: Array, flow: Array) -> Array:
    """Algorithm 1. `deviation` is (11), and `flow` the model's P + jQ, both by step and line."""
    direction = -np.sign(deviation) * (np.abs(deviation) >= DEAD_BAND_PU)
    return np.einsum("tl,tlk->lk", direction, np.sign(as_pairs(flow)))


def act(votes: Array, state: SignState) -> tuple[Array, SignState]:
    """Algorithm 2. Returns the factors on R and X."""
    action = np.sign(votes) * (np.abs(votes) > np.abs(votes[:, ::-1]))
    step = np.where(action * state.last_action < 0, STEP_SHRINK * state.step, state.step)
    return 1 + step * action, SignState(step, np.where(action != 0, action, state.last_action))


def tune(task: Task, state: SignState) -> tuple[Estimate, SignState]:
    """One period, for a task whose grid has the present impedances."""
    feeder, findings = read_feeder(task, "sign")
    branches, station = task.grid.branches, np.zeros(len(task.grid.lines), int)  # station 0 is a supply
    for fed in np.flatnonzero(feeder.has_both_voltages & feeder.is_free.any(axis=1)):
        station[branches.line[feeder.sections.of_branch == feeder.section[fed]]] = fed
    is_judged = (station > 0) & (task.prior_std != 0)
    if not is_judged.any():
        raise OptionError(
            "rule='sign' needs the voltage at both ends of a line, and no line has that. Use rule='wls'."
        )
    v, flow = _predict(feeder)
    error = np.nan_to_num(np.sqrt(feeder.nu) - v)
    votes = count_votes(error - error[:, feeder.tree.parent], flow)
    factors, state = act(votes[station] * is_judged[:, None], state)
    lines = task.grid.lines
    z_ohm = (as_pairs(lines.z_ohm[:, 0, 0]) * factors) @ [1, 1j]
    unknown = sparse.csr_array(np.where(is_judged, np.nan, 0.0)[:, None])  # the rule has no interval
    estimate = build_estimate(
        task,
        np.where(is_judged, z_ohm / lines.ohm_per_pu, np.nan),
        unknown,
        unknown,
        section=np.where(is_judged, len(lines) + station, np.arange(len(lines))),
        findings=findings,
    )
    return estimate, state


def _predict(feeder: Feeder) -> tuple[Array, Array]:
    """The voltages and flows that a DistFlow controller expects at the measured powers."""
    tree, z = feeder.tree, (feeder.z_held + feeder.z_free) @ [1, 1j]
    supply = supply_of(tree)
    nearest = np.arange(len(feeder))  # by supply: the meter that sets the level of its voltages
    for station in np.flatnonzero(feeder.is_metered)[::-1]:
        nearest[supply[station]] = station
    anchor = nearest[supply]
    current_squared, nu = np.zeros((2, *feeder.nu.shape))
    for _ in range(MOST_SWEEPS):
        flow, drop = distflow_step(tree, z, feeder.drawn, current_squared)
        fall = sum_above(tree, drop)
        previous, nu = nu, np.nan_to_num(feeder.nu[:, anchor], nan=1.0) + fall[:, anchor] - fall
        if nu.min() <= 0:
            break
        if np.abs(nu - previous).max() < 1e-11:
            return np.sqrt(nu), flow
        current_squared = np.abs(flow) ** 2 / nu[:, tree.parent]
    raise EstimationError(
        "With its present impedances the net cannot carry the measured powers. Check the units of the "
        "readings, or start from estimate_line_params."
    )
