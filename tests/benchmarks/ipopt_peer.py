"""The line-length problem of Vanin et al., written in CasADi and solved by IPOPT. It uses no pp_lineid code.

Equation numbers are those of *Combined Unbalanced Distribution System State and Line Impedance Matrix
Estimation*. The unknowns are one factor on the recorded length of each section, and for each step the
rectangular voltages, branch currents and customer currents, tied by (8)-(10) and (14).

The objective is the plain sum of two terms, with no further constant or scale:

- `reading_term`: |model - value| / std_dev, summed over every row of the table, (6)-(7). No step is held
  out, and meters have no fixed error.
- `length_term`: |factor - 1| / length_std, summed over the sections, once. It is zero without `length_std`.
  (15)-(16) repeat it at every step, which is `length_std = (upper - lower) / (3 * n_steps)`.
  With `log_normal=True` it is (log(factor) / length_std)**2 / 2 instead.

`bounds=(1, 1)` holds the lengths, and so gives the least `reading_term` that a corrected net allows.

As in the paper, lines have no capacitance, and superfluous nodes and idle conductors are removed. A customer
draws an unknown current, with no prior, on each phase that it is connected to. The supply is ideal, with its
phases 120 degrees apart and one unknown magnitude per step (three, with `balanced_supply=False`). A Dyn
transformer is a known series impedance.
"""

import time
from dataclasses import dataclass

import casadi
import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from tests.truth.readings import PHASES, phase_meters
from tests.truth.unbalanced import ROTATION, sequence_matrices

BASE_MVA = 0.01  # per phase: a household's size keeps the currents near 1
IPOPT_OPTIONS = {"tol": 1e-7, "mu_strategy": "adaptive", "print_level": 0, "sb": "yes"}


@dataclass(frozen=True)
class PeerResult:
    length_km: pd.Series  # indexed like net.line; dead ends keep their record
    reading_term: float
    length_term: float
    status: str
    converged: bool
    iterations: int
    build_seconds: float
    solve_seconds: float

    @property
    def objective(self):
        return self.reading_term + self.length_term


def estimate_lengths(
    net, readings, *, bounds=(0.1, 10.0), length_std=None, log_normal=False, balanced_supply=True
):
    """Fit per-phase |V|, P and Q at buses, given with `std_dev` and without gaps. The net is not changed.

    `bounds` and `length_std` are relative to the recorded length.
    """
    started = time.perf_counter()
    value, std_dev = _by_channel_and_step(readings)
    feeder = _Feeder(net, metered=set(value.index.droplevel("measurement_type")))
    problem = _Problem()
    factor = problem.variable(np.ones((len(feeder.sections), 1)), *bounds)
    model = _add_physics(problem, feeder, factor, value, balanced_supply)
    reading_term = problem.absolute_sum((model - value.to_numpy()) / std_dev.to_numpy())
    if length_std is None:
        length_term = casadi.MX(0)
    elif log_normal:
        length_term = casadi.sumsqr(casadi.log(factor) / length_std) / 2
    else:
        length_term = problem.absolute_sum((factor - 1) / length_std)
    solver, arguments = problem.solver(reading_term + length_term)

    built = time.perf_counter()
    solution = solver(**arguments)["x"]
    solved = time.perf_counter()

    factors, reading_sum, length_sum = problem.evaluate([factor, reading_term, length_term], solution)
    length_km = net.line.length_km.copy()
    for lines, section_factor in zip(feeder.sections, factors.ravel(), strict=True):
        length_km.loc[lines] *= section_factor
    stats = solver.stats()
    return PeerResult(
        length_km=length_km,
        reading_term=reading_sum.item(),
        length_term=length_sum.item(),
        status=stats["return_status"],
        converged=stats["success"],
        iterations=stats["iter_count"],
        build_seconds=built - started,
        solve_seconds=solved - built,
    )


def _by_channel_and_step(readings):
    """Values and their deviations in per unit."""
    known = readings.element_type.eq("bus") & readings.measurement_type.isin(["v", "p", "q"])
    if not known.all():
        raise ValueError("the peer takes only v, p and q at buses")
    wide = readings.pivot(
        index=["measurement_type", "element", "phase"], columns="time", values=["value", "std_dev"]
    )
    if wide.isna().any(axis=None):
        raise ValueError("the peer needs a value and a std_dev for every channel at every step")
    wide = wide.div(np.where(wide.index.get_level_values(0) == "v", 1.0, BASE_MVA), axis="index")
    return wide["value"], wide["std_dev"]


