"""Store weighted graphs in compressed rows, and reverse their edges.

Exploration produces these graphs, and the graph solver takes them. A scan of a large one would
mostly wait for memory, so kernels prefetch the values that they are about to read.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Ints, Longs
from .budget import Budget
from .runtime.kernels import Kernel, hint_helper, prefetch

# The memory for exploring and solving a graph, besides the packed states.
BYTES_PER_EDGE = 12
BYTES_PER_STATE = 100

AHEAD = 32
"""How many steps before its use a value is prefetched."""
CACHED = 1 << 19
"""Arrays of up to this many values stay in the cache, so prefetching them only wastes time."""


class Graph(NamedTuple):
    """Hold a weighted graph in compressed rows.

    The edges of state v are ``offsets[v]`` to ``offsets[v + 1]``. An edge weighs
    ``state_costs[v] + label_costs[labels[edge]]``.
    """

    offsets: Longs
    targets: Ints
    labels: Ints
    state_costs: Longs
    label_costs: Longs


def size_of(graph: Graph) -> int:
    """Return the number of edges plus the number of states."""
    return len(graph.targets) + len(graph.state_costs)


@hint_helper
def fetch_through(values: Ints, indices: Ints, place: int, ahead: int) -> None:
    """Prefetch ``values[indices[place + ahead]]``, safely even past the end of `indices`."""
    if len(values) > CACHED:
        prefetch(values, indices[min(np.uint64(place + ahead), np.uint64(len(indices) - 1))])


class Predecessors(NamedTuple):
    """Hold the sources of the edges into each state, in compressed rows."""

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
    """Return the predecessors of every state of a graph in compressed rows."""
    reverse = Predecessors(np.zeros_like(offsets), np.empty_like(targets))
    budget.run(len(offsets) + len(targets), _fill_predecessors, offsets, targets, reverse)
    return reverse
