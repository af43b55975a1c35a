"""Hypothesis: the phases of many meters are wrong, so that none can be judged by its neighbours.

Changes of voltage, less what all meters share, are alike on one phase and opposed between phases. Three
groups are grown from the clearest match outwards, with no model of the grid. The record, and the station's
meter if there is one, then only name them.
"""

from collections.abc import Iterator

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import PHASES, Array
from pp_lineid.estimator.faults import phase
from pp_lineid.estimator.faults.claims import Candidate, Device
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.grid.model import components

FEWEST_CHANGES, LEAST_SHARE = 3, 0.15  # fewer are left to the hypothesis for one meter
NAMES_ARE_OPEN = (
    "The readings show which customers share a phase, but not what that phase is called. Finding the phase "
    "of two of them on site would settle all, as would voltages by phase at the station."
)


def candidates(survey: Survey) -> Iterator[Candidate]:
    """The groups as the record and the station name them; and as the homes alone do, whose groups are
    clearer.
    """
    for devices in _feeders(survey):
        alike, own = _likeness(survey, devices), _columns(devices)
        present, grown = _phases(survey, devices, is_recorded=False), _grown(alike, own)
        recorded, is_station = _phases(survey, devices, is_recorded=True), _is_station(survey, devices)
        at_station = np.repeat(is_station, [len(columns) for columns in own])
        options = [
            [order[grown] for order in _orders()],
            *(
                [np.where(at_station, recorded, order[groups]) for order in _orders()]
                for groups in (grown, present)
            ),
        ]
        named = (max(each, key=lambda phases: _naming(survey, devices, phases)) for each in options)
        homes, half = np.flatnonzero(~at_station), survey.independent(len(survey.steps), 1.0) / 2
        for phases in np.unique(list(named), axis=0):
            changes, cost = [], 0.0
            for device, columns in zip(devices, own, strict=True):
                if (phases[columns] != present[columns]).any():
                    claim = phase.orders(device, survey.inquiry.recorded)[
                        tuple(PHASES[n] for n in phases[columns])
                    ]
                    changes.append(((phase.KIND, device), claim))
                    cost += phase.prior_cost(survey, device, claim)
            if len(changes) >= max(FEWEST_CHANGES, LEAST_SHARE * len(devices)):
                new, old = (
                    _explained(alike[np.ix_(homes, homes)], each[homes]) for each in (phases, present)
                )
                # Once many are wrong, one more is no surprise.
                cost = min(cost, thresholds.PRIOR_LOG_ODDS[phase.KIND] + len(devices) * np.log(3))
                yield Candidate(tuple(changes), half * (new - old), cost, is_alone=True, is_rough=True)


def has_sure_names(survey: Survey) -> bool:
    for devices in _feeders(survey):
        present = _phases(survey, devices, is_recorded=False)
        fitted, *others = (_naming(survey, devices, order[present]) for order in _orders())
        if fitted - max(others) < thresholds.SURE_LOG_ODDS:
            return False
    return True


def _orders() -> list[Array]:
    return [np.array([PHASES.index(letter) for letter in order]) for order in phase.ORDERS]


def _feeders(survey: Survey) -> list[list[Device]]:
    """The meters behind each transformer whose voltages are to neutral."""
    grid, by_level = survey.case.grid, dict[int, list[Device]]()
    level = components(grid.n_nodes, grid.branches.ends[~grid.branches.is_transformer])
    for device in survey.inquiry.devices if grid.conductors == 3 else ():
        if (sight := survey.sight(device)) and all(
            channel.phase in tuple(PHASES) for channel in sight.channels
        ):
            by_level.setdefault(level[sight.node], []).append(device)
    return [devices for devices in by_level.values() if len(devices) > FEWEST_CHANGES]


def _columns(devices: list[Device]) -> list[Array]:
    counts = [len(device.voltages) for device in devices]
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])