class _Feeder:
    """The reduced network, conductor by conductor. A node is a pair of bus and phase."""

    def __init__(self, net, metered):
        (supply_bus,) = net.ext_grid.bus
        supply = [(supply_bus, phase) for phase in PHASES]
        self.customers = sorted({(meter.element, meter.phase) for meter in phase_meters(net, busbar=False)})
        occupied = {*supply, *self.customers, *metered}
        branches = _reduced_branches(net, {bus for bus, _ in occupied})
        self.sections = [lines for _, _, _, lines in branches if lines]

        wires = nx.MultiGraph()
        for k, (start, end, _, _) in enumerate(branches):
            wires.add_edges_from(((start, phase), (end, phase), k) for phase in PHASES)
        _remove_dead_ends(wires, occupied)
        self.nodes = pd.MultiIndex.from_tuples([*supply, *(node for node in wires if node not in supply)])

        starts, ends, blocks, section_of_wire = [], [], [], []
        for k, (start, end, z_pu, _) in enumerate(branches):
            live = [p for p, phase in enumerate(PHASES) if wires.has_edge((start, phase), (end, phase), k)]
            starts += [(start, PHASES[p]) for p in live]
            ends += [(end, PHASES[p]) for p in live]
            blocks.append(sparse.coo_matrix(z_pu[np.ix_(live, live)]))
            section_of_wire += [min(k, len(self.sections))] * len(live)
        self.incidence = self.pick(starts) - self.pick(ends)
        self.z_pu = sparse.block_diag(blocks, "csc")
        self.section_of_wire = section_of_wire  # transformers come after the last section

    def pick(self, nodes):
        """The matrix that selects these nodes."""
        return sparse.eye(len(self.nodes), format="csr")[[self.nodes.get_loc(node) for node in nodes]]

    def load_flow(self, supply_pu, drawn_pu):
        """Voltages, branch currents and customer currents of the record, by a few fixed-point sweeps."""
        incidence, at_customers = self.incidence[:, 3:], self.pick(self.customers)
        laws = splu(sparse.bmat([[incidence, -self.z_pu], [None, incidence.T]], "csc"))
        no_load = ROTATION[[PHASES.index(phase) for _, phase in self.nodes], None] * supply_pu
        v = no_load
        for _ in range(4):
            drawn = np.conj(drawn_pu / (at_customers @ v))
            known = np.vstack([-self.incidence[:, :3] @ no_load[:3], -(at_customers.T @ drawn)[3:]])
            beyond_supply, current = np.split(laws.solve(known), [incidence.shape[1]])
            v = np.vstack([no_load[:3], beyond_supply])
        return v, current, drawn


def _reduced_branches(net, occupied):
    """Both ends, the 3x3 impedance in per unit and the lines of each section; then the transformers."""
    occupied = {*occupied, *net.trafo.hv_bus, *net.trafo.lv_bus}
    grid = nx.MultiGraph()
    for line in net.line[net.line.in_service].itertuples():
        grid.add_edge(line.from_bus, line.to_bus, lines=[line.Index])
    _remove_dead_ends(grid, occupied)
    for bus in [bus for bus, degree in grid.degree if degree == 2 and bus not in occupied]:
        (_, one_end, some), (_, other_end, others) = grid.edges(bus, data="lines")
        grid.remove_node(bus)
        grid.add_edge(one_end, other_end, lines=some + others)

    z_ohm, base_ohm = sequence_matrices(net), net.bus.vn_kv**2 / (3 * BASE_MVA)
    branches = [
        (start, end, z_ohm[net.line.index.get_indexer(lines)].sum(axis=0) / base_ohm[start], lines)
        for start, end, lines in grid.edges(data="lines")
    ]
    for trafo in net.trafo.itertuples():
        z1, z0 = (
            complex(vkr, np.sqrt(vk**2 - vkr**2)) / 100 * 3 * BASE_MVA / (trafo.sn_mva * trafo.parallel)
            for vk, vkr in [(trafo.vk_percent, trafo.vkr_percent), (trafo.vk0_percent, trafo.vkr0_percent)]
        )
        branches.append((trafo.hv_bus, trafo.lv_bus, np.eye(3) * z1 + (z0 - z1) / 3, []))
    return branches


def _remove_dead_ends(graph, occupied):
    while dead_ends := [node for node, degree in graph.degree if degree <= 1 and node not in occupied]:
        graph.remove_nodes_from(dead_ends)


