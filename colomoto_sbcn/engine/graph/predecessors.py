"""The backward walks over a graph: its predecessors, and the states at which runs get stuck."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel
from ..weighted_graph import Graph, size_of

ENDLESS = -1
"""The lifetime of a state from which an infinite run exists."""


class Predecessors(NamedTuple):
    offsets: Longs
    sources: Ints


@Kernel
def _fill_predecessors(offsets: Longs, targets: Ints, reverse: Predecessors) -> None:
    for edge in range(len(targets)):
        reverse.offsets[targets[edge]] += 1
    for state in range(1, len(offsets)):
        reverse.offsets[state] += reverse.offsets[state - 1]
    for state in range(len(offsets) - 1):
        for edge in range(offsets[state], offsets[state + 1]):
            reverse.offsets[targets[edge]] -= 1
            reverse.sources[reverse.offsets[targets[edge]]] = state


def predecessors(graph: Graph, budget: Budget) -> Predecessors:
    reverse = Predecessors(np.zeros_like(graph.offsets), np.empty_like(graph.targets))
    budget.run(size_of(graph), _fill_predecessors, graph.offsets, graph.targets, reverse)
    return reverse


def predecessors_on_demand(graph: Graph, budget: Budget) -> Callable[[], Predecessors]:
    """They add half to a graph's memory, so they are built late and dropped early."""
    return cache(partial(predecessors, graph, budget))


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
        reverse, queue = predecessors(graph, budget), np.empty_like(exits)
        budget.run(size_of(graph), _prune, reverse, exits, queue, lifetime)
    return lifetime
