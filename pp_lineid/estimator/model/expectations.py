"""What to expect of a power that was not read, and how far off that may be."""

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.estimator.model.injections import Injection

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
