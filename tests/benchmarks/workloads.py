"""What is estimated: a wrongly recorded net, noisy readings of the true one, and the way to score a fit."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from tests.truth import balanced, nets, unbalanced
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise

UNSEEN_STEPS = 48


@dataclass(frozen=True)
class Workload:
    true_net: pp.pandapowerNet
    recorded_net: pp.pandapowerNet
    readings: pd.DataFrame
    params: str
    true_z_ohm: np.ndarray | None = None

    def voltage_error_pu(self, net, z_ohm=None):
        """Root mean square at the customers, on steps that no fit has seen."""
        unseen = make_profiles(self.true_net, UNSEEN_STEPS, seed=1)
        if "phase" not in self.readings:
            return balanced.voltage_error_pu(net, self.true_net, unseen)
        return unbalanced.voltage_error_pu(
            net, self.true_net, unseen, z_ohm=z_ohm, true_z_ohm=self.true_z_ohm
        )


def wrong_impedances(true_net, n_steps):
    """Balanced smart-meter readings; R and X are recorded wrongly."""
    exact = balanced.simulate_fast(true_net, make_profiles(true_net, n_steps))
    return Workload(true_net, nets.with_wrong_impedances(true_net), add_noise(exact), "rx")


def wrong_lengths(true_net, n_steps):
    """Per-phase readings; only the lengths are recorded wrongly."""
    exact = unbalanced.simulate_opendss(true_net, make_profiles(true_net, n_steps))
    return Workload(true_net, nets.with_wrong_impedances(true_net, "length"), add_noise(exact), "length")


def wrong_matrices(true_net, n_steps):
    """Per-phase readings of untransposed lines, recorded as transposed and with wrong sequence values."""
    z_ohm = unbalanced.untransposed_matrices(true_net)
    exact = unbalanced.simulate_opendss(true_net, make_profiles(true_net, n_steps), z_ohm=z_ohm)
    recorded_net = nets.with_wrong_impedances(true_net, "sequence")
    return Workload(true_net, recorded_net, add_noise(exact), "matrix", z_ohm)
