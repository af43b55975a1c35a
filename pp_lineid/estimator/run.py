"""What `wls` and `wlav` share: their options, the fit of each zone, and its translation into lines."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from pp_lineid.arrays import Array, positive_sequence
from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import NetError, OptionError, listed
from pp_lineid.estimator.assessment.advice import best_extra_meter
from pp_lineid.estimator.assessment.diagnosis import diagnose
from pp_lineid.estimator.assessment.validation import Validation, merge_validations
from pp_lineid.estimator.calibration.loop import Fit, Settings
from pp_lineid.estimator.faults.repairs import fit_with_repairs, repair_findings
from pp_lineid.estimator.model.parameters import Constraints, make_parameters
from pp_lineid.estimator.model.wiring import wire
from pp_lineid.estimator.selection import most_informative_steps
from pp_lineid.estimator.solver.limits import make_limits
from pp_lineid.estimator.solver.posterior import holding
from pp_lineid.estimator.zones import Feed, Zone, feed_of, find_zones, stand_in_bus, zone_data
from pp_lineid.findings import Finding
from pp_lineid.readings.model import Readings

UNOBSERVABLE_SHARE = 0.99  # of the prior's variance that is left
WEAK_SHARE = 0.5
USEFUL_STD = 0.5  # of a log factor: beyond it a line is weak, however little its record was trusted
MOST_UNKNOWNS = 8000  # in one zone, whose normal equations then take 4 GB


@dataclass(frozen=True)
class Options(Constraints):
    power_factor: float = 0.95
    max_steps: int | None = None
    max_iterations: int = 60


def read_options(method: str, task: Task, given: dict[str, Any]) -> Options:
    names = [field.name for field in fields(Options)]
    if unknown := sorted(set(given) - set(names)):
        raise OptionError(f"Method {method!r} has no option {listed(unknown)}. It has: {listed(names, 20)}.")
    options = Options(**given)
    for name in ("length_bounds", "r_over_x", "self_over_mutual"):
        pair = getattr(options, name)
        if pair is not None and not (
            np.shape(pair) == (2,)
            and all(isinstance(v, Real) for v in pair)
            and 0 <= pair[0] < pair[1] < np.inf
        ):
            raise OptionError(f"{name} must be two numbers (low, high) with 0 <= low < high, not {pair!r}.")
    for name in ("max_steps", "max_iterations"):
        count = getattr(options, name)
        if not (isinstance(count, int | np.integer) and count > 0) and (name, count) != ("max_steps", None):
            raise OptionError(f"{name} must be a whole number above zero, not {count!r}.")
    if not (isinstance(options.power_factor, Real) and 0 < options.power_factor <= 1):
        raise OptionError(f"power_factor must be above 0 and at most 1, not {options.power_factor!r}.")
    if options.length_bounds is not None and task.params != "length":
        raise OptionError("length_bounds needs params='length'.")
    for name in (
        "non_negative",
        "r_over_x",
        "diagonally_dominant",
        "self_over_mutual",
        "equal_self",
        "equal_mutual",
    ):
        if not getattr(options, name):
            continue
        if task.params == "length":
            raise OptionError(f"{name} cannot act on a length. Use params='rx', 'sequence' or 'matrix'.")
        if task.grid.conductors == 1 and name not in ("non_negative", "r_over_x"):
            raise OptionError(f"{name} constrains 3×3 matrices, so it needs readings with a phase.")
    return options


def estimate_jointly(task: Task, options: Options, finish: Callable[[Fit, Estimate], None]) -> Estimate:
    """`finish` is the method's own part: it gets each zone's least-squares fit, and completes it."""
    readings = task.readings
    if options.max_steps is not None:
        readings = readings.at_steps(most_informative_steps(readings, options.max_steps))
    feeds: list[Feed] = []
    parts = []
    # A cable type's factors are common to all zones, so its fit cannot be split.
    zones = find_zones(task.grid, readings, may_split=task.params != "line_type")
    for zone in zones:
        grid, own_readings = zone_data(task.grid, readings, zone, feeds)
        own = replace(task, grid=grid, readings=own_readings, prior_std=task.prior_std[zone.lines])
        fit, repair = fit_with_repairs(own_readings, partial(start_fit, own, options))
        if zone.feeding_node >= 0:
            feeds.append(feed_of(zone, fit))
        part = estimate_of(fit, own.prior_std)
        part.findings[:0] = repair_findings(own_readings, repair)
        part.true_phase = {own_readings.channels[column]: phase for column, phase in repair.phase}
        finish(fit, part)
        part.z_ohm = _physical(fit.parameters.impedances(fit.x).z_ohm, part.is_changed)
        part.converged, part.iterations = fit.converged, max(part.iterations, fit.iterations)
        parts.append(part)
    estimate = parts[0] if grid is task.grid else _merge(task, zones, parts)
    estimate.details["steps"] = len(readings)
    return estimate


def start_fit(task: Task, options: Options, readings: Readings) -> Fit:
    prior_std = task.prior_std
    if options.length_bounds is not None:  # (15) and (16): the range is three deviations
        prior_std = np.minimum(prior_std, np.ptp(options.length_bounds) / 3)
    problem = wire(task.grid, readings, options.power_factor)
    parameters = make_parameters(problem.circuit, task.params, prior_std, options)
    n_unknowns = len(parameters.prior_std) + len(problem.role)
    if n_unknowns > MOST_UNKNOWNS:
        raise NetError(
            f"One connected part of the net has {n_unknowns:,} unknowns, and {MOST_UNKNOWNS:,} is the limit. "
            "Estimate its feeders one by one (pandapower.toolbox.select_subnet), or use params='length'."
        )
    limits = make_limits(parameters, options, n_unknowns)
    settings = Settings(
        task.accuracy_class / 300, options.max_iterations, limits, on_iteration=task.on_iteration
    )
    return Fit(problem, parameters, settings)


def estimate_of(fit: Fit, prior_std: Array) -> Estimate:
    parameters, n_lines = fit.parameters, len(prior_std)
    left, std = parameters.by_group(fit.share_left.diagonal()), parameters.by_group(fit.prior.std)
    unobservable = left.min(axis=1, initial=1.0) > UNOBSERVABLE_SHARE
    is_known = (left < WEAK_SHARE) & (left * std**2 < USEFUL_STD**2)
    weak = ~is_known[:, : min(2, parameters.n_factors)].any(axis=1)
    findings = [*fit.problem.findings, *diagnose(fit), *best_extra_meter(fit, np.flatnonzero(weak))]
    roots = _roots(fit)
    if unobservable.any() and fit.settings.limits is None:
        held = np.flatnonzero(np.repeat(unobservable, parameters.per_group))
        fit.x, fit.prior = holding(held, fit.share_left, fit.prior, fit.x), fit.prior.with_std(held, 0.0)
    else:  # a limit moves a line that the data do not
        unobservable[:] = False
    of_group = np.where(unobservable, "unobservable", np.where(weak, "weak", "estimated"))
    status = np.where(prior_std > 0, np.append(of_group, "unobservable")[parameters.group], "fixed").astype(
        object
    )
    section = np.where(parameters.group >= 0, parameters.group, parameters.n_groups + np.arange(n_lines))
    z_ohm = parameters.circuit.grid.lines.z_ohm
    return Estimate(z_ohm, *roots, status, section, fit.converged, fit.iterations, findings)


def _roots(fit: Fit) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The first weight of a group alone sets R1, and the second X1, unless the first is a length."""
    parameters, roots = fit.parameters, list[sparse.csr_array]()
    lines = np.flatnonzero(parameters.group >= 0)
    for part, own in ((np.real, 0), (np.imag, min(1, parameters.n_factors - 1))):
        if own or not roots:
            weights = np.arange(parameters.n_groups) * parameters.per_group + own
            values, vectors = np.linalg.eigh(fit.share_left[np.ix_(weights, weights)])
            root = fit.prior.scale(fit.x)[weights, None] * vectors * np.sqrt(np.maximum(values, 0))
        ohm = part(positive_sequence(parameters.basis_ohm[lines, own]))
        to_lines = sparse.csr_array(
            (ohm, (lines, parameters.group[lines])), (len(parameters.group), len(weights))
        )
        roots.append(to_lines @ sparse.csr_array(root))
    return roots[0], roots[1]


