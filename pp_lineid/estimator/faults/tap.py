"""Hypothesis: a transformer's ratio is not the recorded one.

Each ratio that the meters can see is an unknown of every fit, so this one needs no search.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.contracts import Proposal
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.zones.split import stand_in_bus
from pp_lineid.findings import Finding
from pp_lineid.grid.edits import SetValue
from pp_lineid.grid.model import Grid, components


class Seen(NamedTuple):
    """How much higher a transformer's low-side voltage is than recorded."""

    element_type: str
    element: int
    error: float
    std: float
    movement: float = 0.0  # from step to step
    since: object = None  # the time of its one move
    level: int = -1  # of its high side, if no meter reads that


def conclusions(fit: Fit) -> tuple[list[Finding], list[Proposal]]:
    findings, proposals = [], []
    for seen in _against_their_neighbours(list(_ratios(fit))):
        name = f"{seen.element_type} {seen.element}"
        change = (
            f"gives a voltage {abs(seen.error):.1%} {'higher' if seen.error > 0 else 'lower'} than recorded"
        )
        if seen.since is not None:
            change = f"changed its ratio at {seen.since}, and now {change}"
        is_off = abs(seen.error) > max(
            thresholds.RATIO_SIGMAS * seen.std, seen.movement, thresholds.LEAST_RATIO_ERROR
        )
        if seen.movement:
            message = f"{name} changes its ratio from step to step, which was fitted at each step."
            findings.append(Finding("transformer_tap", message, *seen[:2]))
        elif is_off or seen.since is not None:
            findings.append(Finding("transformer_tap", f"{name} {change}. This was allowed for.", *seen[:2]))
        if (
            is_off
            and seen.element_type == "trafo"
            and abs(seen.error) > thresholds.RATIO_SIGMAS * seen.movement
        ):
            proposals.append(_proposal(fit.problem.circuit.grid, seen, change))
    return findings, proposals


def _ratios(fit: Fit) -> Iterator[Seen]:
    problem, circuit = fit.problem, fit.problem.circuit
    branches, std = circuit.branches, fit.std[fit.model.blocks.gains]
    level = components(circuit.n_nodes, branches.ends[~branches.is_transformer])
    meters = {problem.channel(c)[2::3]: c for c in np.flatnonzero(problem.role == Role.VOLTAGE).tolist()}
    level_of = {c: level[circuit.node[circuit.grid.node_of_bus[bus]]] for (bus, _), c in meters.items()}
    real = [c for c in level_of if problem.channel(c).element >= 0]
    n_meters = np.bincount([level_of[c] for c in real], minlength=level.max() + 1)
    # A fixed error of the meters on either side looks just the same, so their class is always allowed for.
    of_meters = np.median(problem.class_std[list(level_of)]) ** 2 / np.maximum(n_meters, 1)

    def as_read(x: Array, high: int, low: int) -> float:
        """A fit may share a difference between the ratio and the meters in any way. This undoes it."""
        gains = x[fit.model.blocks.gains]
        of_high, of_low = (
            np.median([gains[c] for c in real if level_of[c] == n] or [0.0]) for n in (high, low)
        )
        return float((1 - of_high) / (1 - of_low))

    taps = {problem.sources[c].owner: c for c in np.flatnonzero(problem.role == Role.TAP).tolist()}
    for branch in np.flatnonzero(branches.is_transformer).tolist():
        owner, (high, low) = (
            (branches.element_type[branch], int(branches.element[branch])),
            level[branches.ends[branch]],
        )
        meter_std, unread = np.sqrt(of_meters[high] + of_meters[low]), -1 if n_meters[high] else int(high)
        if (c := taps.pop(owner, None)) is None:
            if n_meters[low] and unread >= 0:  # it stands in for the supply's voltage
                yield Seen(*owner, 0.0, meter_std, level=unread)
        elif fit.noise.is_moving[c]:
            error, movement, since = _latest(fit, c - problem.n_outputs)
            yield Seen(
                *owner, (1 + error) * as_read(fit.sums.at, high, low) - 1, meter_std, movement, since, unread
            )
        else:
            yield Seen(
                *owner,
                (1 - fit.gains[c]) * as_read(fit.x, high, low) - 1,
                max(meter_std, std[c] * (unread < 0)),
                level=unread,
            )
    for c in level_of.keys() - set(
        real
    ):  # a zone that was fitted alone has its ratio in its supply's voltage
        high, error = level_of[c], fit.gains[c] / (1 - fit.gains[c])
        doubt = np.sqrt(2 * of_meters[high] + std[c] ** 2 * bool(n_meters[high]))
        yield Seen(
            "trafo",
            stand_in_bus(problem.channel(c).element),
            error,
            doubt,
            level=-1 if n_meters[high] else int(high),
        )


