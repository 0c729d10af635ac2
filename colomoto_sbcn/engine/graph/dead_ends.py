"""The states at which every run gets stuck."""

import numpy as np

from ..arrays import Ints
from ..budget import Budget
from ..predecessors import Predecessors, predecessors
from ..runtime.kernels import Kernel
from ..weighted_graph import Graph, size_of

ENDLESS = -1
"""The lifetime of a state from which an infinite run exists."""


@Kernel
def _prune(reverse: Predecessors, exits: Ints, queue: Ints, lifetime: Ints) -> None:
    tail = 0
    for state in range(len(exits)):
        if exits[state] == 0:
            lifetime[state] = 0
            queue[tail] = state
            tail += 1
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
        reverse, queue = predecessors(graph.offsets, graph.targets, budget), np.empty_like(exits)
        budget.run(size_of(graph), _prune, reverse, exits, queue, lifetime)
    return lifetime