def _phases(survey: Survey, devices: list[Device], is_recorded: bool) -> Array:
    case = survey.inquiry.recorded if is_recorded else survey.case
    return np.array([PHASES.index(d.channel(case, n).phase) for d in devices for n in range(len(d.voltages))])


def _likeness(survey: Survey, devices: list[Device]) -> Array:
    """Correlations between the voltages, but for those of one device."""
    readings = survey.sample.readings
    value = readings.value[
        :, [readings.column_of_label[label] for device in devices for label in device.voltages]
    ]
    jumps = np.nan_to_num(np.diff(value, axis=0))
    common = jumps.mean(axis=1, keepdims=True)
    for columns in (own := _columns(devices)):
        jumps[:, columns] -= jumps[:, columns].mean(axis=1, keepdims=True) if len(columns) == 3 else common
    jumps = np.clip(jumps, *np.quantile(jumps, [0.01, 0.99], axis=0))
    jumps /= np.maximum(np.linalg.norm(jumps, axis=0), 1e-30)
    alike = jumps.T @ jumps
    for columns in own:
        alike[np.ix_(columns, columns)] = 0.0
    return alike


def _grown(alike: Array, own: list[Array]) -> Array:
    """A group for each voltage. Near neighbours count most, so correlations are squared, with their sign."""
    pull, group = alike * np.abs(alike), np.full(len(alike), -1)
    options = [np.unique([order[: len(columns)] for order in _orders()], axis=0) for columns in own]
    seed = max(own, key=lambda columns: (len(columns), np.abs(pull[columns]).sum()))
    group[seed] = np.arange(len(seed))
    for number in range(len(seed), 3):  # a voltage that is unlike all groups so far starts the next
        group[np.where(group < 0, alike[:, group >= 0].max(axis=1), np.inf).argmin()] = number

    def choice(n: int, votes: Array) -> tuple[float, Array]:
        scores = votes[own[n], options[n]].sum(axis=1)
        return float(np.ptp(np.sort(scores)[-2:])), options[n][scores.argmax()]

    def votes() -> Array:
        return pull @ (group[:, None] == np.arange(3))

    left = {n for n, columns in enumerate(own) if (group[columns] < 0).any()}
    while left:
        now = votes()
        choices = sorted(((*choice(n, now), n) for n in left), key=lambda item: -item[0])
        for _, best, n in choices[: 1 + (len(own) - len(left)) // 4]:
            group[own[n]] = best
            left.remove(n)
    for n in 2 * list(range(len(own))):
        group[own[n]] = choice(n, votes())[1]
    return group


def _explained(alike: Array, group: Array) -> float:
    """Minus the log of the variance that a typical member of its group leaves of each voltage, summed."""
    same = np.where(group[:, None] == group, alike, np.nan)
    typical = np.nanquantile(same, 0.5, axis=1)
    return -float(np.sum(np.sign(typical) * np.log(1 - np.minimum(typical**2, 0.99))))


def _is_station(survey: Survey, devices: list[Device]) -> Array:
    grid = survey.inquiry.recorded.grid
    return np.isin([grid.node_of_bus[device.bus] for device in devices], grid.station_nodes)


def _naming(survey: Survey, devices: list[Device], named: Array) -> float:
    """The log-likelihood of the record's phases. A station's meter is seldom wrong, and a home's often."""
    recorded, is_station = _phases(survey, devices, is_recorded=True), _is_station(survey, devices)
    is_right = np.array([(named[columns] == recorded[columns]).all() for columns in _columns(devices)])
    n, right = int(np.sum(~is_station)), int(np.sum(is_right & ~is_station))
    share = np.clip(right / max(n, 1), 1 / 3, 0.98)
    of_homes = right * np.log(share) + (n - right) * np.log((1 - share) / 2)
    return float(
        of_homes - thresholds.PRIOR_LOG_ODDS["station's terminals"] * np.count_nonzero(is_station & ~is_right)
    )
