"""A first policy, from looking some steps ahead by value iteration on rounded weights.

A step costs a fraction of a round of policy iteration, and threads can share it. The exact search
then starts near its end. Nothing that is proved rests on these values.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Longs
from ..budget import Budget
from ..prefetching import fetch_through
from ..runtime.kernels import Kernel
from ..weighted_graph import Graph
from .dead_ends import ENDLESS
from .policy import EDGES_AHEAD, Policy, edges_of, largest_weight, over_states

_WEIGHT_BITS = 20
_DEAD_END = 1 << 29
"""Dearer than 64 steps at the largest weight."""
_MOST_STEPS = 20
_BITS_UNAIDED = 12
"""Graphs with fewer states than this many bits count need few rounds from any start."""


class _Rounded(NamedTuple):
    state_costs: Ints
    label_costs: Ints


@Kernel
def _step(first: int, last: int, graph: Graph, costs: _Rounded, old: Ints, new: Ints) -> None:
    for state in range(first, last):
        least = np.int64(_DEAD_END)
        for edge in edges_of(graph, state):
            fetch_through(old, graph.targets, edge, EDGES_AHEAD)
            cost = np.int64(costs.label_costs[np.uint32(graph.labels[edge])])
            least = min(least, cost + old[np.uint32(graph.targets[edge])])
        # Keeping some of the old value damps the waves that a cycle would send out.
        new[state] = (7 * (least + costs.state_costs[state]) + old[state]) >> 3


@Kernel
def _choose(
    first: int, last: int, graph: Graph, costs: _Rounded, values: Ints, policy: Policy
) -> None:
    for state in range(first, last):
        least, first_edge = _DEAD_END << 33, graph.offsets[state]
        for edge in edges_of(graph, state):
            fetch_through(values, graph.targets, edge, EDGES_AHEAD)
            cost = np.int64(costs.label_costs[np.uint32(graph.labels[edge])])
            cost += values[np.uint32(graph.targets[edge])]
            least = min(least, cost << 32 | np.int64(edge) - first_edge)
        if costs.state_costs[state] != _DEAD_END:
            edge = first_edge + (least & 0xFFFFFFFF)
            policy.successor[state], policy.label[state] = graph.targets[edge], graph.labels[edge]


def first_policy(graph: Graph, lifetime: Ints, budget: Budget) -> Policy:
    shift = _WEIGHT_BITS - largest_weight(graph).bit_length()
    costs = _Rounded(_shifted(graph.state_costs, shift), _shifted(graph.label_costs, shift))
    costs.state_costs[lifetime != ENDLESS] = _DEAD_END
    values, spare, sample = costs.state_costs.copy(), np.empty_like(lifetime), graph.state_costs
    for _ in range(min(2 * (len(lifetime).bit_length() - _BITS_UNAIDED), _MOST_STEPS)):
        over_states(_step, budget, sample, graph, costs, values, spare)
        values, spare = spare, values
    policy = Policy(np.full_like(lifetime, -1), np.zeros_like(lifetime))
    over_states(_choose, budget, sample, graph, costs, values, policy)
    return policy


def _shifted(costs: Longs, shift: int) -> Ints:
    return (costs << shift if shift >= 0 else costs >> -shift).astype(np.int32)