def _latest(fit: Fit, position: int) -> tuple[float, float, object]:
    """Its error, its movement, and the time of its one move, after which it counts as it was at the end."""
    variance = fit.sums.input_variance[:, position]
    is_seen = fit.sums.sees(fit.noise)[:, position] & (variance <= 10 * np.nanmedian(variance))  # not at gaps
    if is_seen.sum() < 2:
        return 0.0, 0.0, None
    time, ratio = fit.problem.readings.time[is_seen], fit.states.inputs[is_seen, position]
    n, before = np.arange(1, len(ratio)), np.cumsum(ratio - ratio.mean())[:-1]
    explained = before**2 / (n * (len(ratio) - n))
    if explained.max() > thresholds.ONE_MOVE_SHARE * ratio.var():
        return float(ratio[n[explained.argmax()] :].mean()), 0.0, time[n[explained.argmax()]]
    movement = float(ratio.std())
    return float(ratio.mean()), movement * (movement > thresholds.LEAST_RATIO_ERROR), None


def _against_their_neighbours(ratios: list[Seen]) -> Iterator[Seen]:
    """Without a meter on the high side only differences show. Most transformers are then taken as right."""
    for seen in ratios:
        if seen.level < 0:
            yield seen
            continue
        errors = np.array([other.error for other in ratios if other.level == seen.level])
        usual = float(np.quantile(errors, 0.5, method="lower" if seen.error > errors.min() else "higher"))
        has_majority = np.mean(np.abs(errors - usual) < thresholds.RATIO_SIGMAS * seen.std) > 0.5
        yield seen._replace(
            error=(1 + seen.error) / (1 + usual) - 1, level=-1 if has_majority else seen.level
        )


def _proposal(grid: Grid, seen: Seen, change: str) -> Proposal:
    ratio, gain = grid.ratios[seen.element], 1 + seen.error
    misses = {tap: abs(of_tap - gain) for tap, of_tap in ratio.lv_gain_of_tap.items() if tap != ratio.tap_pos}
    fitting = sorted(
        (tap for tap in misses if misses[tap] < thresholds.TAP_SIGMAS * seen.std), key=misses.__getitem__
    )
    if fitting:
        kind, column, old, new = "tap", "tap_pos", ratio.tap_pos, float(fitting[0])
        message = (
            f"Read the tap of trafo {seen.element}: it {change}, as at position {new:g} in place of {old:g}."
        )
    else:
        kind, column, old, new = "ratio", "vn_lv_kv", ratio.vn_lv_kv, float(f"{ratio.vn_lv_kv * gain:.5g}")
        message = (
            f"Read the nameplate and the tap of trafo {seen.element}, and check its voltage meter: it "
            f"{change}, which no tap in its recorded range explains. A rating of {new:.4g} kV in place of "
            f"{old:.4g} does."
        )
    edit = SetValue("trafo", seen.element, column, new)
    proposal = Proposal(
        kind, "trafo", seen.element, old, new, message, -1, (), (edit,), effect_pu=abs(seen.error)
    )
    if seen.level >= 0:
        return proposal.unsettled(
            "Its neighbour may be the wrong one. A voltage on the high side would settle it."
        )
    return proposal
