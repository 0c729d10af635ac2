"""The part of a graph that lies on cycles."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Ints, Longs
from ..budget import Budget
from ..components import strong_components
from ..runtime.kernels import Kernel
from ..weighted_graph import Graph, size_of


@Kernel
def _mark_cycle_edges(
    offsets: Longs, targets: Ints, component: Ints, keep: Flags, degrees: Ints
) -> None:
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
