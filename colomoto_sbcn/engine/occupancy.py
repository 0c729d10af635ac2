"""Work out the share of the time for which inputs are on, while their concentrations fall.

A *curve* has five numbers. The concentration falls from the first to the second, at the rate of the
third. The fourth is Hill's coefficient, for a concentration in units of the ec50, and the fifth is
the highest occupancy. With a coefficient of 0, the occupancy is in proportion to the concentration.

A *case* says of some inputs that they are on (1) or off (-1), and nothing of the rest (0).
"""

import math

import numpy as np

from .arrays import Floats, Grid, Keys
from .runtime.kernels import helper

CURVE = 5


def occupancies(curves: Grid, time: float) -> Grid:
    """Return the occupancy of each input, for rows that each have the curves of all inputs."""
    start, floor, rate, hill, most = (curves[:, column::CURVE] for column in range(CURVE))
    left = np.maximum(floor, start * np.exp(-rate * time))
    with np.errstate(divide="ignore", over="ignore"):
        return most * np.where(hill > 0, 1 / (1 + left**-hill), left)  # type: ignore[no-any-return]


def chances_of(cases: Keys, curves: Grid, time: float) -> Grid:
    """Return the probability of each case, in one row for each row of curves."""
    on = occupancies(curves, time)[:, np.newaxis]
    return np.where(cases > 0, on, np.where(cases < 0, 1 - on, 1.0)).prod(axis=2)  # type: ignore[no-any-return]


@helper
def occupancy(curves: Floats, number: int, time: float) -> float:
    """Return the occupancy of one input, in a kernel."""
    first = CURVE * number
    left, hill = curves[first], curves[first + 3]
    if curves[first + 2] > 0:
        left = max(curves[first + 1], left * math.exp(-curves[first + 2] * time))
    if hill > 0 and left > 0:
        left = 1 / (1 + math.exp(min(700.0, -hill * math.log(left))))
    return curves[first + 4] * left  # type: ignore[no-any-return]
