"""Starts a fit from another one of the same grid, whose structure or steps may differ."""

from dataclasses import replace

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.model.noise import Noise
from pp_lineid.estimator.model.unknowns import Model
from pp_lineid.estimator.solver.posterior import Prior


def carried_over(earlier: Fit, model: Model, prior: Prior, noise: Noise) -> tuple[Array, Noise, Prior]:
    """The unknowns, the noise and the prior. What the earlier fit does not know is as given."""
    x, std, old, new = prior.centre, prior.std.copy(), earlier.parameters, model.parameters
    old_row = old.circuit.grid.lines.index.get_indexer(new.circuit.grid.lines.index)
    lines = np.flatnonzero((new.group >= 0) & (old_row >= 0) & (old.group[old_row] >= 0))
    groups, old_groups, shared = (
        new.group[lines],
        old.group[old_row[lines]],
        min(old.per_group, new.per_group),
    )
    new.by_group(x)[groups, :shared] = old.by_group(earlier.x)[old_groups, :shared]
    new.by_group(std)[groups, :shared] = old.by_group(earlier.prior.std)[old_groups, :shared]
    if old.transformers.names == new.transformers.names:
        x[model.blocks.transformers] = earlier.x[earlier.model.blocks.transformers]

    position = {name: n for n, name in enumerate(earlier.problem.names)}
    source = np.array([position.get(name, -1) for name in model.problem.names])
    is_known, gains = source >= 0, model.blocks.gains
    x[gains] = earlier.gains[source] * (is_known & (std[gains] > 0))
    noise = replace(
        noise,
        scale=np.where(is_known, earlier.noise.scale[source], 1.0),
        overdispersion=earlier.noise.overdispersion,
    )
    moving = np.where(is_known, earlier.noise.is_moving[source], noise.is_moving)
    return x, noise.with_moving(moving), replace(prior, std=std)
