"""A chain's linear equations as arrays, and the room to solve them in."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Grid, Ints, Longs
from ..runtime.kernels import helper


class Matrix(NamedTuple):
    """Edge e has the weight ``weights[entries[e]]``. If all are equal, `entries` is empty."""

    offsets: Longs
    targets: Ints
    entries: Ints
    weights: Floats
    own_share: float
    """How much of a state's own x an edge takes off: 1, or 0 in a transpose, which leaks it."""


class Equations(NamedTuple):
    rhs: Floats
    leak: Floats
    is_due: Flags
    """By block: whether to solve it. The others keep their x."""
    gains: Floats
    """By block: NaN where the block has no gain."""
    tolerance: float
    """For a residual, beyond its rounding."""


class Workspace(NamedTuple):
    """Vectors over the members of a block, except `swept`, which is over all states."""

    residual: Floats
    correction: Floats
    diagonal: Floats
    swept: Floats
    shadow: Floats
    direction: Floats
    image: Floats
    second_image: Floats
    dense: Grid
    is_cancelled: Flags


@helper
def weight_at(matrix: Matrix, edge: int) -> float:
    entry = matrix.entries[np.uint64(edge)] if len(matrix.entries) else 0
    return matrix.weights[np.uint32(entry)]  # type: ignore[no-any-return]
