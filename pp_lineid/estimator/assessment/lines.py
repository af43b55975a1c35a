"""A fit as impedances by line, each with its status and its share of the covariance."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_lineid import thresholds
from pp_lineid.arrays import Array, positive_sequence, zero_sequence
from pp_lineid.contracts import Estimate
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.solver.posterior import holding


def statuses(fit: Fit) -> Array:
    """By section."""
    parameters = fit.parameters
    left, std = parameters.by_group(fit.covariance.share_left), parameters.by_group(fit.prior.std)
    # A limit moves a line that the data do not.
    is_unseen = (left.min(axis=1, initial=1.0) > thresholds.UNOBSERVABLE_SHARE) & (fit.model.limits is None)
    is_known = (left < thresholds.WEAK_SHARE) & (left * std**2 < thresholds.USEFUL_STD**2)
    is_weak = ~is_known[:, : min(2, parameters.n_factors)].any(axis=1)
    return np.where(is_unseen, "unobservable", np.where(is_weak, "weak", "estimated"))


def with_unseen_lines_held(fit: Fit) -> Fit:
    """They stay as recorded, so the others must make up for that."""
    held = np.flatnonzero(np.repeat(statuses(fit) == "unobservable", fit.parameters.per_group))
    if not len(held):
        return fit
    return replace(
        fit, x=holding(held, fit.covariance.matrix, fit.prior, fit.x), prior=fit.prior.with_std(held, 0.0)
    )


def estimate_of(fit: Fit, prior_std: Array, x: Array, widening: float = 1.0) -> Estimate:
    """At `x`, with the fit's deviations times `widening`."""
    parameters, n_lines = fit.parameters, len(prior_std)
    of_group = np.append(statuses(fit), "unobservable")
    status = np.where(prior_std > 0, of_group[parameters.group], "fixed").astype(object)
    section = np.where(parameters.group >= 0, parameters.group, parameters.n_groups + np.arange(n_lines))
    is_changed = np.isin(status, ("estimated", "weak"))
    z_ohm = _physical(parameters.impedances(x).z_ohm, is_changed)
    # Errors that all current transformers share turn and scale every line alike, and no reading shows them.
    powers = fit.problem.has_role(Role.POWER, Role.FLOW, Role.CURRENT)
    class_std = float(np.sqrt(np.mean(fit.problem.class_std[powers] ** 2)))
    scale_std = np.hypot(class_std, thresholds.AVERAGED_POWER_STD * fit.problem.readings.is_averaged)
    shared = np.array([scale_std, 1j * thresholds.CT_ANGLE_OVER_RATIO_ERROR * class_std])
    unseen_ohm = np.where(is_changed, positive_sequence(z_ohm), 0)[:, None] * shared
    r_root, x_root = (
        sparse.hstack([widening * root, sparse.csr_array(part(unseen_ohm))], format="csr")
        for root, part in zip(_roots(fit), (np.real, np.imag), strict=True)
    )
    estimate = Estimate(z_ohm, r_root, x_root, status, section, fit.converged, fit.passes)
    if z_ohm.shape[-1] == 3:
        estimate.z0_std_ohm = _zero_sequence_std(fit, widening, zero_sequence(z_ohm)[:, None] * shared)
    return estimate


def _roots(fit: Fit) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The first weight of a group alone sets R1, and the second X1, unless the first is a length."""
    parameters, roots = fit.parameters, list[sparse.csr_array]()
    lines = np.flatnonzero(parameters.group >= 0)
    for part, own in ((np.real, 0), (np.imag, min(1, parameters.n_factors - 1))):
        if own or not roots:
            weights = np.arange(parameters.n_groups) * parameters.per_group + own
            values, vectors = np.linalg.eigh(fit.covariance.matrix[np.ix_(weights, weights)])
            root = fit.prior.scale(fit.x)[weights, None] * vectors * np.sqrt(np.maximum(values, 0))
        ohm = part(positive_sequence(parameters.basis_ohm[lines, own]))
        to_lines = sparse.csr_array(
            (ohm, (lines, parameters.group[lines])), (len(parameters.group), len(weights))
        )
        roots.append(to_lines @ sparse.csr_array(root))
    return roots[0], roots[1]


def _zero_sequence_std(fit: Fit, widening: float, unseen_ohm: Array) -> Array:
    """One factor sets R0 and one X0, as in the positive sequence. NaN where none does."""
    parameters = fit.parameters
    std = np.vstack([parameters.by_group(fit.std), np.zeros(parameters.per_group)])[parameters.group]
    ohm = widening * std * zero_sequence(parameters.basis_ohm)
    r_std, x_std = (np.linalg.norm(part(np.hstack([ohm, unseen_ohm])), axis=1) for part in (np.real, np.imag))
    return np.where(
        np.abs(ohm).max(axis=1) > 1e-9 * np.abs(unseen_ohm[:, 0]), r_std + 1j * x_std, np.nan + 1j * np.nan
    )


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
            0.01 * floor - least,
            floor - least,
            out=np.zeros(len(z)),
            where=(least < 0.01 * floor) & (floor > 0),
        )
        z = z + unit * share[:, None, None] * part(transposed - z)
    z_ohm[changed] = z
    return z_ohm
