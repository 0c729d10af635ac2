"""Thin out a set of vectors by merging each into another that is nearly everywhere no higher.

A merge takes the least of each entry. So for any weights that are not negative, the least weighted
sum over the merged set is at most that over the whole set, and equal to it if only dominated
vectors were merged.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Floats, Grid
from .budget import Budget
from .runtime.kernels import Kernel, helper


class _Leaders(NamedTuple):
    """Holds the vectors that are kept, and the loss that each may still take."""

    vectors: Grid
    room: Floats


@helper
def _loss(leaders: _Leaders, leader: int, vector: Floats, weights: Floats) -> float:
    """Return by how much a merge lowers a leader's weighted sum, or any figure past its room."""
    loss, room = 0.0, leaders.room[leader]
    for entry in range(len(vector)):
        loss += weights[entry] * max(0.0, leaders.vectors[leader, entry] - vector[entry])
        if loss > room:
            break
    return loss


@Kernel
def _merge(vectors: Grid, weights: Floats, room: float, leaders: _Leaders) -> int:
    """Merge each vector into the last leader with room for it, and count the leaders.

    Return -1 if there is no place for one more leader.
    """
    count = 0
    for row in range(len(vectors)):
        vector, leader, loss = vectors[row], count - 1, 0.0
        while leader >= 0:
            loss = _loss(leaders, leader, vector, weights)
            if loss <= leaders.room[leader]:
                break
            leader -= 1
        if leader < 0:
            if count == len(leaders.room):
                return -1
            leader, loss, count = count, 0.0, count + 1
            leaders.room[leader] = room
        leaders.room[leader] -= loss
        for entry in range(len(vector)):
            leaders.vectors[leader, entry] = min(leaders.vectors[leader, entry], vector[entry])
    return count


def merged(vectors: Grid, weights: Floats, room: float, most: int, budget: Budget) -> Grid | None:
    """Merge `vectors` in their order into at most `most`, or return None if they do not fit.

    A vector that stays may have its weighted sum lowered by `room` in all. The
    work is least if the greatest `weights` come first.
    """
    leaders = _Leaders(np.full((most, vectors.shape[1]), np.inf), np.empty(most))
    operations = len(vectors) * (4 * most + vectors.shape[1])
    budget.expect(operations)
    count = budget.run(operations / 10, _merge, vectors, weights, room, leaders)
    return leaders.vectors[:count] if count >= 0 else None
