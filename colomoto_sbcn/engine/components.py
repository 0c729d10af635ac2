"""Find strongly connected components by Tarjan's algorithm."""

from typing import NamedTuple

import numpy as np

from .arrays import Ints, Longs
from .budget import Budget
from .runtime.kernels import Kernel, helper


class _Search(NamedTuple):
    """Hold the state of Tarjan's depth-first search, with explicit stacks."""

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
        edge = search.path_edge[depth]
        while edge < offsets[state + 1] and low[targets[edge]] != 0:
            if 0 < low[targets[edge]] < low[state]:
                low[state] = low[targets[edge]]
            edge += 1
        if edge < offsets[state + 1]:
            search.path_edge[depth] = edge  # met again on the way back, for its low link
            state = targets[edge]
            continue
        if low[state] == search.path_visit[depth]:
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
    """Hold the strongly connected component of each state."""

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
