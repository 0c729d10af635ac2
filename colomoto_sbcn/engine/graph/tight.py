"""Extract the subgraphs that optimal cycles lie in: tight edges, and edges on cycles.

An edge is *tight* if it meets the optimality equations with equality. An optimal cycle can use no
other.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Ints, Longs
from ..budget import Budget
from ..components import strong_components
from ..runtime.kernels import Kernel
from ..sparse_graph import Graph, size_of
from .policy import (
    DEAD,
    EDGES_AHEAD,
    Values,
    edges_of,
    look_ahead,
    over_states,
    rank_of,
    shared_excess,
)


@Kernel
def _mark_tight(
    first: int, last: int, graph: Graph, values: Values, keep: Flags, degrees: Longs
) -> None:
    for state in range(first, last):
        rank, degree = values.rank[state], 0
        if rank == DEAD:
            continue
        denominator = values.denominators[rank]
        own = values.potential[state] - shared_excess(graph, values, state, rank)
        for edge in edges_of(graph, state):
            look_ahead(graph, values, edge, EDGES_AHEAD)
            target = np.uint32(graph.targets[edge])
            cost = graph.label_costs[np.uint32(graph.labels[edge])]
            is_level = denominator * cost + values.potential[target] == own
            is_tight = keep[edge] = is_level & (rank_of(values, graph.targets[edge]) == rank)
            degree += is_tight
        degrees[state] = degree


@Kernel
def _copy_kept(first: int, last: int, graph: Graph, keep: Flags, part: Graph) -> None:
    """Copy the kept edges of the states `first` to `last` into `part`.

    Each edge is written, and then overwritten unless it is kept, which takes no branch.
    """
    edge, place = np.uint64(graph.offsets[first]), np.uint64(part.offsets[first])
    while place < np.uint64(part.offsets[last]):
        part.targets[place], part.labels[place] = graph.targets[edge], graph.labels[edge]
        edge, place = edge + np.uint64(1), place + np.uint64(keep[edge])


def tight_edges(graph: Graph, values: Values, budget: Budget) -> Graph:
    """Return the graph with only the edges that are tight under `values`."""
    keep, offsets = np.zeros(len(graph.targets), np.bool_), np.zeros_like(graph.offsets)
    over_states(_mark_tight, budget, values.potential, graph, values, keep, offsets[1:])
    edges = np.cumsum(offsets, out=offsets)[-1]
    if edges == len(keep):
        return graph
    targets, labels = np.empty(edges, np.int32), np.empty(edges, np.int32)
    part = graph._replace(offsets=offsets, targets=targets, labels=labels)
    over_states(_copy_kept, budget, graph.state_costs, graph, keep, part)
    return part


@Kernel
def _mark_cycle_edges(
    offsets: Longs, targets: Ints, component: Ints, keep: Flags, degrees: Ints
) -> None:
    for state in range(len(component)):
        for edge in range(offsets[state], offsets[state + 1]):
            keep[edge] = component[targets[edge]] == component[state]
            degrees[state] += keep[edge]


class Cyclic(NamedTuple):
    """Hold the part of a graph that lies on cycles, with its states renumbered."""

    graph: Graph
    members: Ints
    """Each state's number in the whole graph."""
    components: Ints


def cyclic_part(graph: Graph, budget: Budget) -> Cyclic:
    """Return the states and edges of a graph that lie on cycles."""
    states = len(graph.state_costs)
    component = strong_components(graph.offsets, graph.targets, budget).roots
    keep, degrees = np.empty(len(graph.targets), np.bool_), np.zeros(states, np.int32)
    arguments = graph.offsets, graph.targets, component, keep, degrees
    budget.run(size_of(graph), _mark_cycle_edges, *arguments)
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
