"""The unknown impedances as weights on fixed matrices, so that the circuit's equations are linear in them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_lineid import thresholds
from pp_lineid.arrays import SEQUENCES, Array, from_sequences, positive_sequence, sum_by, zero_sequence
from pp_lineid.estimator.model.circuit import Circuit
from pp_lineid.estimator.model.network import Impedances

NO_TRUST_STD = 3.0  # of the log factor: twenty times off is one deviation
UNRECORDED_SHARE, UNRECORDED_STD = 0.2, 1.5  # stands in for an R or X that is recorded as zero
ASYMMETRY_SHARE = 1 / 3  # of the doubt about the record: how far the phases of one line may differ
DOUBT_STD = 0.7  # of the way from a nameplate's zero sequence to that of pandapower's model
# Two patterns that span the ways in which three values can differ from their mean.
DEVIATIONS = np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]])
PAIRS = 1 - np.eye(3)


@dataclass(frozen=True)
class Constraints:
    length_bounds: tuple[float, float] | None = None
    non_negative: bool = False
    r_over_x: tuple[float, float] | None = None
    diagonally_dominant: bool = False
    self_over_mutual: tuple[float, float] | None = None
    equal_self: bool = False
    equal_mutual: bool = False

    @property
    def binds_entries(self) -> bool:
        return bool(self.non_negative or self.r_over_x or self.diagonally_dominant or self.self_over_mutual)


@dataclass(frozen=True)
class Slots:
    """Each is one weight's share of one diagonal block of the circuit's matrix."""

    sites: Array  # the unknowns of all such blocks
    block: Array  # which k of `sites`
    weight: Array
    matrix: Array  # (slots, k, k), in `basis`
    basis: Array  # the sequences, where they make every matrix diagonal, and else the phases
    n_weights: int

    @cached_property
    def entries(self) -> sparse.csc_array:
        """By weight, and by site, i, j and part: what multiplies a term's real and imaginary part."""
        parts = self.matrix.conj().reshape(len(self.block), len(self.basis) ** 2).view(float)
        slot, part = np.nonzero(parts)
        shape = (self.n_weights, len(self.sites) * 2 * len(self.basis))
        columns = self.block[slot] * parts.shape[1] + part
        return sparse.csc_array((parts[slot, part], (self.weight[slot], columns)), shape=shape)


class TransformerErrors(NamedTuple):
    """Each weight adds its matrix to a branch, so that a wrong nameplate stays out of the first cable."""

    branch: Array
    matrix: Array
    prior_std: Array
    names: list[str]


