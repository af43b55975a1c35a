"""Vanin et al. on the IEEE European LV feeder: 200 steps of class 0.5 meters, and ten more to validate."""

import copy
import time
from functools import cache

import numpy as np

from pp_lineid import estimate_line_params
from tests.truth import nets
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise, phase_meters
from tests.truth.unbalanced import simulate_opendss, untransposed_matrices

# By `params`: the paper's figure of the voltage error, what it shows in 0.001 pu, and its time in seconds.
PAPER = {
    "length": ("Fig. 5", "almost never over 1", 1774),
    "sequence": ("Fig. 8", "third quartile under 1, largest 7", 10544),
    "matrix": ("Fig. 11", "as Fig. 8, largest under 10", 13603),
    "diagonal": ("Fig. 14", "the worst of the four, largest over 10", 1454),
}
NOTES = {"diagonal": " Without mutual impedances the model cannot do as well."}
PEAK_MW = 0.003


@cache
def feeder(kind):
    """The true net, its true matrices, the record and the readings. The paper triples the loads for
    all but the lengths.
    """
    true_net = nets.european_lv(PEAK_MW if kind == "length" else 3 * PEAK_MW)
    z_ohm = untransposed_matrices(true_net) if kind == "matrix" else None
    table = add_noise(simulate_opendss(true_net, make_profiles(true_net, 200), z_ohm=z_ohm))
    recorded_net = nets.with_wrong_impedances(true_net, "length" if kind == "length" else "sequence")
    return true_net, z_ohm, recorded_net, table


def unseen_voltages(net, z_ohm=None):
    meters = [meter for meter in phase_meters(net, busbar=False) if meter.measurement_type == "v"]
    return simulate_opendss(net, make_profiles(net, 10, seed=1), meters, z_ohm=z_ohm).value.to_numpy()


def rows():
    found = []
    for params, (figure, claim, paper_seconds) in PAPER.items():
        true_net, true_z_ohm, recorded_net, table = feeder("matrix" if params == "diagonal" else params)
        truth = unseen_voltages(true_net, true_z_ohm)

        def errors(z_ohm, net=recorded_net, truth=truth):
            error = 1e3 * np.abs(unseen_voltages(net, z_ohm) - truth)
            return f"{np.quantile(error, 0.75):.2g} and {error.max():.2g}"

        ours = []
        for method in ("wlav", "wls"):
            net, start = copy.deepcopy(recorded_net), time.perf_counter()
            result = estimate_line_params(net, table, method, params=params, write=False, progress=False)
            seconds = time.perf_counter() - start
            z_ohm = np.array([result.z_matrix(line) for line in net.line.index])
            unfinished = "" if result.converged else ", not converged"
            ours.append(f"`{method}` {errors(z_ohm)} ({seconds:.1f} s{unfinished})")
        found.append(
            (
                f"{figure}, `{params}`: third quartile and largest voltage error, in 0.001 pu",
                f"{claim} ({paper_seconds:,} s)",
                "; ".join(ours),
                f"Our record, which is also our prior, has {errors(None)}." + NOTES.get(params, ""),
            )
        )
    return found
