"""Gives each channel of the problem its value and variance at every step."""

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.errors import listed
from pp_lineid.estimator.model.expectations import Neighbours, fill_gaps, station_shares
from pp_lineid.estimator.model.injections import Injection
from pp_lineid.estimator.model.problem import SMALLEST_STD_PU, Role, Source
from pp_lineid.findings import Finding
from pp_lineid.grid.model import Grid
from pp_lineid.readings.model import Readings

UNSEEN_SHARE = 0.1  # of an averaged power's variance: the first guess of what its windows miss
CONTROLLED_Q = 2.0  # times the largest power that is read
TAN_PHI_SPREAD = 0.25  # from step to step, around the assumed power factor


def fill_series(
    sources: list[Source], grid: Grid, readings: Readings, injections: list[Injection], power_factor: float
) -> tuple[Array, Array, Array, list[Finding]]:
    """Values, variances and where nothing was read, each by step and channel."""
    column, to_pu = np.array([s.column for s in sources]), np.array([s.to_pu for s in sources])
    role = np.array([source.role for source in sources])
    value, std = readings.value.take(column, axis=1), readings.std.take(column, axis=1)
    value *= to_pu
    value[:, column < 0] = np.nan
    unread = np.isnan(value)
    value[unread] = 0.0
    is_power = np.isin(role, (Role.FLOW, Role.CURRENT, Role.POWER))
    largest_power = float(np.abs(value[:, is_power]).max(initial=0.0)) or 1e-6
    std *= np.abs(to_pu)
    variance = np.square(
        np.maximum(std, SMALLEST_STD_PU * np.where(is_power, largest_power, 1.0), out=std), out=std
    )

    if readings.is_averaged:
        for c in np.flatnonzero(role == Role.POWER):
            variance[:, c] += UNSEEN_SHARE * value[~unread[:, c], c].var()
    for c in np.flatnonzero(unread.any(axis=0) & (column >= 0)):
        gaps = unread[:, c]
        if role[c] == Role.POWER:
            value[gaps, c], doubt = fill_gaps(np.where(gaps, np.nan, value[:, c]))
            variance[gaps, c] = doubt + variance[~gaps, c].mean()
        else:
            variance[gaps, c] = np.inf
    for c in np.flatnonzero(role >= Role.SUPPLY):
        value[:, c], unread[:, c] = sources[c].recorded, False
        variance[:, c] = 0.0
    if not (role == Role.GUESSED_POWER).any():
        return value, variance, unread, []

    drawn = {
        s.injection: value[:, c] for c, s in enumerate(sources) if s.role == Role.POWER and not s.is_reactive
    }
    neighbours = Neighbours(injections, drawn, len(readings), largest_power)
    tan_phi = np.tan(np.arccos(power_factor))
    of_stations = {} if drawn else station_shares(grid, readings, injections)
    for c in np.flatnonzero(role == Role.GUESSED_POWER):
        source = sources[c]
        injection = injections[source.injection]
        consumed, generated, spread = neighbours.expect(injection)
        followed = {
            kind: share @ injection.share * injection.load_rating for kind, share in of_stations.items()
        }
        consumed = followed.get("p", consumed)
        if injection.follows_generation:  # the other split has the scatter
            value[:, c], variance[:, c] = (
                -generated / 2 * (not source.is_reactive),
                (UNSEEN_SHARE**2 * spread) ** 2,
            )
        elif source.is_split:  # its fitted gain then gives this phase's share of the total
            total = value[:, c - 2 * (source.injection - injection.split_of)]
            value[:, c], variance[:, c] = injection.share_of_total * total, np.mean(total**2) / 3 + 1e-30
        elif not source.is_reactive:
            value[:, c], variance[:, c] = consumed - generated, spread**2
        elif source.injection in drawn and not injection.controls_voltage:
            p = drawn[source.injection]
            value[:, c] = tan_phi * np.maximum(p, 0)
            variance[:, c] = TAN_PHI_SPREAD**2 * np.mean(p**2) + variance[:, c - 1].min()
        else:
            # What holds a voltage has a Q of its own, which no rating in MW bounds.
            spread = CONTROLLED_Q * max(spread, largest_power) if injection.controls_voltage else spread / 2
            value[:, c], variance[:, c] = followed.get("q", tan_phi * consumed), spread**2
    return value, variance, unread, _findings(injections, power_factor)


def _findings(injections: list[Injection], power_factor: float) -> list[Finding]:
    findings = []
    if unmetered := sorted(
        {injection.bus for injection in injections if injection.p_column < 0 and injection.split_of < 0}
    ):
        message = (
            f"Not all power at bus {listed(unmetered)} is metered. It is treated as unknown, within its "
            "rating, which widens the intervals of the lines that feed it. If nothing is connected, set it "
            "out of service."
        )
        findings.append(Finding("unmetered", message, "bus"))
    assumed = [i for i in injections if i.p_column >= 0 and i.q_column < 0 and not i.controls_voltage]
    if assumed:
        message = (
            f"No reactive power is read at bus {listed(sorted({i.bus for i in assumed}))}. A power factor "
            f"near {power_factor} is assumed for consumption, and 1 for generation. X rests on that; set "
            "power_factor if you know better."
        )
        findings.append(Finding("assumed_power_factor", message, "bus"))
    return findings
