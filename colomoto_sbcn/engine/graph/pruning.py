"""Prune a graph from both ends: the states that lead to no cycle, and those that none leads to.

`lifetimes` finds the states from which every run gets stuck.

`peel` removes the states that no cycle leads to: first those with no edge in, and so on. What is
left is the *core*. In a graph of optimal edges it is small, and the peeled states can be served in
one pass, in which no access to memory has to wait for the one before.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Longs, queue_of
from ..budget import Budget
from ..runtime.kernels import Kernel, helper, hint_helper, prefetch
from ..sparse_graph import AHEAD, Graph, Predecessors, fetch_through, predecessors, size_of

IN_SAFE_REGION = -1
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
    """Return the most steps that can be taken from each state, or IN_SAFE_REGION."""
    exits = np.diff(graph.offsets).astype(np.int32)
    lifetime = np.full(len(exits), IN_SAFE_REGION, np.int32)
    if not exits.all():
        lifetime[exits == 0] = 0
        reverse = predecessors(graph.offsets, graph.targets, budget)
        budget.run(size_of(graph), _prune, reverse, exits, lifetime, *queue_of(exits == 0))
    return lifetime


class Peeling(NamedTuple):
    """Holds a graph's core, and the states that were peeled off it."""

    peeled: Ints
    """The peeled states, each before all its successors."""
    members: Ints
    """The states of the core, in ascending order."""
    core: Graph
    """The graph of the core, whose states are numbered by their places in `members`."""


@helper
def count_entries(targets: Ints, entries: Ints) -> None:
    """Add the number of edges into each state to `entries`, ignoring negative targets."""
    for edge in range(len(targets)):
        fetch_through(entries, targets, edge, AHEAD)
        entries[max(targets[edge], 0)] += targets[edge] >= 0


@helper
def release(state: int, entries: Ints, queue: Ints, tail: int) -> int:
    """Remove one edge into `state`, queue it if that was the last, and return the new tail."""
    entries[state] -= 1
    queue[tail] = state
    return tail + (entries[state] == 0)  # type: ignore[no-any-return]


@hint_helper
def _fetch_ahead(
    offsets: Longs, targets: Ints, entries: Ints, queue: Ints, head: int, last: int
) -> None:
    prefetch(offsets, queue[min(head + 2 * AHEAD, last)])
    prefetch(targets, offsets[queue[min(head + AHEAD, last)]])
    upcoming = offsets[queue[min(head + AHEAD // 2, last)]]
    if upcoming < len(targets):
        prefetch(entries, targets[upcoming])


@Kernel
def _peel(offsets: Longs, targets: Ints, entries: Ints, queue: Ints) -> int:
    count_entries(targets, entries)
    head = tail = 0
    for state in range(len(entries)):
        queue[tail] = state
        tail += entries[state] == 0
    while head < tail:
        _fetch_ahead(offsets, targets, entries, queue, head, tail - 1)
        for edge in range(offsets[queue[head]], offsets[queue[head] + 1]):
            tail = release(targets[edge], entries, queue, tail)
        head += 1
    return tail


@Kernel
def _copy_rows(offsets: Longs, values: Ints, rows: Ints, copy: Ints) -> None:
    place = 0
    for row in rows:
        for edge in range(offsets[row], offsets[row + 1]):
            copy[place] = values[edge]
            place += 1


def peel(graph: Graph, budget: Budget) -> Peeling:
    """Split a graph into its core and the states that no cycle leads to.

    If the core has at least half of the states, it is not worth a copy and nothing is peeled.
    """
    states, size = len(graph.state_costs), size_of(graph)
    entries, queue = np.zeros(states, np.int32), np.empty(states + 1, np.int32)
    count = budget.run(size, _peel, graph.offsets, graph.targets, entries, queue)
    if count <= states // 2:
        return Peeling(queue[:0].copy(), np.arange(states, dtype=np.int32), graph)
    members = np.flatnonzero(entries).astype(np.int32)
    offsets = np.append(0, np.cumsum(graph.offsets[members + 1] - graph.offsets[members]))
    targets, labels = np.empty((2, offsets[-1]), np.int32)
    budget.run(len(targets), _copy_rows, graph.offsets, graph.targets, members, targets)
    budget.run(len(targets), _copy_rows, graph.offsets, graph.labels, members, labels)
    entries[members] = np.arange(len(members), dtype=np.int32)
    core = Graph(offsets, entries[targets], labels, graph.state_costs[members], graph.label_costs)
    return Peeling(queue[:count], members, core)
