"""Small feeders on disk, whose records are wrong by a known factor on one line."""

import copy
from functools import cache

import pandapower as pp

from tests.truth import balanced, nets
from tests.truth.profiles import make_profiles
from tests.truth.readings import add_noise


@cache
def truth():
    net = nets.gridlab(nets.GRIDLAB_TRUE_OHM)
    return net, add_noise(balanced.simulate_fast(net, make_profiles(net, 96)), accuracy_class=0.02)


@cache
def recorded_json(line, factor):
    net = copy.deepcopy(truth()[0])
    net.line.loc[line, ["r_ohm_per_km", "x_ohm_per_km"]] *= factor
    return pp.to_json(net)


def write_feeder(folder, line=0, factor=0.7):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "net.json").write_text(recorded_json(line, factor))
    truth()[1].to_csv(folder / "measurements.csv", index=False)
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
