"""`python -m pp_lineid.demo` corrects the wrong record of a simulated village, and writes the report."""

import argparse
import copy
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

from pp_lineid.errors import LineIdError
from pp_lineid.estimation import estimate_line_params
from pp_lineid.files.nets import write_net
from pp_lineid.simulation import simulate_measurements

ROADS = {"Mill Lane": (1.0, 0.25), "Church Road": (-1.0, 0.4)}  # and their directions on the map
HOMES_PER_ROAD, DAYS = 6, 7
BAD_JOINT, LONGER, ON_OTHER_PHASE = "Mill Lane main 3", "Church Road main 2", "5 Church Road"


def recorded_village() -> Any:
    net = pp.create_empty_network(name="Demo village")
    supply = pp.create_bus(net, 20.0, name="Supply")
    station = pp.create_bus(net, 0.4, name="Substation", geodata=(0.0, 0.0))
    pp.create_ext_grid(net, supply, vm_pu=1.02, s_sc_max_mva=100.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_transformer(net, supply, station, "0.25 MVA 20/0.4 kV")
    for road, (east, north) in ROADS.items():
        previous = station
        for n in range(1, HOMES_PER_ROAD + 1):
            x, y, address = 70.0 * n * east, 40.0 * n * north, f"{n} {road}"
            joint = pp.create_bus(net, 0.4, name=f"{road} joint {n}", geodata=(x, y))
            home = pp.create_bus(net, 0.4, name=address, geodata=(x, y + 45 * (-1) ** n))
            pp.create_line(net, previous, joint, 0.07, "NAYY 4x120 SE", name=f"{road} main {n}")
            pp.create_line(net, joint, home, 0.03, "NAYY 4x50 SE", name=f"Service to {address}")
            pp.create_asymmetric_load(net, home, *(0.009 * np.eye(3)[n % 3]), name=address)
            previous = joint
    for part in "rx":
        net.line[f"{part}0_ohm_per_km"] = 4 * net.line[f"{part}_ohm_per_km"]
    net.line["c0_nf_per_km"] = net.line.c_nf_per_km
    return net


def real_village(record: Any) -> Any:
    real, phases = copy.deepcopy(record), ["p_a_mw", "p_b_mw", "p_c_mw"]
    real.line.loc[real.line.name == BAD_JOINT, ["r_ohm_per_km", "r0_ohm_per_km"]] *= 4
    real.line.loc[real.line.name == LONGER, "length_km"] *= 1.6
    is_moved = real.asymmetric_load.name == ON_OTHER_PHASE
    real.asymmetric_load.loc[is_moved, phases] = np.roll(real.asymmetric_load.loc[is_moved, phases], 1)
    return real


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m pp_lineid.demo", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/village"), help="default: %(default)s")
    out = parser.parse_args(arguments).out
    net = recorded_village()
    print(
        f"A simulated village, with {DAYS} days of smart-meter readings. Its record has three faults:\n"
        f"- {BAD_JOINT} has a bad joint, and 4 times the recorded resistance\n"
        f"- {LONGER} is 1.6 times as long as recorded\n- {ON_OTHER_PHASE} is on another phase\n"
    )
    readings = simulate_measurements(real_village(net), days=DAYS)
    # A single-phase meter does not know its phase, so its export carries the recorded one.
    is_moved = readings.element.eq(net.bus.name.tolist().index(ON_OTHER_PHASE)) & readings.element_type.eq(
        "bus"
    )
    readings.loc[is_moved, "phase"] = "c"
    try:
        out.mkdir(parents=True, exist_ok=True)
        write_net(net, out / "recorded_net.json")
        result = estimate_line_params(net, readings, structure=True)
        write_net(net, out / "net.json")
        result.to_html(out / "report.html")
    except (LineIdError, OSError) as error:
        print(f"{error} Choose another folder with --out.", file=sys.stderr)
        return 1
    print(f"{result}\n\n{out} holds the recorded and the corrected net. Open the report:")
    print((out / "report.html").resolve().as_uri())
    return 0


if __name__ == "__main__":
    sys.exit(main())
