"""Two-stage estimation on the LinDistFlow model, solved centrally. It needs no prior values.

Stage 1, problem (2), fits lossless branch flows to the bus powers. On a tree that fit is exact: each flow is
the sum of the powers below it. Stage 2, problem (3), fits the squared voltages of all meters with R, X >= 0.
"""

from pp_lineid.contracts import Estimate, Task
from pp_lineid.methods.distflow.feeder import read_feeder
from pp_lineid.methods.distflow.voltage_drops import DropRegression, check_size, estimate_of


def estimate(task: Task) -> Estimate:
    feeder, findings = read_feeder(task, "lindistflow")
    check_size(feeder, "lindistflow")
    regression = DropRegression(feeder, feeder.tree.sum_below(feeder.drawn), is_joint=True)
    task.on_iteration()
    return estimate_of(task, regression, regression.solve(), findings)
