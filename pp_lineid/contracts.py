"""What every method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array
from pp_lineid.estimator.assessment.validation import Validation
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Grid
from pp_lineid.readings.model import Channel, Readings


@dataclass(frozen=True)
class Task:
    grid: Grid  # with the recorded impedances
    readings: Readings
    params: str
    prior_std: Array  # by line; 0 holds a line, inf means that its record says nothing
    accuracy_class: float
    on_iteration: Callable[[], object] = lambda: None  # moves the progress bar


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
    # A method may bring its own. Otherwise it is run once more, on four fifths of the steps.
    validation: Validation | None = None
    true_phase: dict[Channel, str] = field(default_factory=dict)  # where it is not the recorded one

    @property
    def is_changed(self) -> Array:
        return np.isin(self.status, ("estimated", "weak"))


class Method(Protocol):
    """A method's own options are keyword-only. It raises OptionError if it cannot serve the task."""

    def __call__(self, task: Task, /, *args: Any, **options: Any) -> Estimate: ...
