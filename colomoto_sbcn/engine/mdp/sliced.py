"""Lay a sparse matrix out in slices of four rows, for many products with one vector at a time.

This is the format SELL-C-σ (Kreutzer, Hager, Wellein, Fehske and Bishop 2014). The rows of a slice
are equally long and are added up side by side, so no sum waits for another and no loop ends by
surprise. States are renumbered in the order of the rows, so all but the gathering is sequential.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel, helper
from .linear import Matrix, weight_at

ROWS = 4


class Slices(NamedTuple):
    """Holds the edges of each slice in turn, with those of its rows interleaved.

    The last row has no state. Edges to it fill up the short rows, so a vector must be 0 there.
    """

    starts: Longs
    targets: Ints
    weights: Floats
    """Of each edge. It is empty if all have the weight `scale`."""
    scale: float


@Kernel
def _fill(matrix: Matrix, states: Ints, numbers: Ints, slices: Slices) -> None:
    for row in range(len(states)):
        place = slices.starts[row // ROWS] + row % ROWS
        for edge in range(matrix.offsets[states[row]], matrix.offsets[states[row] + 1]):
            slices.targets[place] = numbers[matrix.targets[edge]]
            if len(slices.weights):
                slices.weights[place] = weight_at(matrix, edge)
            place += ROWS


def slices_of(matrix: Matrix, states: Ints, budget: Budget) -> Slices:
    """Return the rows of `states` in that order. Their edges must lead to none but them."""
    lengths = np.zeros((len(states) // ROWS + 1) * ROWS, np.int64)
    lengths[: len(states)] = np.diff(matrix.offsets)[states]
    starts = np.append(
        0, np.cumsum(ROWS * np.maximum.reduce([lengths[i::ROWS] for i in range(ROWS)]))
    )
    numbers = np.full(len(matrix.offsets) - 1, len(lengths) - 1, np.int32)
    numbers[states] = np.arange(len(states))
    is_uniform = len(matrix.weights) > 0 and not len(matrix.entries)
    slices = Slices(
        starts,
        np.full(starts[-1], len(lengths) - 1, np.int32),
        np.zeros(0 if is_uniform else starts[-1]),
        float(matrix.weights[0]) if is_uniform else 1.0,
    )
    budget.run(starts[-1], _fill, matrix, states, numbers, slices)
    return slices


@helper
def _at(slices: Slices, vector: Floats, edge: int) -> float:
    return vector[slices.targets[edge]]  # type: ignore[no-any-return]


@helper
def _weighted(slices: Slices, vector: Floats, edge: int) -> float:
    return slices.weights[edge] * _at(slices, vector, edge)  # type: ignore[no-any-return]


@helper
def gather(slices: Slices, vector: Floats, first: int, last: int, sums: Floats) -> None:
    """Write the product with `vector`, but for the `scale`, in the slices `first` to `last`."""
    for number in range(first, last):
        one = two = three = four = 0.0
        edge, end = slices.starts[number], slices.starts[number + 1]
        while edge < end and len(slices.weights) == 0:
            one += _at(slices, vector, edge)
            two += _at(slices, vector, edge + 1)
            three += _at(slices, vector, edge + 2)
            four += _at(slices, vector, edge + 3)
            edge += ROWS
        while edge < end:
            one += _weighted(slices, vector, edge)
            two += _weighted(slices, vector, edge + 1)
            three += _weighted(slices, vector, edge + 2)
            four += _weighted(slices, vector, edge + 3)
            edge += ROWS
        row = ROWS * number
        sums[row], sums[row + 1] = one, two
        sums[row + 2], sums[row + 3] = three, four
