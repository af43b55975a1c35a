"""What `newton` and `trr` share: the part of the net that they can serve, their checks and their result."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from pp_lineid.arrays import Array, sum_by
from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import EstimationError, MeasurementError, OptionError
from pp_lineid.findings import Finding
from pp_lineid.grid.model import SIDES
from pp_lineid.methods.grammatikos.elimination import Block, Linearisation, blocks
from pp_lineid.methods.grammatikos.mismatch import Mismatch
from pp_lineid.methods.nodal import Nodal, Tree, bus_names, covariance_root, radial_tree, read_nodal
from pp_lineid.methods.sections import Sections, find_sections, line_names, section_estimate, unused_readings

SINGULAR_RCOND = 1e-10
RUNAWAY_FACTOR = 1000
LARGEST_ANGLE = np.pi / 4
CAUSES = "The voltage noise is too large for the drops, or the record is far off. Use method='wls'."
STEPS_FOR_SCATTER = 20  # from here on, the residuals tell the noise better than a stated figure does
HARMLESS_NOISE_SHARE = 0.01  # of the mean square of a voltage drop


@dataclass(frozen=True)
class Problem:
    task: Task
    nodal: Nodal  # complete steps only
    sections: Sections
    estimated: Array  # the sections that `mismatch.free` stands for
    nodes: Array  # the grid's node for each node of `mismatch`
    mismatch: Mismatch
    start: Linearisation
    findings: list[Finding]


def check_options(tolerance: float, max_iterations: int | None) -> None:
    if not (isinstance(tolerance, Real) and 1e-15 <= tolerance < 1):
        raise OptionError(f"tolerance is {tolerance!r}. Give a number from 1e-15 to under 1, such as 1e-6.")
    if max_iterations is not None and not (isinstance(max_iterations, Integral) and max_iterations > 0):
        raise OptionError(f"max_iterations is {max_iterations!r}. Give a positive whole number.")


def set_up(task: Task, method: str, *, balance_slacks: bool) -> Problem:
    """The problem on each subtree whose buses are all metered. The bus that feeds it is its slack."""
    tree, nodal = radial_tree(task.grid, method), read_nodal(task.grid, task.readings)
    sections = find_sections(task, nodal)
    served, lower_end, findings = _metered_subtrees(task, tree, nodal, sections, method)
    sides = served[:, None], np.column_stack([1 - lower_end, lower_end])
    upper, lower = sections.ends[sides].T
    nodes = np.concatenate([lower, np.setdiff1d(upper, lower)])
    position = np.full(task.grid.n_nodes, -1)
    position[nodes] = np.arange(len(nodes))

    is_balanced = np.arange(len(nodes)) < len(lower)
    if balance_slacks:
        is_balanced |= nodal.has_injection[nodes] & ~np.isin(nodes, np.delete(sections.ends, served, axis=0))
    has_angles = np.isfinite(nodal.angle[:, nodes]).all(axis=1).any()
    needed = [nodal.v[:, nodes], nodal.injection[:, nodes[is_balanced]]]
    nodal, gaps = nodal.without_gaps(*needed, *([nodal.angle[:, nodes]] if has_angles else []))
    unused = (
        column
        for column, channel in enumerate(task.readings.channels)
        if channel.element_type in SIDES or (channel.kind == "va" and not has_angles)
    )
    findings += gaps + unused_readings(task, unused, method)

    gain = sections.gain[sides]
    end_shunt = (sections.y[sides] * np.abs(gain) ** 2).ravel()
    mismatch = Mismatch(
        parent=position[upper],
        z=sections.z[served],
        gain=gain if has_angles else np.abs(gain),  # unknown angles take up a transformer's shift
        share=sections.share[sides],
        free=np.flatnonzero(sections.is_free[served]),
        balanced=np.flatnonzero(is_balanced),
        shunt=sections.node_shunt[nodes]
        + sum_by(position[sections.ends[sides].ravel()], end_shunt, len(nodes)),
        v=nodal.v[:, nodes],
        injection=nodal.injection[:, nodes],
        angle=nodal.angle[:, nodes] if has_angles else None,
    )
    if len(nodal) < 2 and not has_angles:
        raise MeasurementError(
            f"method={method!r} needs two steps with different loads, or one with the voltage angle ('va') "
            "of every bus. The readings have one complete step."
        )
    estimated, start = served[mismatch.free], Linearisation(mismatch, mismatch.start())
    if start.rcond < SINGULAR_RCOND:
        raise EstimationError(
            f"The Jacobian is singular (reciprocal condition number {start.rcond:.1e}): the readings do not "
            f"fix R and X of {line_names(task, sections, estimated[start.undetermined(SINGULAR_RCOND)])}. "
            "Give steps whose loads are not zero and differ in size and power factor, or use method='wls'."
        )
    return Problem(task, nodal, sections, estimated, nodes, mismatch, start, findings)


def _metered_subtrees(
    task: Task, tree: Tree, nodal: Nodal, sections: Sections, method: str
) -> tuple[Array, Array, list[Finding]]:
    """Their sections from the supply outwards, and which end of each is the lower one."""
    rank = np.argsort(tree.order)[sections.ends]
    upper, lower = tree.order[np.sort(rank, axis=1)].T
    lacking = np.zeros(task.grid.n_nodes, int)
    lacking[lower] = ~(nodal.has_voltage & nodal.has_injection)[lower]
    is_served = (tree.sum_below(lacking)[lower] == 0) & nodal.has_voltage[upper]
    served = np.flatnonzero(is_served)[np.argsort(rank.max(axis=1)[is_served])]
    missed = np.flatnonzero(sections.is_free & ~is_served)

    lacking[upper[missed]] |= ~nodal.has_voltage[upper[missed]]
    need = (
        f"method={method!r} needs |V| at both ends of a line, and |V|, P and Q at every bus beyond it. "
        f"Readings are missing at {bus_names(task.grid, np.flatnonzero(lacking))}."
    )
    if not sections.is_free.any():
        raise OptionError("None of the lines to estimate carries a load. Choose other `lines`.")
    if not sections.is_free[served].any():
        raise OptionError(f"{need} Use method='wls', which takes any set of meters.")
    message = f"{need} So {line_names(task, sections, missed)} is left alone; method='wls' can do without."
    return served, rank.argmax(axis=1)[served], [Finding("unobservable", message)] if len(missed) else []


def conclude(problem: Problem, x: Array, converged: bool, iterations: int, **details: float) -> Estimate:
    mismatch, n = problem.mismatch, len(problem.estimated)
    end = Linearisation(mismatch, x)
    if end.rcond < SINGULAR_RCOND:
        raise ran_into_singularity(problem, end, iterations)
    angles = np.abs(x[mismatch.n_parameters :]).reshape(mismatch.n_steps, -1)
    if converged and (angles > LARGEST_ANGLE).any():
        raise EstimationError(
            f"The iteration ended at a false solution, with an angle of {np.degrees(angles.max()):.0f}° "
            f"across a line. {CAUSES}"
        )
    root = end.inverse_root()
    effects = (_noise_on_gradient(problem, block) @ root @ root.T for block in blocks(mismatch, x))
    covariance = np.asarray(sum(effect.T @ effect for effect in effects))
    return section_estimate(
        problem.task,
        problem.sections,
        problem.estimated,
        mismatch.impedances(x),
        covariance_root(covariance[:n, :n]),
        covariance_root(covariance[n:, n:]),
        converged=converged,
        iterations=iterations,
        findings=problem.findings + _noisy_drops(problem),
        details={
            "rcond": problem.start.rcond,
            "uses_angles": mismatch.angle is not None,
            "largest_mismatch_mva": float(np.abs(mismatch.residual(x)).max() * problem.task.grid.base_mva),
            **details,
        },
    )


def check_runaway(problem: Problem, x: Array) -> None:
    mismatch = problem.mismatch
    ran_away = ~(np.abs(mismatch.impedances(x)) < RUNAWAY_FACTOR * np.abs(mismatch.z[mismatch.free]))
    if ran_away.any():
        raise EstimationError(
            f"No convergence: the impedance of "
            f"{line_names(problem.task, problem.sections, problem.estimated[ran_away])} grew to over "
            f"{RUNAWAY_FACTOR} times its record. {CAUSES}"
        )


def ran_into_singularity(problem: Problem, at: Linearisation, iterations: int) -> EstimationError:
    lines = line_names(problem.task, problem.sections, problem.estimated[at.undetermined(SINGULAR_RCOND)])
    return EstimationError(
        f"The Jacobian became singular at {lines} after {iterations} iterations (reciprocal condition number "
        f"{at.rcond:.1e}). {CAUSES}"
    )


def _noise_on_gradient(problem: Problem, block: Block) -> Array:
    """A row for each independent error, to first order. The paper gives no intervals; these give ours."""
    mismatch, nodal = block.mismatch, problem.nodal
    if len(nodal) >= STEPS_FOR_SCATTER:
        by_step = block.by_impedance * block.residual[:, None]
        gradients = by_step.reshape(mismatch.n_steps, -1, mismatch.n_parameters).sum(axis=1)
        return gradients * np.sqrt(len(nodal) / (len(nodal) - 2))

    def std(values: Array, nodes: Array) -> Array:
        return values[block.steps][:, nodes]

    balanced = problem.nodes[mismatch.balanced]
    power_std = np.hstack([std(nodal.p_std, balanced), std(nodal.q_std, balanced)])
    effects = [
        block.by_impedance * power_std.reshape(-1, 1),
        mismatch.by_magnitude(block.x).T
        @ block.by_impedance
        * std(nodal.v_std, problem.nodes).reshape(-1, 1),
    ]
    if mismatch.angle is not None:
        by_angle = mismatch.by_measured_angle(block.x)
        effects.append(by_angle.T @ block.by_impedance * std(nodal.angle_std, problem.nodes).reshape(-1, 1))
    return np.vstack(effects)


def _noisy_drops(problem: Problem) -> list[Finding]:
    """The mismatch divides the voltage noise by the impedance, so a larger impedance seems to fit better."""
    readings = problem.task.readings
    if not readings.std_is_stated[readings.columns_of_kind("v")].any():
        return []
    ends = problem.sections.ends[problem.estimated]
    drop = np.diff(problem.nodal.v[:, ends])[..., 0]
    noise = (problem.nodal.v_std[:, ends] ** 2).sum(axis=2)
    noisy = noise.sum(axis=0) > HARMLESS_NOISE_SHARE * (drop**2).sum(axis=0)
    message = (
        f"The voltage noise is large beside the drop along "
        f"{line_names(problem.task, problem.sections, problem.estimated[noisy])}. This method then "
        "overstates impedances, by more than its intervals show. method='wls' and method='tls' do not."
    )
    return [Finding("noise_bias", message)] if noisy.any() else []
