"""Evaluate a policy by splitting it into cycles and the trees that lead into them."""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel, helper, hint_helper, prefetch
from ..sparse_graph import AHEAD, Graph
from .policy import GraphPolicy, Values, call, excess
from .pruning import count_entries, release


class Forest(NamedTuple):
    """Hold a policy's cycles, and an order in which to evaluate its other states."""

    roots: Ints
    """The lowest state of each cycle."""
    order: Ints
    """The other live states, each before its successor."""


class Means(NamedTuple):
    """Hold each cycle's mean weight as ``whole + remainder / length``, which cannot overflow."""

    whole: Longs
    remainder: Ints
    length: Ints


@hint_helper
def _fetch_entries(successor: Ints, entries: Ints, order: Ints, head: int, last: int) -> None:
    prefetch(successor, order[min(head + 2 * AHEAD, last)])
    prefetch(entries, successor[np.uint32(order[min(head + AHEAD, last)])])


@helper
def _order_trees(successor: Ints, entries: Ints, order: Ints) -> int:
    """Order the live states off the cycles, each before its successor, and count them."""
    count_entries(successor, entries)
    head = tail = 0
    for state in range(len(successor)):
        order[np.uint64(tail)] = state
        tail += (entries[state] == 0) & (successor[state] >= 0)
    while head < tail:
        _fetch_entries(successor, entries, order, head, tail - 1)
        tail = release(successor[np.uint32(order[head])], entries, order, tail)
        head += 1
    return tail


@Kernel
def _fill_forest(successor: Ints, entries: Ints, forest: Forest) -> tuple[int, int]:
    cycles, ordered = 0, _order_trees(successor, entries, forest.order)
    for root in range(len(successor)):
        if entries[root]:
            forest.roots[cycles], cycles, state = root, cycles + 1, successor[root]
            while state != root:
                forest.order[ordered], entries[state] = state, 0
                ordered, state = ordered + 1, successor[state]
    return cycles, ordered


def forest_of(policy: GraphPolicy, budget: Budget) -> Forest:
    """Split a policy into the roots of its cycles and an order of the other live states."""
    entries = np.zeros_like(policy.successor)
    room = Forest(np.empty_like(entries), np.empty_like(entries))
    cycles, ordered = budget.run(len(entries), _fill_forest, policy.successor, entries, room)
    return Forest(room.roots[:cycles].copy(), room.order[:ordered])


@Kernel
def _fill_means(
    policy: GraphPolicy, roots: Ints, state_costs: Longs, label_costs: Longs, means: Means
) -> None:
    for cycle in range(len(roots)):
        length, state = 1, policy.successor[roots[cycle]]
        while state != roots[cycle]:
            length, state = length + 1, policy.successor[state]
        whole = remainder = 0
        for _ in range(length):
            weight = state_costs[state] + label_costs[policy.label[state]]
            whole, remainder = whole + weight // length, remainder + weight % length
            state = policy.successor[state]
        means.whole[cycle] = whole + remainder // length
        means.remainder[cycle] = remainder % length
        means.length[cycle] = length


def cycle_means(graph: Graph, policy: GraphPolicy, roots: Ints, budget: Budget) -> Means:
    """Return the mean weight of the policy's cycle through each of `roots`."""
    costs = graph.state_costs
    count = len(roots)
    means = Means(
        np.empty(count, costs.dtype), np.empty(count, np.int32), np.empty(count, np.int32)
    )
    call(_fill_means, budget, len(costs), costs, policy, roots, costs, graph.label_costs, means)
    return means


def fraction_keys(means: Means) -> Longs:
    """Return the first 62 binary places of each mean's fractional part, as a sort key.

    Lengths are below 2^31, so the order is exact.
    """
    high, rest = np.divmod(means.remainder.astype(np.int64) << 31, means.length)
    return (high << 31) | ((rest << 31) // means.length)  # type: ignore[no-any-return]


@Kernel
def _centre(graph: Graph, policy: GraphPolicy, values: Values, roots: Ints, lengths: Ints) -> None:
    for cycle in range(len(roots)):
        state, length = roots[cycle], int(lengths[cycle])
        paid = whole = remainder = 0
        for _ in range(length):
            whole, remainder = whole + paid // length, remainder + paid % length
            paid += excess(graph, values, state, policy.label[state], values.rank[roots[cycle]])
            state = policy.successor[state]
        values.potential[state] = whole + remainder // length


def centre(
    graph: Graph, policy: GraphPolicy, values: Values, roots: Ints, lengths: Ints, budget: Budget
) -> None:
    """Set the potential of each root to its bias, rounded down.

    An unchanged cycle thus keeps its potential, which termination needs.
    """
    sample = values.potential
    call(_centre, budget, len(sample), sample, graph, policy, values, roots, lengths)


@hint_helper
def _fetch_ahead(
    graph: Graph, policy: GraphPolicy, values: Values, order: Ints, place: int
) -> None:
    far, near = order[max(place - 2 * AHEAD, 0)], order[max(place - AHEAD, 0)]
    prefetch(policy.successor, far)
    prefetch(policy.label, far)
    prefetch(graph.state_costs, far)
    prefetch(values.rank, far)
    prefetch(values.potential, far)
    prefetch(values.rank, policy.successor[np.uint32(near)])
    prefetch(values.potential, policy.successor[np.uint32(near)])


@Kernel
def _spread(graph: Graph, policy: GraphPolicy, values: Values, order: Ints) -> None:
    for place in range(len(order) - 1, -1, -1):
        _fetch_ahead(graph, policy, values, order, place)
        state = np.uint32(order[place])
        target = np.uint32(policy.successor[state])
        rank = values.rank[state] = values.rank[target]
        own = excess(graph, values, order[place], policy.label[state], rank)
        values.potential[state] = own + values.potential[target]


def evaluate(
    graph: Graph, policy: GraphPolicy, values: Values, forest: Forest, budget: Budget
) -> None:
    """Give every live state the values that follow from those of the root that it reaches."""
    sample = values.potential
    call(_spread, budget, len(sample), sample, graph, policy, values, forest.order)
