"""`make lab-intervals`: how often a campaign's 95 % intervals hold the truth, with imperfect transformers."""

import argparse
import random
import tempfile
import warnings
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import numpy as np

from lab_interface import run_campaign
from tests.lab.outside.bench import OHM
from tests.lab.outside.hurried import Hurried

_RAD_PER_CLASS = 0.018  # class 1 allows 1 % and 60 minutes at the rated current
_AXIS = {"min": -3, "max": 3, "step": 3}


def errors_in_sigmas(folder, seed, ct_class, share, declared_class):
    """Each meter's ratio and angle error is drawn evenly from `share` of the class's limits."""
    keys = {"plan.p_kw": _AXIS, "plan.q_kvar": _AXIS, "plan.one_at_a_time": True, "timing.window_s": 20}
    keys |= {f"meters.{name}.accuracy_class": declared_class for name in ("head", "mA", "mB")}
    rng = random.Random(seed)
    with closing(Hurried(folder, keys=keys, seed=seed)) as lab:
        for meter in lab.bench.meters.values():
            meter.ct_ratio = 1 + rng.uniform(-share, share) * ct_class / 100
            meter.ct_angle_rad = rng.uniform(-share, share) * ct_class * _RAD_PER_CLASS
            meter.v_gain = 1 + rng.uniform(-0.002, 0.002)
        with patch("lab_interface.campaign.opening.Clock", lambda: lab.clock):
            lines = run_campaign(lab.config, folder / "run", progress=False).lines
    errors = [(lines.r_ohm - np.real(OHM)) / lines.r_std_ohm, (lines.x_ohm - np.imag(OHM)) / lines.x_std_ohm]
    return np.concatenate(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--ct-class", type=float, default=1.0)
    parser.add_argument("--declared-class", type=float, default=1.0, help="accuracy_class in the config")
    parser.add_argument(
        "--share", type=float, default=0.6, help="of the class's limits that the errors reach"
    )
    arguments = parser.parse_args()
    sigmas = []
    for seed in range(arguments.seeds):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            settings = arguments.ct_class, arguments.share, arguments.declared_class
            sigmas.append(errors_in_sigmas(Path(folder), seed, *settings))
        print(f"seed {seed}: R, R, X and X are off by {sigmas[-1].round(1)} standard deviations", flush=True)
    held, rms = (np.abs(sigmas) <= 1.96), np.sqrt(np.mean(np.square(sigmas)))
    print(f"{held.sum()} of {held.size} intervals hold the truth; the error is {rms:.2f} deviations rms.")


if __name__ == "__main__":
    main()
