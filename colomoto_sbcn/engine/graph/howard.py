"""Find the least gain of every state by Howard's policy iteration, in exact integers.

Each round evaluates the policy and improves it in one sweep. The changes are then passed back: by
`rescan` in a shallow graph, and by a queue of predecessors, which crosses a deep one at once. A
state changes its edge only for a strictly better (gain, potential), so no policy comes twice and
the rounds need no cap.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Ints, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel, helper
from ..sparse_graph import Graph, Predecessors, predecessors, size_of
from .forest import Means, centre, cycle_means, evaluate, forest_of, fraction_keys
from .policy import (
    ALL_BITS,
    DEAD,
    EDGES_AHEAD,
    GraphPolicy,
    Values,
    call,
    edges_of,
    fits_64_bits,
    largest_weight,
    look_ahead,
    rank_of,
    shared_excess,
    widen,
)
from .rescan import MOST_PASSES, rescan

_SMALL_GRAPH = 50_000


class _Queue(NamedTuple):
    states_due: Ints
    waiting: Flags


@helper
def _improve_state(graph: Graph, policy: GraphPolicy, values: Values, state: int) -> bool:
    """Give a state its best edge and the values that follow, and tell whether it changed."""
    best_rank, best_edge = values.rank[state], -1
    denominator = values.denominators[best_rank]
    best = values.potential[state] - shared_excess(graph, values, state, best_rank)
    for edge in range(graph.offsets[state], graph.offsets[state + 1]):
        target = graph.targets[edge]
        rank = rank_of(values, target)
        if rank > best_rank:
            continue
        if rank < best_rank:
            denominator = values.denominators[rank]
        potential = denominator * graph.label_costs[graph.labels[edge]] + values.potential[target]
        if rank < best_rank or potential < best:
            best_rank, best, best_edge = rank, potential, edge
    if best_edge < 0:
        return False
    values.rank[state] = best_rank
    values.potential[state] = best + shared_excess(graph, values, state, best_rank)
    policy.successor[state], policy.label[state] = graph.targets[best_edge], graph.labels[best_edge]
    return True


@helper
def _can_improve(graph: Graph, values: Values, state: int) -> bool:
    """Tell whether a state has a better edge.

    Most states have none, and this finds out without a branch for each edge.
    """
    rank, found = values.rank[state], False
    denominator = values.denominators[rank]
    own = values.potential[state] - shared_excess(graph, values, state, rank)
    for edge in edges_of(graph, state):
        look_ahead(graph, values, edge, -EDGES_AHEAD)
        target, label = np.uint32(graph.targets[edge]), np.uint32(graph.labels[edge])
        is_cheaper = denominator * graph.label_costs[label] + values.potential[target] < own
        found |= rank_of(values, graph.targets[edge]) < np.int64(rank) + is_cheaper
    return found


@Kernel
def _sweep(graph: Graph, policy: GraphPolicy, values: Values, changed: Ints) -> int:
    """Improve every state once, write those that change to `changed`, and count them.

    It goes against the order of discovery, as changes travel that way.
    """
    count, is_small = 0, len(graph.targets) < _SMALL_GRAPH
    for state in range(len(changed) - 1, -1, -1):
        if values.rank[state] != DEAD and (is_small or _can_improve(graph, values, state)):
            changed[count] = state
            count += _improve_state(graph, policy, values, state)
    return count


@helper
def _wake(reverse: Predecessors, state: int, queue: _Queue, tail: int) -> int:
    """Queue the predecessors of `state` that are not yet waiting, and return the new tail."""
    for edge in range(reverse.offsets[state], reverse.offsets[state + 1]):
        source = reverse.sources[edge]
        if not queue.waiting[source]:
            queue.waiting[source] = True
            if tail < len(queue.states_due):  # the rest only count, as the round ends before them
                queue.states_due[tail] = source
            tail += 1
    return tail


@Kernel
def _follow_changes(
    graph: Graph,
    reverse: Predecessors,
    policy: GraphPolicy,
    values: Values,
    changed: Ints,
    queue: _Queue,
) -> bool:
    """Revisit the predecessors of changed states, and tell whether the queue ran empty.

    It makes at most as many visits as one sweep.
    """
    head = tail = 0
    for index in range(len(changed)):
        tail = _wake(reverse, changed[index], queue, tail)
    while head < min(tail, len(queue.states_due)):
        state = queue.states_due[head]
        head += 1
        queue.waiting[state] = False
        if _improve_state(graph, policy, values, state):
            tail = _wake(reverse, state, queue, tail)
    return head == tail


class Improver:
    """Run the improvement steps of policy iteration on one graph."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._is_deep = False
        self._reverse: Predecessors | None = None

    def improve(self, graph: Graph, policy: GraphPolicy, values: Values) -> bool:
        """Improve `policy` and `values` in place, and tell whether they are then optimal.

        They are optimal if they satisfy the optimality equations.
        """
        budget, size, changed = self._budget, size_of(graph), np.empty_like(policy.successor)
        count = call(_sweep, budget, size, values.potential, graph, policy, values, changed)
        if count and not (self._is_deep or size < _SMALL_GRAPH):
            is_settled, passes = rescan(graph, policy, values, changed[:count], budget)
            self._is_deep = passes == MOST_PASSES
            return is_settled
        if not 0 < count <= max(len(changed) // 16, 1024):
            return count == 0
        # Predecessors add half to a graph's memory, so they are built only for a deep one.
        self._reverse = self._reverse or predecessors(graph.offsets, graph.targets, budget)
        queue = _Queue(np.empty_like(changed), np.zeros(len(changed), np.bool_))
        arguments = graph, self._reverse, policy, values, changed[:count], queue
        return call(_follow_changes, budget, size, values.potential, *arguments)


def optimise(graph: Graph, policy: GraphPolicy, budget: Budget) -> tuple[Graph, Values]:
    """Improve `policy` in place until every state has its least gain.

    Return the graph, with unbounded weights if 64 bits might have overflowed, and the values.
    """
    weight, improver = largest_weight(graph), Improver(budget)
    rank = np.full(len(policy.successor), DEAD, np.int32)
    potential = np.zeros(len(rank), graph.state_costs.dtype)
    while True:
        forest = forest_of(policy, budget)
        means = cycle_means(graph, policy, forest.roots, budget)
        rank[forest.roots], gains = _rank_means(means)
        if not fits_64_bits(graph, weight, int(gains.length.max(initial=1))):
            graph, potential = widen(graph), potential.astype(object)
        denominators: Longs = gains.length.astype(potential.dtype)
        numerators = gains.whole * denominators + gains.remainder.astype(potential.dtype)
        is_uniform = len(numerators) == 1 and len(forest.roots) + len(forest.order) == len(rank)
        values = Values(rank, potential, numerators, denominators, 0 if is_uniform else ALL_BITS)
        centre(graph, policy, values, forest.roots, means.length, budget)
        evaluate(graph, policy, values, forest, budget)
        del forest, means
        if improver.improve(graph, policy, values):
            return graph, values


def _rank_means(means: Means) -> tuple[Longs, Means]:
    """Return the rank of each mean, and the distinct means, ascending and in lowest terms."""
    ranks, count = _dense_ranks(means.whole)
    if means.remainder.any():
        ranks, count = _dense_ranks(ranks * len(ranks) + _dense_ranks(fraction_keys(means))[0])
    example = np.empty(count, np.int32)
    example[ranks] = np.arange(len(ranks), dtype=np.int32)
    distinct = Means(means.whole[example], means.remainder[example], means.length[example])
    divisor = np.gcd(distinct.remainder, distinct.length)
    return ranks, Means(distinct.whole, distinct.remainder // divisor, distinct.length // divisor)


def _dense_ranks(keys: Longs) -> tuple[Longs, int]:
    """Return the rank of each key among the distinct keys, and the number of those.

    There may be a cycle for every state, and this takes far less memory than ``np.unique``.
    """
    ordered = np.sort(keys)
    distinct = np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
    del ordered
    return np.searchsorted(distinct, keys), len(distinct)
