"""Howard's policy iteration for every state at once, in exact integers.

Each round evaluates the policy, then improves it from a queue of states whose successors have
changed, so that news crosses a deep graph in one round. A state changes its edge only for a
strictly better (gain, potential), so no policy comes twice and no cap on the rounds is needed.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Flags, Ints, Longs
from .budget import Budget
from .graph import ENDLESS, Graph, Predecessors, size_of
from .policy import (
    DEAD,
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
    widen,
)
from .runtime import Kernel, helper


class _Queue(NamedTuple):
    ring: Ints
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
def _improve(
    graph: Graph, reverse: Predecessors, policy: Policy, values: Values, queue: _Queue
) -> bool:
    """Update at most twice as many states as there are. True if nothing can be improved."""
    states, tail = len(queue.ring), 0
    for state in range(states - 1, -1, -1):  # news travels against the order of discovery
        queue.waiting[state] = True  # dead states wait for ever
        if values.rank[state] != DEAD:
            queue.ring[tail] = state
            tail += 1
    head, waiting, tail = 0, tail, tail % states
    for _ in range(2 * states):
        if waiting == 0:
            break
        state = queue.ring[head]
        head, waiting = (head + 1 if head + 1 < states else 0), waiting - 1
        queue.waiting[state] = False
        if not _improve_state(graph, policy, values, state):
            continue
        for edge in range(reverse.offsets[state], reverse.offsets[state + 1]):
            source = reverse.sources[edge]
            if not queue.waiting[source]:
                queue.waiting[source], queue.ring[tail] = True, source
                tail, waiting = (tail + 1 if tail + 1 < states else 0), waiting + 1
    return waiting == 0


def improve(
    graph: Graph, reverse: Predecessors, policy: Policy, values: Values, budget: Budget
) -> bool:
    """One round of improvement. True if the values now satisfy the optimality equations."""
    queue = _Queue(np.empty_like(policy.successor), np.empty(len(policy.successor), np.bool_))
    arguments = graph, reverse, policy, values, queue
    return call(_improve, budget, size_of(graph), values.potential, *arguments)


def optimise(
    graph: Graph, reverse: Predecessors, policy: Policy, budget: Budget
) -> tuple[Graph, Values]:
    """Improve `policy` in place until every state has its least gain.

    The graph that comes back has unbounded weights if 64 bits might have overflowed.
    """
    weight = largest_weight(graph)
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
    order = np.unique(means.whole, return_inverse=True)[1]
    if means.remainder.any():
        order = order * len(order) + np.unique(fraction_keys(means), return_inverse=True)[1]
    _, firsts, ranks = np.unique(order, return_index=True, return_inverse=True)
    whole, remainder, length = (column[firsts] for column in means)
    divisor = np.gcd(remainder, length)
    return ranks, Means(whole, remainder // divisor, length // divisor)