@dataclass(frozen=True)
class Parameters:
    """Lines of a group share their weights: factors first, then linear terms. Weights are by group, and
    end with those of the transformers."""

    circuit: Circuit
    group: Array  # by line; -1 if it is not estimated
    basis_ohm: Array  # (lines, weights of a group, k, k)
    held_ohm: Array  # (lines, k, k): what no weight multiplies
    n_factors: int
    scales_charging: bool
    transformers: TransformerErrors
    prior_std: Array  # by weight; of the logarithm, for factors

    @property
    def per_group(self) -> int:
        return self.basis_ohm.shape[1]

    @property
    def n_groups(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    @property
    def n_line_weights(self) -> int:
        return self.n_groups * self.per_group

    @property
    def is_factor(self) -> Array:
        of_groups = np.tile(np.arange(self.per_group) < self.n_factors, self.n_groups)
        return np.concatenate([of_groups, np.zeros(len(self.transformers.branch), bool)])

    def by_group(self, values: Array) -> Array:
        """A view of the lines' part of an array by weight, as (groups, weights of a group)."""
        return values[: self.n_line_weights].reshape(self.n_groups, self.per_group)

    def without_zero_sequence_of(self, lines: Array) -> "Parameters":
        """R0 and X0 are held in the groups that have no other lines. `lines` is a mask."""
        std, groups = self.prior_std.copy(), np.setdiff1d(np.arange(self.n_groups), self.group[~lines])
        self.by_group(std)[groups, 2 : self.n_factors] = 0.0
        return replace(self, prior_std=std)

    def impedances(self, weights: Array) -> Impedances:
        of_line = np.vstack([self.by_group(weights), np.zeros(self.per_group)])[self.group]
        z_ohm = self.held_ohm + np.einsum("lw,lwij->lij", of_line, self.basis_ohm)
        charging = np.where(self.group >= 0, of_line[:, 0], 1.0) if self.scales_charging else 1.0
        added = weights[self.n_line_weights : len(self.prior_std), None, None] * self.transformers.matrix
        return Impedances(
            z_ohm, charging, sum_by(self.transformers.branch, added, len(self.circuit.branches))
        )

    def slots(self) -> Slots:
        circuit, k = self.circuit, self.circuit.k
        lines = np.flatnonzero((self.group >= 0) & (circuit.branch_of_line >= 0))
        branch, first = circuit.branch_of_line[lines], self.group[lines] * self.per_group
        basis = self.basis_ohm[lines] / circuit.grid.lines.ohm_per_pu[lines, None, None, None]
        parts = [(circuit.branch_block(branch), first + w, basis[:, w]) for w in range(self.per_group)]
        if self.scales_charging:
            charged = circuit.line_y[lines].any(axis=(1, 2))
            for nodes in circuit.branches.ends[branch[charged]].T:
                parts.append((nodes, first[charged], circuit.line_y[lines[charged]]))
        last = np.arange(self.n_line_weights, len(self.prior_std))
        parts.append((circuit.branch_block(self.transformers.branch), last, self.transformers.matrix))
        block, weight, matrix = (np.concatenate(column) for column in zip(*parts, strict=True))
        keys, slot = np.unique(weight * circuit.n_blocks + block, return_inverse=True)
        blocks, position = np.unique(keys % circuit.n_blocks, return_inverse=True)
        sites = (blocks[:, None] * k + np.arange(k)).ravel()
        matrix, frame = _in_sequences(sum_by(slot, matrix, len(keys)))
        return Slots(sites, position, keys // circuit.n_blocks, matrix, frame, len(self.prior_std))


def _in_sequences(matrix: Array) -> tuple[Array, Array]:
    """Transposed matrices have three entries there in place of nine. Others stay as they are."""
    unit = np.eye(matrix.shape[-1])
    if len(unit) == 3:
        turned = np.linalg.inv(SEQUENCES) @ matrix @ SEQUENCES
        turned[np.abs(turned) < 1e-12 * np.abs(turned).max(axis=(1, 2), keepdims=True, initial=0.0)] = 0
        if not (turned * (1 - unit)).any():
            return turned, SEQUENCES
    return matrix, unit


def _transformer_errors(circuit: Circuit) -> TransformerErrors:
    branches = circuit.branches
    doubtful, every = (
        np.flatnonzero(branches.z_doubt.any(axis=(1, 2))),
        np.flatnonzero(branches.is_transformer),
    )
    parts = (
        (doubtful, branches.z_doubt[doubtful], DOUBT_STD, ""),
        (every, branches.z[every].real + 0j, thresholds.TRANSFORMER_R_STD, " R"),
        (every, 1j * branches.z[every].imag, thresholds.TRANSFORMER_X_STD, " X"),
    )
    winding = {
        b: np.count_nonzero(
            branches.element_type[:b][branches.element[:b] == branches.element[b]] == "trafo3w"
        )
        for b in every
    }
    return TransformerErrors(
        np.concatenate([own for own, *_ in parts]),
        np.concatenate([matrix for _, matrix, *_ in parts]),
        np.concatenate([np.full(len(own), std) for own, _, std, _ in parts]),
        [
            f"trafo {branches.element[b]}{part}"
            if branches.element_type[b] == "trafo"
            else f"trafo3w {branches.element[b]}{part} {winding[b]}"
            for own, _, _, part in parts
            for b in own
        ],
    )


def make_parameters(circuit: Circuit, params: str, prior_std: Array, constraints: Constraints) -> Parameters:
    """`prior_std` is by line: 0 holds it, and inf means that its record says nothing."""
    lines = circuit.grid.lines
    group = _groups(circuit, params, prior_std, constraints.binds_entries)
    recorded = np.nan_to_num(lines.z_ohm)
    factors, asymmetries, held, unrecorded = _basis(
        recorded, params, constraints.equal_self, constraints.equal_mutual
    )
    estimated, n_groups = group >= 0, group.max(initial=-1) + 1

    group_std = np.zeros(n_groups)
    np.maximum.at(group_std, group[estimated], np.minimum(prior_std[estimated], NO_TRUST_STD))
    factor_std = np.maximum(
        group_std[:, None], UNRECORDED_STD * (sum_by(group + 1, 1 * unrecorded, n_groups + 1)[1:] > 0)
    )
    asymmetry_std = np.repeat(ASYMMETRY_SHARE * np.minimum(group_std, 0.6)[:, None], len(asymmetries), axis=1)
    transformers = _transformer_errors(circuit)
    return Parameters(
        circuit,
        group,
        np.stack([*factors, *asymmetries], axis=1),
        np.where(estimated[:, None, None], held, lines.z_ohm),
        len(factors),
        params == "length",
        transformers,
        np.concatenate([np.hstack([factor_std, asymmetry_std]).ravel(), transformers.prior_std]),
    )


def _groups(circuit: Circuit, params: str, prior_std: Array, by_cable_type: bool) -> Array:
    """A section's lines share their factors, unless the user doubts them differently."""
    estimated = (prior_std > 0) & (circuit.section_of_line >= 0)
    if params == "line_type":
        key = circuit.grid.lines.cable_type
        usable = np.isfinite(circuit.grid.lines.z_ohm[:, 0, 0]) & (circuit.grid.lines.z_ohm[:, 0, 0] != 0)
        estimated = (prior_std > 0) & usable & np.isin(key, key[estimated])
    else:
        key = circuit.section_of_line * len(prior_std) + np.unique(prior_std, return_inverse=True)[1]
        if by_cable_type:  # one factor cannot bring two different cables within the same limits
            key = key * (circuit.grid.lines.cable_type.max(initial=0) + 1) + circuit.grid.lines.cable_type
    group = np.full(len(prior_std), -1)
    group[estimated] = np.unique(key[estimated], return_inverse=True)[1]
    return group


def _basis(
    z: Array, params: str, equal_self: bool, equal_mutual: bool
) -> tuple[list[Array], list[Array], Array, Array]:
    """The matrices of the factors and of the asymmetries, what is held, and which factors have no record."""
    nothing = np.zeros(len(z))
    if params == "length":
        return [z], [], np.zeros_like(z), np.zeros((len(z), 1), bool)
    z1 = positive_sequence(z)
    parts = [z1.real, z1.imag]
    unrecorded = np.column_stack([part == 0 for part in parts])
    r1, x1 = (np.where(part != 0, part, UNRECORDED_SHARE * np.abs(z1)) for part in parts)
    if z.shape[-1] == 1:
        return [r1[:, None, None] + 0j, 1j * x1[:, None, None]], [], np.zeros_like(z), unrecorded

    z0 = zero_sequence(z)
    factors = [from_sequences(nothing, r1 + 0j), from_sequences(nothing, 1j * x1)]
    if params == "rx":
        return factors, [], from_sequences(z0, nothing), unrecorded
    own = [(z0.real + 2 * r1) / 3 + 0j, 1j * (z0.imag + 2 * x1) / 3]
    # Mutual impedances near zero still differ between pairs of phases, by a share of the self impedance.
    mutual = [
        np.maximum(np.abs(z0.real - r1) / 3, 0.15 * own[0].real) + 0j,
        1j * np.maximum(np.abs(z0.imag - x1) / 3, 0.15 * own[1].imag),
    ]
    asymmetries = []
    if params in ("matrix", "diagonal") and not equal_self:
        asymmetries += [size[:, None, None] * np.diag(pattern) for size in own for pattern in DEVIATIONS]
    if params == "diagonal":
        return [size[:, None, None] * np.eye(3) for size in own], asymmetries, np.zeros_like(z), unrecorded
    if params == "matrix" and not equal_mutual:
        opposite = [PAIRS * pattern[(3 - np.add.outer(range(3), range(3))) % 3] for pattern in DEVIATIONS]
        asymmetries += [size[:, None, None] * pattern for size in mutual for pattern in opposite]
    factors += [from_sequences(z0.real + 0j, nothing), from_sequences(1j * z0.imag, nothing)]
    return factors, asymmetries, np.zeros_like(z), np.tile(unrecorded, 2)
