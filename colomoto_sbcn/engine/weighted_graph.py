"""Weighted graphs in compressed rows: what listing makes, and what the graph solver takes."""

from typing import NamedTuple

from .arrays import Ints, Longs

# What listing and solving a graph take in all, besides the packed states.
BYTES_PER_EDGE = 12
BYTES_PER_STATE = 100


class Graph(NamedTuple):
    """The edges of state v are ``offsets[v]`` to ``offsets[v + 1]``.

    An edge weighs ``state_costs[v] + label_costs[labels[edge]]``.
    """

    offsets: Longs
    targets: Ints
    labels: Ints
    state_costs: Longs
    label_costs: Longs


def size_of(graph: Graph) -> int:
    return len(graph.targets) + len(graph.state_costs)