def _physical(z_ohm: Array, changed: Array) -> Array:
    """Move a matrix towards its transposed one, which is physical, until R and X are positive definite."""
    if z_ohm.shape[-1] == 1:
        return z_ohm
    z = z_ohm[changed]
    own, pairs = np.trace(z, axis1=1, axis2=2)[:, None, None] / 3, 1 - np.eye(3)
    transposed = own * np.eye(3) + np.sum(z * pairs, axis=(1, 2), keepdims=True) / 6 * pairs
    for part, unit in ((np.real, 1), (np.imag, 1j)):
        floor, least = np.linalg.eigvalsh(part(transposed))[:, 0], np.linalg.eigvalsh(part(z))[:, 0]
        # The least eigenvalue is concave, so this share of the way lifts it to a hundredth of the floor.
        share = np.divide(
            0.01 * floor - least, floor - least, out=np.zeros(len(z)), where=least < 0.01 * floor
        )
        z = z + unit * share[:, None, None] * part(transposed - z)
    z_ohm[changed] = z
    return z_ohm


def _merge(task: Task, zones: list[Zone], parts: list[Estimate]) -> Estimate:
    n_lines = len(task.grid.lines)
    z_ohm, section = task.grid.lines.z_ohm.copy(), np.arange(n_lines)
    status = np.where(task.prior_std > 0, "unobservable", "fixed").astype(object)
    for number, (zone, part) in enumerate(zip(zones, parts, strict=True), start=1):
        own = part.is_changed
        lines = zone.lines[own]
        z_ohm[lines], status[lines] = part.z_ohm[own], part.status[own]
        section[lines] = number * n_lines + part.section[own]
    positions = np.concatenate([zone.lines for zone in zones])
    to_lines = sparse.eye_array(n_lines, format="csc")[:, positions]
    validations: list[Validation] = [part.validation for part in parts if part.validation]
    return Estimate(
        z_ohm,
        sparse.csr_array(to_lines @ sparse.block_diag([part.r_root for part in parts])),
        sparse.csr_array(to_lines @ sparse.block_diag([part.x_root for part in parts])),
        status,
        section,
        all(part.converged for part in parts),
        max(part.iterations for part in parts),
        [_on_its_trafo(finding) for part in parts for finding in part.findings],
        {name: sum(part.details[name] for part in parts) for name in parts[0].details}
        | {"zones": len(parts)},
        merge_validations(validations) if validations else None,
        {channel: phase for part in parts for channel, phase in part.true_phase.items()},
    )


def _on_its_trafo(finding: Finding) -> Finding:
    if finding.element_type != "bus" or finding.element is None or finding.element >= 0:
        return finding
    trafo = stand_in_bus(finding.element)
    message = finding.message.replace(
        f"bus {finding.element}", f"The feeder behind trafo {trafo}, seen as one meter,"
    )
    kind = "transformer_tap" if finding.kind in ("meter_offset", "noisy_meter") else finding.kind
    return Finding(kind, message, "trafo", trafo)
