"""From figures for each state to those of a problem's start, set or distribution."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...engine.arrays import EPSILON, Flags, Floats
from ..listing.process_listing import ProcessListing


class Origin(NamedTuple):
    """The start that single figures are given from."""

    chances: Floats
    """For the first states of the listing."""
    state: dict[str, int] | None
    """None for a distribution."""

    def mean(self, values: Floats) -> float:
        likely = np.flatnonzero(self.chances)
        return math.fsum(self.chances[likely] * values[likely]) + 0.0

    def over(self, states: int) -> Floats:
        return np.pad(self.chances, (0, states - len(self.chances)))


def origin_of(listed: ProcessListing, is_feasible: Flags, gains: Floats, biases: Floats) -> Origin:
    """Of a set: the feasible start with the highest average cost, then transient cost."""
    if listed.start_chances is not None:
        return Origin(listed.start_chances, None)
    feasible = np.flatnonzero(is_feasible[: listed.starts.count])
    highest = gains[feasible].max()
    worst = feasible[gains[feasible] >= highest - 1e-9 * max(1, abs(highest))]
    start = int(worst[np.argmax(biases[worst])])
    chances = np.zeros(start + 1)
    chances[start] = 1
    return Origin(chances, listed.starts.state(start))


def proved_bounds(
    listed: ProcessListing, is_feasible: Flags, lower: Floats, upper: Floats
) -> tuple[float, float]:
    count = listed.starts.count
    if listed.start_chances is None:
        low, high = (float(bounds[:count][is_feasible[:count]].max()) for bounds in (lower, upper))
        return low, high
    origin, size = Origin(listed.start_chances, None), abs(lower[:count]) + abs(upper[:count])
    error = 4 * (len(listed.system.state) + 2) * EPSILON * origin.mean(size)
    return origin.mean(lower) - error, origin.mean(upper) + error


def tidy(value: Any) -> Any:
    """Rounded to the digits that the equations are solved to, so that 1 is not 0.99999999999."""
    return np.round(value, 10) + 0.0


def counts_by_cost(listed: ProcessListing, is_feasible: Flags, gains: Floats) -> dict[float, int]:
    count = listed.starts.count
    costs, classes = np.unique(
        np.where(is_feasible[:count], gains[:count], np.inf), return_inverse=True
    )
    is_first = ~(
        np.diff(costs, prepend=-np.inf) <= 1e-8 * np.maximum(1, np.minimum(abs(costs), 1e300))
    )
    totals = listed.starts.totals((np.cumsum(is_first) - 1)[classes], int(is_first.sum()))
    return {c: n for c, n in zip(tidy(costs[is_first]).tolist(), totals, strict=True) if c < np.inf}
