"""The yardstick for field data: one batch load flow of the same steps in power-grid-model."""

import time
from itertools import count

import numpy as np
import pandas as pd
import power_grid_model as pgm

from tests.truth.minutes import PHASE_V


def batch_load_flow(net, ports, drawn_va, n_runs=3):
    """Asymmetric, by Newton-Raphson, from the busbar on. The best time, and the volts by step and port."""
    line = net.line[net.line.in_service].drop(net.switch.element[~net.switch.closed])
    buses, ids = pd.Index(np.unique(line[["from_bus", "to_bus"]])), count()

    def rows(kind, n_rows, **values):
        array = pgm.initialize_array("input", kind, n_rows)
        for name, value in {"id": [next(ids) for _ in range(n_rows)], **values}.items():
            array[name] = value
        return array

    ends = {f"{end}_node": buses.get_indexer(line[f"{end}_bus"]) for end in ("from", "to")}
    ohm = {
        name: line[f"{name.removesuffix('1')}_ohm_per_km"] * line.length_km
        for name in ("r1", "x1", "r0", "x0")
    }
    no_charging = dict.fromkeys(("c1", "tan1", "c0", "tan0"), 0.0)
    home_nodes = buses.get_indexer(net.asymmetric_load.bus)
    data = {
        "node": rows("node", len(buses), u_rated=PHASE_V * np.sqrt(3)),
        "line": rows("line", len(line), from_status=1, to_status=1, **ends, **ohm, **no_charging),
        "source": rows("source", 1, node=buses.get_loc(net.trafo.lv_bus[0]), status=1, u_ref=1.0, sk=1e12),
        "asym_load": rows("asym_load", len(home_nodes), node=home_nodes, status=1, type=0),
    }
    power_va = np.zeros((len(drawn_va), len(home_nodes), 3), complex)
    power_va[:, ports.home, ports.phase] = drawn_va
    update = pgm.initialize_array("update", "asym_load", power_va.shape[:2])
    update["id"], update["p_specified"], update["q_specified"] = (
        data["asym_load"]["id"],
        power_va.real,
        power_va.imag,
    )
    model, seconds = pgm.PowerGridModel(data), []
    for _ in range(n_runs):
        started = time.perf_counter()
        solved = model.calculate_power_flow(
            symmetric=False, update_data={"asym_load": update}, output_component_types=["node"]
        )
        seconds.append(time.perf_counter() - started)
    return min(seconds), solved["node"]["u"][:, home_nodes[ports.home], ports.phase]
