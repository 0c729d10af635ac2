"""The edges of a graph, turned round."""

from typing import NamedTuple

import numpy as np

from .arrays import Ints, Longs
from .budget import Budget
from .prefetching import AHEAD
from .runtime.kernels import Kernel, hint_helper, prefetch


class Predecessors(NamedTuple):
    offsets: Longs
    sources: Ints


@hint_helper
def _fetch_ahead(targets: Ints, reverse: Predecessors, edge: int) -> None:
    last = len(targets) - 1
    prefetch(reverse.offsets, targets[min(edge + 2 * AHEAD, last)])
    prefetch(reverse.sources, reverse.offsets[targets[min(edge + AHEAD, last)]] - 1)


@Kernel
def _fill_predecessors(offsets: Longs, targets: Ints, reverse: Predecessors) -> None:
    for edge in range(len(targets)):
        reverse.offsets[targets[edge]] += 1
    for state in range(1, len(offsets)):
        reverse.offsets[state] += reverse.offsets[state - 1]
    for state in range(len(offsets) - 1):
        for edge in range(offsets[state], offsets[state + 1]):
            _fetch_ahead(targets, reverse, edge)
            reverse.offsets[targets[edge]] -= 1
            reverse.sources[reverse.offsets[targets[edge]]] = state


def predecessors(offsets: Longs, targets: Ints, budget: Budget) -> Predecessors:
    reverse = Predecessors(np.zeros_like(offsets), np.empty_like(targets))
    budget.run(len(offsets) + len(targets), _fill_predecessors, offsets, targets, reverse)
    return reverse
