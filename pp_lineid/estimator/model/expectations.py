"""What to expect of a power that was not read, and how far off that may be."""

import numpy as np

from pp_lineid.arrays import PHASES, Array
from pp_lineid.estimator.model.injections import Injection
from pp_lineid.grid.model import Grid
from pp_lineid.readings.model import Meter, Readings

USUAL_SHARE_OF_RATING = 0.1  # ratings are peaks


def fill_gaps(series: Array) -> tuple[Array, Array]:
    """Interpolate. Returns the values of the gaps and their variances, which grow with the gap's length."""
    missing = np.isnan(series)
    known, gaps = np.flatnonzero(~missing), np.flatnonzero(missing)
    values = series[known]
    if len(known) < 3:
        return np.full(len(gaps), values.mean()), np.full(len(gaps), np.mean(values**2))
    after = np.searchsorted(known, gaps).clip(1, len(known) - 1)
    distance = np.minimum(np.abs(known[after] - gaps), np.abs(gaps - known[after - 1]))
    # Generous, because real powers jump: a narrow spread would turn a missed jump into an error of a line.
    variance = 4 * np.minimum(distance * np.mean(np.diff(values) ** 2), 2 * values.var())
    return np.where(distance > 4, values.mean(), np.interp(gaps, known, values)), variance


class Neighbours:
    """Unmetered customers are expected to follow the metered ones, in proportion to their ratings."""

    def __init__(
        self, injections: list[Injection], drawn: dict[int, Array], n_steps: int, largest_flow: float
    ) -> None:
        """`drawn` holds the active power, without gaps, of each metered injection by its position."""
        loads = {
            n: p
            for n, p in drawn.items()
            if injections[n].load_rating and not injections[n].generation_rating
        }
        plants = {n: p for n, p in drawn.items() if injections[n].generation_rating}
        self.load_share = np.full(n_steps, USUAL_SHARE_OF_RATING)
        self.generation_share = np.zeros(n_steps)
        self.rating_scale = 1.0
        if loads:
            self.load_share = np.sum(list(loads.values()), axis=0) / sum(
                injections[n].load_rating for n in loads
            )
            peaks = [np.abs(p).max() / injections[n].load_rating for n, p in loads.items()]
            self.rating_scale = max(1.0, float(np.median(peaks)))  # some nets hold means, not peaks
        if plants:
            fed = sum(self.load_share * injections[n].load_rating - p for n, p in plants.items())
            self.generation_share = np.clip(fed / sum(injections[n].generation_rating for n in plants), 0, 1)
        self.largest_power = max([np.abs(p).max() for p in drawn.values()] or [largest_flow])

    def expect(self, injection: Injection) -> tuple[Array, Array, float]:
        """Its consumption and its generation by step, and a spread as wide as its rating."""
        rating = (injection.load_rating + injection.generation_rating) * self.rating_scale
        return (
            self.load_share * injection.load_rating,
            self.generation_share * injection.generation_rating,
            rating if rating > 1e-11 else self.largest_power,
        )


def station_shares(grid: Grid, readings: Readings, injections: list[Injection]) -> dict[str, Array]:
    """Where only stations read power, each load is expected to follow them on its own phase.

    By "p" and "q", as far as they are read: the draw by step and conductor, as a share of the loads' rating.
    """
    supplies = [customer for customer in grid.customers if customer.is_supply]
    # The first kind of meter that there is, each with the sign that makes its reading a draw.
    kinds_of_meter = (
        {Meter(*meter): -1 for meter in grid.terminals if meter[::2] == ("trafo", "lv")},
        {Meter(*meter): 1 for meter in grid.terminals if meter[::2] == ("trafo", "hv")},
        {Meter(*c[:2]): 1 for c in supplies},
        {Meter("bus", c.bus): -1 for c in supplies},
    )
    columns = readings.columns_of_kind("p", "q").tolist()
    read = {readings.channels[column].meter for column in columns}
    signs = next((signs for signs in kinds_of_meter if read & signs.keys()), {})
    rating = np.zeros(grid.conductors)
    for injection in injections:
        rating += injection.load_rating * injection.share
    shares: dict[str, Array] = {}
    for column in columns if rating.any() else ():
        channel, series = readings.channels[column], readings.value[:, column].copy()
        if channel.meter in signs:
            series[np.isnan(series)] = fill_gaps(series)[0]
            on = np.eye(3)[PHASES.index(channel.phase[0])] if channel.phase else rating / rating.sum()
            share = np.outer(signs[channel.meter] * series / grid.base_mva, on / np.maximum(rating, 1e-30))
            shares[channel.kind] = shares.get(channel.kind, 0.0) + share
    return shares
