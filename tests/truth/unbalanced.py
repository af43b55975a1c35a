"""Exact per-phase readings, from OpenDSS and from runpp_3ph.

P and Q of a bus are what a meter there sees: phase-to-earth voltage times line current, for delta loads too.
"""

import copy

import numpy as np
import opendssdirect
import pandapower as pp

from tests.truth.readings import PHASES, SIDES, phase_meters, rms_difference, standard_table

ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
# OpenDSS shifts by 30 degrees either way; the other Dyn clock numbers rotate the high-voltage terminals.
DYN_WIRING = {30: ("1.2.3", "lag"), 150: ("2.3.1", "lag"), 210: ("3.1.2", "lead"), 330: ("1.2.3", "lead")}


def simulate_opendss(net, profiles, meters=None, *, z_ohm=None, supply_unbalance=(1, 1, 1)):
    """The standard table from OpenDSS. `meters` defaults to `phase_meters(net)`.

    `z_ohm` is a 3x3 matrix per row of `net.line`, by default the transposed one. The supply is ideal, its
    phasors multiplied by `supply_unbalance`: three complex factors, or three for each step. Of the net it
    knows one ext_grid, lines, customers and Dyn transformers without taps or magnetising branch.
    """
    z_ohm = sequence_matrices(net) if z_ohm is None else z_ohm
    return _tabulate(net, profiles, meters, _opendss_steps(net, profiles, z_ohm, supply_unbalance))


def simulate_runpp_3ph(net, profiles, meters=None):
    """The standard table from one runpp_3ph per step (0.1 s each)."""
    return _tabulate(net, profiles, meters, _runpp_3ph_steps(copy.deepcopy(net), profiles))


def voltage_error_pu(net, true_net, profiles, *, z_ohm=None, true_z_ohm=None):
    """Root-mean-square error of the voltages that `net`, or `z_ohm` on it, predicts at the customers."""
    meters = [meter for meter in phase_meters(true_net, busbar=False) if meter.measurement_type == "v"]
    return rms_difference(
        simulate_opendss(net, profiles, meters, z_ohm=z_ohm),
        simulate_opendss(true_net, profiles, meters, z_ohm=true_z_ohm),
    )


def sequence_matrices(net):
    """The 3x3 impedance in ohms of each whole line, taken as transposed."""
    line = net.line.filter(regex="_ohm_per_km$").astype(float)
    per_km = _transposed(
        line.r_ohm_per_km + 1j * line.x_ohm_per_km, line.r0_ohm_per_km + 1j * line.x0_ohm_per_km
    )
    return per_km * (net.line.length_km / net.line.parallel).to_numpy()[:, None, None]


def untransposed_matrices(net, spread=0.08, seed=0):
    """Symmetric matrices whose entries stray from the transposed ones, alike within each cable type."""
    cable_type = net.line.std_type.factorize(use_na_sentinel=False)[0]
    draws = np.random.default_rng(seed).normal(0, spread / np.sqrt(2), (2, cable_type.max() + 1, 3, 3))
    r_factor, x_factor = np.exp(draws + draws.swapaxes(-1, -2))[:, cable_type]
    z_ohm = sequence_matrices(net)
    return r_factor * z_ohm.real + 1j * x_factor * z_ohm.imag


def _transposed(positive, zero):
    positive, zero = np.asarray(positive)[:, None, None], np.asarray(zero)[:, None, None]
    return np.eye(3) * positive + (zero - positive) / 3


def _tabulate(net, profiles, meters, steps):
    """`steps` yields the voltages of the buses and the power into each branch end, all by phase."""
    meters = meters or phase_meters(net)
    ends = {
        (table, side): net.bus.index.get_indexer(net[table][f"{side}_bus"])
        for table, sides in SIDES.items()
        for side in sides
    }
    rows = [net[meter.element_type].index.get_loc(meter.element) for meter in meters]
    phase_kv = net.bus.vn_kv.to_numpy()[:, None] / np.sqrt(3)
    values = []
    for v_pu, end_mva in steps:
        bus_mva, found = np.zeros_like(v_pu), {}
        for end, s_mva in end_mva.items():
            np.subtract.at(bus_mva, ends[end], s_mva)
            found[end] = {"p": s_mva.real, "q": s_mva.imag, "i": np.abs(s_mva / (v_pu * phase_kv)[ends[end]])}
        found["bus", None] = {
            "v": abs(v_pu),
            "va": np.angle(v_pu, True),
            "p": bus_mva.real,
            "q": bus_mva.imag,
        }
        values.append(
            [
                found[meter.element_type, meter.side][meter.measurement_type][row, PHASES.index(meter.phase)]
                for meter, row in zip(meters, rows, strict=True)
            ]
        )
    return standard_table(profiles.time, meters, values)


def _runpp_3ph_steps(net, profiles):
    def by_phase(table, column):
        return (
            net[f"res_{table}_3ph"].loc[net[table].index, [column.format(p) for p in PHASES]].to_numpy(float)
        )

    for step in range(len(profiles)):
        profiles.write_step(net, step)
        pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
        v_pu = by_phase("bus", "vm_{}_pu") * np.exp(1j * np.radians(by_phase("bus", "va_{}_degree")))
        end_mva = {
            (table, side): by_phase(table, f"p_{{}}_{side}_mw") + 1j * by_phase(table, f"q_{{}}_{side}_mvar")
            for table, sides in SIDES.items()
            for side in sides
            if len(net[table])
        }
        yield v_pu, end_mva


