"""Brouillon's regression (4) by total least squares, which allows for the noise (1) on both sides."""

from pp_lineid.contracts import Estimate, Task
from pp_lineid.methods.brouillon.common import regress


def estimate(task: Task, *, regulariser: float = 0.0) -> Estimate:
    """`regulariser` is the λ of Remark 2: the weight of the claim that no angle lies across a line."""
    return regress(task, "tls", regulariser)
