"""Store weighted graphs in compressed rows, and find their predecessors and strong components.

Exploration produces these graphs, and the graph solver takes them. A scan of a large one would
mostly wait for memory, so kernels prefetch the values that they are about to read. The strongly
connected components come from Tarjan's algorithm.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Ints, Longs
from .budget import Budget
from .runtime.kernels import Kernel, helper, hint_helper, prefetch

# The memory for exploring and solving a graph, besides the packed states.
BYTES_PER_EDGE = 12
BYTES_PER_STATE = 100

AHEAD = 32
"""How many steps before its use a value is prefetched."""
CACHED = 1 << 19
"""Arrays of up to this many values stay in the cache, so prefetching them only wastes time."""


class Graph(NamedTuple):
    """Holds a weighted graph in compressed rows.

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
        prefetch(values, indices[min(place + ahead, len(indices) - 1)])


class Predecessors(NamedTuple):
    """Holds the sources of the edges into each state, in compressed rows."""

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


_WITHOUT_SIGN = np.int64(2**32 - 1)
"""This mask puts the mark of a closed component above every low link, which saves a branch."""


class _Search(NamedTuple):
    """Holds the state of Tarjan's depth-first search, with explicit stacks."""

    low: Ints
    """By state: 0 if unvisited, then its low link, then -1 minus its component's number."""
    unassigned: Ints
    path: Ints
    path_visit: Ints
    path_edge: Longs
    closed: Longs
    """One entry: the number of components so far."""


@helper
def _close_component(search: _Search, root: int, height: int, component: Ints) -> int:
    """Pop the component of `root` off the stack, and return the stack's new height."""
    while True:
        height -= 1
        member = search.unassigned[height]
        search.low[member], component[member] = -1 - search.closed[0], root
        if member == root:
            search.closed[0] += 1
            return height


@helper
def _search_from(
    offsets: Longs, targets: Ints, root: int, search: _Search, component: Ints
) -> None:
    low, depth, height, state = search.low, -1, 0, root
    while True:
        if low[state] == 0:
            depth += 1
            search.unassigned[height] = search.path[depth] = state
            height += 1
            low[state] = search.path_visit[depth] = height
            search.path_edge[depth] = offsets[state]
        edge, last, least = search.path_edge[depth], offsets[state + 1], low[state]
        while edge < last and low[targets[edge]] != 0:
            least = min(least, low[targets[edge]] & _WITHOUT_SIGN)
            edge += 1
        low[state] = least
        if edge < last:
            search.path_edge[depth] = edge  # met again on the way back, for its low link
            state = targets[edge]
            continue
        if least == search.path_visit[depth]:
            height = _close_component(search, state, height, component)
        depth -= 1
        if depth < 0:
            return
        state = search.path[depth]


@Kernel
def _search_all(offsets: Longs, targets: Ints, search: _Search, component: Ints) -> None:
    for state in range(len(component)):
        if search.low[state] == 0:
            _search_from(offsets, targets, state, search, component)


class Components(NamedTuple):
    """Holds the strongly connected component of each state."""

    roots: Ints
    """For each state, one member of its component."""
    numbers: Ints
    """For each state, its component's number, from 0. No edge leads to a higher number."""
    total: int


def strong_components(offsets: Longs, targets: Ints, budget: Budget) -> Components:
    """Return the strongly connected components of a graph in compressed rows."""
    states = len(offsets) - 1
    roots = np.empty(states, np.int32)
    search = _Search(
        low=np.zeros(states, np.int32),
        unassigned=np.empty(states, np.int32),
        path=np.empty(states, np.int32),
        path_visit=np.empty(states, np.int32),
        path_edge=np.empty(states, np.int64),
        closed=np.zeros(1, np.int64),
    )
    budget.run(states + len(targets), _search_all, offsets, targets, search, roots)
    return Components(roots, np.invert(search.low, out=search.low), int(search.closed[0]))
