"""`estimate_admittances`: Brouillon's four admittance estimators on each line of a net."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_lineid.estimation import prepare
from pp_lineid.identify.estimators import ESTIMATORS, inverted
from pp_lineid.methods.brouillon.common import section_moments


def estimate_admittances(
    net: pandapowerNet, measurements: Any, *, accuracy_class: float = 0.5
) -> pd.DataFrame:
    """Estimate each line's series admittance in four ways, and predict the bias of each. Nothing is written.

    Parameters
    ----------
    net, measurements, accuracy_class
        As for `estimate_line_params`. The lines served are those of `method="tls"`.

    Returns
    -------
    DataFrame
        A row for each `line` and `estimator` ("direct", "joint", "reduced", "inverted": the paper's (a) to
        (d)), with `g_s`, `b_s`, `g_bias_s` and `b_bias_s` in siemens. The biases take the "inverted" estimate
        for the truth. Lines in series all show the admittance of their whole section. `attrs["notes"]` says
        why other lines are missing.
    """
    task, _, findings = prepare(net, measurements, "tls", None, None, None, accuracy_class)
    sections, moments_of, more = section_moments(task, "tls")
    branches, lines = task.grid.branches, task.grid.lines
    rows = []
    for section, moments in moments_of.items():
        truth = inverted(moments)
        for name, estimator in ESTIMATORS.items():
            y_and_bias = np.array([estimator.estimate(moments), estimator.expected(moments, truth) - truth])
            for line in branches.line[sections.of_branch == section]:
                rows.append((lines.index[line], name, *(y_and_bias / lines.ohm_per_pu[line]).view(float)))
    table = pd.DataFrame(rows, columns=["line", "estimator", "g_s", "b_s", "g_bias_s", "b_bias_s"])
    table = table.sort_values("line", kind="stable").set_index(["line", "estimator"])
    table.attrs["notes"] = [finding.message for finding in findings + more]
    return table
