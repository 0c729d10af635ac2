"""Compute with `LANES` adjacent floats at once.

These are the forms that run as Python. The compiler replaces each by vector instructions, which it
would not find by itself in a loop over the edges of a sparse matrix.
"""

from typing import Any

from ..arrays import Floats

LANES = 16


def scaled(weight: float, array: Floats, row: Any) -> Floats:
    """Return `weight` times the lanes of one row of `array`."""
    return weight * array[row * LANES : (row + 1) * LANES]


def plus_scaled(total: Floats, weight: float, array: Floats, row: Any) -> Floats:
    """Return `total` plus `weight` times the lanes of one row of `array`."""
    return total + scaled(weight, array, row)


def store(array: Floats, row: Any, total: Floats) -> None:
    """Write `total` to the lanes of one row of `array`."""
    array[row * LANES : (row + 1) * LANES] = total
