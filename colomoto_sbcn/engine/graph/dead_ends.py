"""The states at which every run gets stuck."""

import numpy as np

from ..arrays import Ints, queue_of
from ..budget import Budget
from ..predecessors import Predecessors, predecessors
from ..runtime.kernels import Kernel
from ..weighted_graph import Graph, size_of

ENDLESS = -1
"""The lifetime of a state from which an infinite run exists."""


@Kernel
def _prune(reverse: Predecessors, exits: Ints, lifetime: Ints, queue: Ints, tail: int) -> None:
    head = 0
    while head < tail:
        state = queue[head]
        head += 1
        for edge in range(reverse.offsets[state], reverse.offsets[state + 1]):
            source = reverse.sources[edge]
            exits[source] -= 1
            if exits[source] == 0:
                lifetime[source] = lifetime[state] + 1
                queue[tail] = source
                tail += 1


def lifetimes(graph: Graph, budget: Budget) -> Ints:
    """The most steps that can be taken from each state, or ENDLESS."""
    exits = np.diff(graph.offsets).astype(np.int32)
    lifetime = np.full(len(exits), ENDLESS, np.int32)
    if not exits.all():
        lifetime[exits == 0] = 0
        reverse = predecessors(graph.offsets, graph.targets, budget)
        budget.run(size_of(graph), _prune, reverse, exits, lifetime, *queue_of(exits == 0))
    return lifetime