def _add_physics(problem, feeder, factor, value, balanced_supply):
    """Add every step's state and its constraints, and return what the meters would read."""
    p_read, q_read = (value.loc[kind].reindex(feeder.customers, fill_value=0.0).to_numpy() for kind in "pq")
    v_read, at_meters = value.loc["v"].to_numpy(), feeder.pick(value.loc["v"].index)
    v, _, _ = feeder.load_flow(v_read.mean(axis=0), p_read + 1j * q_read)
    supply_pu = v_read.mean(axis=0) + (v_read - np.abs(at_meters @ v)).mean(axis=0)
    v, current, drawn = feeder.load_flow(supply_pu, p_read + 1j * q_read)

    phasors = ROTATION[:, None] if balanced_supply else np.diag(ROTATION)
    supply = problem.variable(np.tile(supply_pu, (phasors.shape[1], 1)))
    u_re, u_im = (
        casadi.vertcat(_times(part(phasors), supply), problem.variable(part(v[3:])))
        for part in (np.real, np.imag)
    )
    i_re, i_im = problem.variable(current.real), problem.variable(current.imag)
    drawn_re, drawn_im = problem.variable(drawn.real), problem.variable(drawn.imag)

    at_customers = feeder.pick(feeder.customers)
    for in_branches, into_customers in [(i_re, drawn_re), (i_im, drawn_im)]:  # (8)
        problem.require(
            _times(feeder.incidence.T[3:], in_branches) + _times(at_customers.T[3:], into_customers)
        )
    r, x = feeder.z_pu.real, feeder.z_pu.imag
    scale = casadi.repmat(casadi.vertcat(factor, 1)[feeder.section_of_wire], 1, value.shape[1])  # (14)
    problem.require(_times(feeder.incidence, u_re) - scale * (_times(r, i_re) - _times(x, i_im)))  # (9)
    problem.require(_times(feeder.incidence, u_im) - scale * (_times(r, i_im) + _times(x, i_re)))  # (10)

    served_re, served_im = _times(at_customers, u_re), _times(at_customers, u_im)
    p = served_re * drawn_re + served_im * drawn_im  # (12)
    q = served_im * drawn_re - served_re * drawn_im  # (13)
    magnitude = casadi.sqrt(_times(at_meters, u_re) ** 2 + _times(at_meters, u_im) ** 2)  # (11)
    p_rows, q_rows = ([feeder.customers.index(node) for node in value.loc[kind].index] for kind in "pq")
    return casadi.vertcat(p[p_rows, :], q[q_rows, :], magnitude)


def _times(matrix, expression):
    return casadi.mtimes(casadi.DM(sparse.csc_matrix(matrix, copy=True).sorted_indices()), expression)


class _Problem:
    """Collects variables and constraints, each a matrix, into the flat vectors that IPOPT takes."""

    def __init__(self):
        self.variables, self.constraints = [], []
        self.arguments = {name: [] for name in ("x0", "lbx", "ubx", "lbg", "ubg")}

    def variable(self, start, lower=-np.inf, upper=np.inf):
        symbol = casadi.MX.sym(f"x{len(self.variables)}", start.size)
        self.variables.append(symbol)
        for name, values in [("x0", start), ("lbx", lower), ("ubx", upper)]:
            self.arguments[name].append(np.broadcast_to(values, start.shape).ravel(order="F"))
        return casadi.reshape(symbol, *start.shape)

    def require(self, expression, upper=0.0):
        """0 <= expression <= upper."""
        self.constraints.append(casadi.vec(expression))
        self.arguments["lbg"].append(np.zeros(expression.numel()))
        self.arguments["ubg"].append(np.full(expression.numel(), upper))

    def absolute_sum(self, residual):
        """The exact linear relaxation, (6)-(7)."""
        (start,) = self.evaluate([residual], np.concatenate(self.arguments["x0"]))
        rho = self.variable(np.abs(start) + 1)
        self.require(rho - residual, np.inf)
        self.require(rho + residual, np.inf)
        return casadi.sum1(casadi.vec(rho))

    def evaluate(self, expressions, point):
        function = casadi.Function("evaluate", [casadi.vertcat(*self.variables)], expressions)
        return [values.full() for values in function.call([point])]

    def solver(self, objective):
        """IPOPT with the exact sparse Jacobian and Hessian, and the arguments to call it with."""
        nlp = {"x": casadi.vertcat(*self.variables), "f": objective, "g": casadi.vertcat(*self.constraints)}
        options = {"expand": True, "print_time": False, "ipopt": IPOPT_OPTIONS}
        arguments = {name: casadi.DM(np.concatenate(parts)) for name, parts in self.arguments.items()}
        return casadi.nlpsol("peer", "ipopt", nlp, options), arguments
