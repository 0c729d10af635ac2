"""Compute with `LANES` adjacent floats at once.

These are the forms that run as Python. The compiler replaces each by vector instructions, which it
would not find by itself in a loop over the edges of a sparse matrix.
"""

from typing import Any

import numpy as np

from ..arrays import Floats

LANES = 16

_BIT_OF_LANE = 1 << np.arange(LANES)


def scaled(weight: float, array: Floats, row: Any) -> Floats:
    """Return `weight` times the lanes of one row of `array`."""
    return weight * array[row * LANES : (row + 1) * LANES]


def multiplied(weights: Floats, array: Floats, row: Any) -> Floats:
    """Return the product of one row of two arrays, lane by lane."""
    return scaled(1.0, weights, row) * scaled(1.0, array, row)


def plus_scaled(total: Floats, weight: float, array: Floats, row: Any) -> Floats:
    """Return `total` plus `weight` times the lanes of one row of `array`."""
    return total + scaled(weight, array, row)


def plus_masked(total: Floats, weight: float, array: Floats, first: Any, mask: Any) -> Floats:
    """Return `total` plus `weight` times the entries from `first` on, in the lanes of `mask`."""
    return np.where(mask & _BIT_OF_LANE, total + weight * array[first : first + LANES], total)


def lanes_below(total: Floats, bound: float) -> int:
    """Return a mask of the lanes of `total` that are below `bound`, or cannot be compared to it."""
    return int(_BIT_OF_LANE[~(total >= bound)].sum())


def store(array: Floats, row: Any, total: Floats) -> None:
    """Write `total` to the lanes of one row of `array`."""
    array[row * LANES : (row + 1) * LANES] = total
