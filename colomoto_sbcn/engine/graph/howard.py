"""Howard's policy iteration for every state at once, in exact integers.

Each round evaluates the policy and improves it in one sweep. Once few states change, a queue
passes each change back to the predecessors, so that it crosses a deep graph in one round. A state
changes its edge only for a strictly better (gain, potential), so no policy comes twice and the
rounds need no cap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Ints, Longs
from ..budget import Budget
from ..predecessors import Predecessors, predecessors_on_demand
from ..runtime.kernels import Kernel, helper
from ..weighted_graph import Graph, size_of
from .dead_ends import ENDLESS
from .policy import (
    DEAD,
    EDGES_AHEAD,
    Means,
    Policy,
    Values,
    call,
    cycle_means,
    cycle_roots,
    evaluate,
    fits_64_bits,
    fraction_keys,
    largest_weight,
    look_ahead,
    widen,
)


class _Queue(NamedTuple):
    states_due: Ints
    waiting: Flags


@Kernel
def _choose_cheapest(graph: Graph, lifetime: Ints, policy: Policy) -> None:
    for state in range(len(lifetime)):
        least = 0
        for edge in range(graph.offsets[state], graph.offsets[state + 1]):
            target, label = graph.targets[edge], graph.labels[edge]
            cost = graph.label_costs[label] + graph.state_costs[target]
            if lifetime[target] == ENDLESS and (policy.successor[state] < 0 or cost < least):
                least, policy.successor[state], policy.label[state] = cost, target, label


def first_policy(graph: Graph, lifetime: Ints, budget: Budget) -> Policy:
    """Take the edge that is cheapest together with the state that it leads to."""
    policy = Policy(np.full_like(lifetime, -1), np.zeros_like(lifetime))
    call(_choose_cheapest, budget, size_of(graph), graph.state_costs, graph, lifetime, policy)
    return policy


@helper
def _improve_state(graph: Graph, policy: Policy, values: Values, state: int) -> bool:
    best_rank, best_edge = values.rank[state], -1
    denominator = values.denominators[best_rank]
    # What all edges of the state share is left out of the comparison.
    shared = denominator * graph.state_costs[state] - values.numerators[best_rank]
    best = values.potential[state] - shared
    for edge in range(graph.offsets[state], graph.offsets[state + 1]):
        target = graph.targets[edge]
        rank = values.rank[target]
        if rank > best_rank:
            continue
        if rank < best_rank:
            denominator = values.denominators[rank]
        potential = denominator * graph.label_costs[graph.labels[edge]] + values.potential[target]
        if rank < best_rank or potential < best:
            best_rank, best, best_edge = rank, potential, edge
    if best_edge < 0:
        return False
    shared = denominator * graph.state_costs[state] - values.numerators[best_rank]
    values.rank[state], values.potential[state] = best_rank, best + shared
    policy.successor[state], policy.label[state] = graph.targets[best_edge], graph.labels[best_edge]
    return True


@Kernel
def _sweep(graph: Graph, policy: Policy, values: Values, changed: Ints) -> int:
    """Improve every state once, against the order of discovery, as changes travel that way."""
    count = 0
    for state in range(len(changed) - 1, -1, -1):
        for edge in range(graph.offsets[state], graph.offsets[state + 1]):
            look_ahead(graph, values, max(edge - EDGES_AHEAD, 0))
        if values.rank[state] != DEAD and _improve_state(graph, policy, values, state):
            changed[count] = state
            count += 1
    return count


@helper
def _wake(reverse: Predecessors, state: int, queue: _Queue, tail: int) -> int:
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
    policy: Policy,
    values: Values,
    changed: Ints,
    queue: _Queue,
) -> bool:
    """Revisit the predecessors of changed states, for at most one sweep's worth of visits."""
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


def improve(
    graph: Graph,
    reverse: Callable[[], Predecessors],
    policy: Policy,
    values: Values,
    budget: Budget,
) -> bool:
    """One round of improvement. True if the values now satisfy the optimality equations."""
    size, changed = size_of(graph), np.empty_like(policy.successor)
    count = call(_sweep, budget, size, values.potential, graph, policy, values, changed)
    if count == 0 or count > max(len(changed) // 16, 1024):
        return count == 0
    queue = _Queue(np.empty_like(changed), np.zeros(len(changed), np.bool_))
    arguments = graph, reverse(), policy, values, changed[:count], queue
    return call(_follow_changes, budget, size, values.potential, *arguments)


def optimise(graph: Graph, policy: Policy, budget: Budget) -> tuple[Graph, Values]:
    """Improve `policy` in place until every state has its least gain.

    The graph that comes back has unbounded weights if 64 bits might have overflowed.
    """
    weight, reverse = (
        largest_weight(graph),
        predecessors_on_demand(graph.offsets, graph.targets, budget),
    )
    rank = np.full(len(policy.successor), DEAD, np.int32)
    potential = np.zeros(len(rank), graph.state_costs.dtype)
    while True:
        roots = cycle_roots(policy, budget)
        rank[roots], gains = _rank_means(cycle_means(graph, policy, roots, budget))
        if not fits_64_bits(graph, weight, int(gains.length.max(initial=1))):
            graph, potential = widen(graph), potential.astype(object)
        denominators: Longs = gains.length.astype(potential.dtype)
        numerators = gains.whole * denominators + gains.remainder.astype(potential.dtype)
        values = Values(rank, potential, numerators, denominators)
        potential[roots] = 0
        evaluate(graph, policy, values, roots, budget)
        if improve(graph, reverse, policy, values, budget):
            return graph, values


def _rank_means(means: Means) -> tuple[Longs, Means]:
    """The rank of each mean, and the distinct means in lowest terms and ascending order."""
    ranks, count = _dense_ranks(means.whole)
    if means.remainder.any():
        ranks, count = _dense_ranks(ranks * len(ranks) + _dense_ranks(fraction_keys(means))[0])
    example = np.empty(count, np.int32)
    example[ranks] = np.arange(len(ranks), dtype=np.int32)
    distinct = Means(means.whole[example], means.remainder[example], means.length[example])
    divisor = np.gcd(distinct.remainder, distinct.length)
    return ranks, Means(distinct.whole, distinct.remainder // divisor, distinct.length // divisor)


def _dense_ranks(keys: Longs) -> tuple[Longs, int]:
    """There may be a cycle for every state, and this takes far less memory than ``np.unique``."""
    ordered = np.sort(keys)
    distinct = np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
    del ordered
    return np.searchsorted(distinct, keys), len(distinct)
