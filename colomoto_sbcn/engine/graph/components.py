"""The part of a graph that lies on cycles, by Tarjan's strongly connected components."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Ints, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel, helper
from ..weighted_graph import Graph, size_of


class _Search(NamedTuple):
    """Tarjan's depth-first search, with explicit stacks."""

    low: Ints
    """0 before the visit, then the earliest visit reached, then -1 once in a component."""
    unassigned: Ints
    path: Ints
    path_visit: Ints
    path_edge: Longs


@helper
def _close_component(search: _Search, root: int, height: int, component: Ints) -> int:
    while True:
        height -= 1
        member = search.unassigned[height]
        search.low[member], component[member] = -1, root
        if member == root:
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
def _mark_cycle_edges(
    offsets: Longs, targets: Ints, search: _Search, component: Ints, keep: Flags, degrees: Ints
) -> None:
    for state in range(len(component)):
        if search.low[state] == 0:
            _search_from(offsets, targets, state, search, component)
    for state in range(len(component)):
        for edge in range(offsets[state], offsets[state + 1]):
            keep[edge] = component[targets[edge]] == component[state]
            degrees[state] += keep[edge]


class Cyclic(NamedTuple):
    """The part of a graph that lies on cycles, renumbered."""

    graph: Graph
    members: Ints
    """Each state's number in the whole graph."""
    components: Ints


def cyclic_part(graph: Graph, budget: Budget) -> Cyclic:
    states = len(graph.state_costs)
    component, degrees = np.empty(states, np.int32), np.zeros(states, np.int32)
    keep = np.empty(len(graph.targets), np.bool_)
    search = _Search(
        low=np.zeros(states, np.int32),
        unassigned=np.empty(states, np.int32),
        path=np.empty(states, np.int32),
        path_visit=np.empty(states, np.int32),
        path_edge=np.empty(states, np.int64),
    )
    budget.run(
        size_of(graph),
        _mark_cycle_edges,
        graph.offsets,
        graph.targets,
        search,
        component,
        keep,
        degrees,
    )
    del search
    members = np.flatnonzero(degrees).astype(np.int32)
    if len(members) == states and keep.all():
        return Cyclic(graph, members, component)
    renumbered = np.empty(states, np.int32)
    renumbered[members] = np.arange(len(members), dtype=np.int32)
    part = Graph(
        np.concatenate([[0], np.cumsum(degrees[members], dtype=np.int64)]),
        renumbered[graph.targets[keep]],
        graph.labels[keep],
        graph.state_costs[members],
        graph.label_costs,
    )
    return Cyclic(part, members, component[members])