def _opendss_steps(net, profiles, z_ohm, supply_unbalance):
    dss = opendssdirect.NewContext()
    loads = list(_single_phase_loads(net, profiles))
    dss.Text.Commands(
        [
            *_source_commands(net),
            *_line_commands(net, z_ohm),
            *_transformer_commands(net),
            *(
                f"new load.d{k} {wiring} phases=1 vminpu=0.1 vmaxpu=2 vlowpu=0.1"
                for k, (wiring, _) in enumerate(loads)
            ),
            "set tolerance=1e-10 maxiterations=200",
            "makebuslist",
        ]
    )
    supply = (
        profiles.supply_pu
        * ROTATION
        * supply_unbalance
        * np.exp(1j * np.radians(net.ext_grid.va_degree.iloc[0]))
    )
    phase_volts = 1e3 * net.bus.vn_kv.to_numpy()[:, None] / np.sqrt(3)
    node_of = {name: k for k, name in enumerate(dss.Circuit.AllNodeNames())}
    nodes = [[node_of[f"b{bus}.{phase}"] for phase in (1, 2, 3)] for bus in net.bus.index]
    for step in range(len(profiles)):
        for name, phasor in zip(("source", "b", "c"), supply[step], strict=True):
            dss.Text.Command(f"edit vsource.{name} pu={abs(phasor)} angle={np.angle(phasor, deg=True)}")
        for k, (_, s_mva) in enumerate(loads):
            dss.Loads.Idx(k + 1)
            dss.Loads.kW(1e3 * s_mva[step].real)
            dss.Loads.kvar(1e3 * s_mva[step].imag)
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            raise RuntimeError(f"OpenDSS did not converge at step {step}")
        yield np.array(dss.Circuit.AllBusVolts()).view(complex)[nodes] / phase_volts, _end_powers(dss, net)


def _end_powers(dss, net):
    """OpenDSS lists the branches as they were made: lines with three conductors an end, transformers four."""
    lines, trafos = np.split(np.array(dss.PDElements.AllPowers()).view(complex) / 1e3, [6 * len(net.line)])
    power = {"line": lines.reshape(-1, 2, 3), "trafo": trafos.reshape(-1, 2, 4)[..., :3]}
    for ends, shift_degree in zip(power["trafo"], net.trafo.shift_degree, strict=True):
        terminals, _ = DYN_WIRING[round(shift_degree) % 360]
        ends[0] = ends[0, np.argsort(terminals.split("."))]
    return {(table, side): power[table][:, end] for table in SIDES for end, side in enumerate(SIDES[table])}


def _source_commands(net):
    (bus,) = net.ext_grid.bus
    ohm = 1e-9 * net.bus.vn_kv[bus] ** 2
    yield f"set defaultbasefrequency={net.f_hz}"
    for phase, name in enumerate(("circuit.truth", "vsource.b", "vsource.c"), start=1):
        yield (
            f"new {name} phases=1 bus1=b{bus}.{phase} basekv={net.bus.vn_kv[bus] / np.sqrt(3)} "
            f"r1=0 x1={ohm} r0=0 x0={ohm}"
        )


def _line_commands(net, z_ohm):
    def triangle(matrix):
        return "[" + " | ".join(" ".join(map(str, matrix[k, : k + 1])) for k in range(3)) + "]"

    c_nf = _transposed(net.line.c_nf_per_km, net.line.c0_nf_per_km)
    for line, z, c in zip(net.line.itertuples(), z_ohm, c_nf, strict=True):
        yield (
            f"new line.l{line.Index} bus1=b{line.from_bus} bus2=b{line.to_bus} phases=3 length=1 "
            f"rmatrix={triangle(z.real)} xmatrix={triangle(z.imag)} "
            f"cmatrix={triangle(c * line.length_km * line.parallel)}"
        )
        if not line.in_service:
            yield from (f"open line.l{line.Index} {terminal}" for terminal in (1, 2))


def _transformer_commands(net):
    for trafo in net.trafo.itertuples():
        terminals, shift = DYN_WIRING[round(trafo.shift_degree) % 360]
        kva = 1e3 * trafo.sn_mva * trafo.parallel
        yield (
            f"new transformer.t{trafo.Index} buses=[b{trafo.hv_bus}.{terminals} b{trafo.lv_bus}] "
            f"conns=[delta wye] leadlag={shift} kvs=[{trafo.vn_hv_kv} {trafo.vn_lv_kv}] kvas=[{kva} {kva}] "
            f"%loadloss={trafo.vkr_percent} xhl={np.sqrt(trafo.vk_percent**2 - trafo.vkr_percent**2)} "
            "ppm_antifloat=0"
        )


def _single_phase_loads(net, profiles):
    """Each customer as up to three loads: their OpenDSS wiring, and what they draw by step."""
    for table, power in profiles.power_mva.items():
        per_phase = power if power.ndim == 3 else np.repeat(power[..., None] / 3, 3, axis=2)
        sign = 1 if table.endswith("load") else -1
        for customer, s_mva in zip(net[table].itertuples(), per_phase.transpose(1, 2, 0), strict=True):
            kv = net.bus.vn_kv[customer.bus]
            for phase in np.flatnonzero(s_mva.any(axis=1) & customer.in_service):
                other = (
                    f".{(phase + 1) % 3 + 1} conn=delta kv={kv}"
                    if customer.type == "delta"
                    else f" kv={kv / 3**0.5}"
                )
                yield f"bus1=b{customer.bus}.{phase + 1}{other}", sign * customer.scaling * s_mva[phase]
