"""Puts into words what a finished fit has learnt about the meters."""

from collections import defaultdict

import numpy as np

from pp_lineid.errors import listed
from pp_lineid.estimator.calibration.fit import Fit
from pp_lineid.estimator.model.problem import SMALLEST_STD_PU, Role
from pp_lineid.findings import Finding
from pp_lineid.thresholds import NOISY_VARIANCE_RATIO, NOTABLE_VOLTAGE_OFFSET

ROUNDING_PU = 10 * SMALLEST_STD_PU  # below it, readings are exact and only their rounding differs


def diagnose(fit: Fit) -> list[Finding]:
    return [*_offsets(fit), *_outliers(fit), *_noise(fit), *_unsolved(fit)]


def _offsets(fit: Fit) -> list[Finding]:
    problem, gain, findings = fit.problem, fit.gains, []
    gain_std = fit.std[fit.model.blocks.gains]
    notable = fit.gain_prior.stands_out & problem.is_reading
    if spread := fit.gain_prior.voltage_spread:
        message = (
            f"The meters' voltages have fixed errors of about {spread:.2%} (one standard deviation). "
            "They were fitted, so they do not pass for line impedance."
        )
        findings.append(Finding("meter_offset", message))
        notable |= (problem.role == Role.VOLTAGE) & (
            np.abs(gain) > np.maximum(NOTABLE_VOLTAGE_OFFSET, 3 * gain_std)
        )
    for position in sorted(np.flatnonzero(notable), key=lambda position: -abs(gain[position])):
        channel, error = problem.label(position), gain[position]
        size = f"{np.degrees(abs(error)):.2f}°" if channel.kind == "va" else f"{abs(error / (1 - error)):.2%}"
        message = (
            f"reads {channel.kind}{f' on phase {channel.phase}' if channel.phase else ''} {size} too "
            f"{'high' if error > 0 else 'low'}, compared with the other meters. This was allowed for."
        )
        findings.append(channel.meter.finding("meter_offset", message))
    return findings


def _outliers(fit: Fit) -> list[Finding]:
    outlier, steps_of_meter = fit.states.outlier, defaultdict(list)
    for position in np.flatnonzero(outlier.any(axis=0)):
        steps_of_meter[fit.problem.label(position).meter].append(np.flatnonzero(outlier[:, position]))
    return fit.problem.readings.left_out("outliers", "contradicts the other meters", steps_of_meter)


def _noise(fit: Fit) -> list[Finding]:
    problem, scale, findings = fit.problem, fit.noise.scale, []
    if (
        problem.readings.is_averaged
    ):  # what the windows miss differs from meter to meter, and is no meter's fault
        return []
    for role, name in (
        (Role.VOLTAGE, "voltages"),
        (Role.ANGLE, "angles"),
        (Role.FLOW, "flows"),
        (Role.CURRENT, "currents"),
    ):
        if not len(members := np.flatnonzero(problem.role == role)):
            continue
        usual = np.quantile(scale[members], 0.5, method="lower")
        if usual > NOISY_VARIANCE_RATIO:
            promise = (
                "std_dev"
                if problem.readings.std_is_stated[problem.column[members]].any()
                else "accuracy_class"
            )
            message = (
                f"The {name} scatter {np.sqrt(usual):.2g} times as much as {promise} says, and the intervals "
                "were widened to match. If the meters are better than that, check the net's switches and "
                "loads."
            )
            findings.append(Finding("noise_level", message))
        is_noisy = (scale > NOISY_VARIANCE_RATIO * usual) & (scale * problem.variance[0] > ROUNDING_PU**2)
        for position in members[is_noisy[members]]:
            message = (
                f"fits {np.sqrt(scale[position] / usual):.2g} times worse than the other {name}, and counts "
                "for less. Check the meter, and whether an unrecorded customer is near it."
            )
            findings.append(problem.label(position).meter.finding("noisy_meter", message))
    return findings


def _unsolved(fit: Fit) -> list[Finding]:
    if not len(steps := np.flatnonzero(~fit.sums.is_solved)):
        return []
    message = (
        f"The load flow has no solution at {listed(fit.problem.readings.time[steps], 3)}, so these steps are "
        "left out. Check their powers."
    )
    return [Finding("outliers", message)]
