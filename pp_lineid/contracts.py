"""What every method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.findings import Finding
from pp_lineid.grid.edits import Edit
from pp_lineid.grid.model import Grid
from pp_lineid.readings.model import Channel, Readings

SURE, POSSIBLE = "sure", "possible"


@dataclass(frozen=True)
class Task:
    grid: Grid  # with the recorded impedances
    readings: Readings
    params: str
    prior_std: Array  # by line; 0 holds a line, inf means that its record says nothing
    accuracy_class: float
    may_choose_params: bool = False  # the user left that open
    on_iteration: Callable[[], object] = lambda: None  # moves the progress bar
    on_stage: Callable[[str], object] = lambda _: None  # and names it


@dataclass(frozen=True)
class Validation:
    """Reading less load flow, in pu by step and voltage channel: NaN for none, inf if the load flow fails."""

    time: pd.Index
    channels: tuple[Channel, ...]
    before: Array
    after: Array
    # The state estimator's objective: the sum of squared residuals over variances.
    objective_before: float
    objective_after: float
    is_held_out: bool
    # The chi-square that the estimate saves on steps that no fit or repair saw, and its variance by chance.
    gain: float
    gain_variance: float

    @property
    def gain_sigmas(self) -> float:
        return self.gain if np.isinf(self.gain) else self.gain / np.sqrt(max(self.gain_variance, 1e-300))


class Proposal(NamedTuple):
    """One row of `result.proposals`, with the edits that write it."""

    kind: str
    element_type: str
    element: int
    recorded: Any
    proposed: Any
    message: str
    bus: int  # where a crew would go; -1 for a transformer
    voltages: tuple[Channel, ...]  # that show it; none stands for all
    edits: tuple[Edit, ...]
    status: str = SURE
    effect_pu: float = np.nan  # the voltage error that it removes

    def unsettled(self, reason: str) -> "Proposal":
        return (
            self
            if self.status == POSSIBLE
            else self._replace(status=POSSIBLE, message=f"{self.message} {reason}")
        )


@dataclass
class Estimate:
    """Arrays are by line, in the order of `Grid.lines`. Lines that were not estimated keep their record."""

    z_ohm: Array  # (n, k, k)
    # Roots of the covariance of the positive-sequence R and X, in ohms: covariance = root @ root.T.
    r_root: sparse.csr_array
    x_root: sparse.csr_array
    status: Array  # "estimated", "weak", "unobservable" or "fixed"
    section: Array  # lines that share their factors share a number
    converged: bool
    iterations: int
    findings: list[Finding] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # the method's own figures
    # A method may bring its own. Otherwise it is run again, without the steps that it is tested on.
    validation: Validation | None = None
    z0_std_ohm: Array | None = None  # complex: the deviations of R0 and of X0
    proposals: list[Proposal] = field(default_factory=list)
    mended: Task | None = (
        None  # the task that was fitted, where that is not the given one. It may have more lines
    )
    # Voltage errors over the record's: of the estimate in the recorded topology, and of its sequence values.
    loss_without_proposals: float = 0.0
    loss_of_sequence_values: float = 0.0

    @property
    def is_changed(self) -> Array:
        return np.isin(self.status, ("estimated", "weak"))


class Method(Protocol):
    """A method's own options are keyword-only. It raises OptionError if it cannot serve the task."""

    def __call__(self, task: Task, /, *args: Any, **options: Any) -> Estimate: ...
