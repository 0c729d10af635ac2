"""Hold a policy of a graph, and evaluate it exactly.

The evaluation splits the policy into cycles and the trees that lead into them. The helpers that the
kernels of the graph solver share are here too.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import Ints, Longs
from ..budget import Budget, prepare
from ..runtime.kernels import Kernel, helper, hint_helper, prefetch
from ..sparse_graph import AHEAD, CACHED, Graph, size_of
from .pruning import count_entries, release

R = TypeVar("R")

EDGES_AHEAD = 96
_SIZE_WORTH_THREADS = 100_000

DEAD = 2**31 - 1
"""The rank of a dead state, which has no infinite run. It is worse than that of any gain."""

ALL_BITS = 2**32 - 1


class GraphPolicy(NamedTuple):
    """Holds one edge for each state, as its target and its label."""

    successor: Ints
    """The target of each state's edge, or -1 at a dead state."""
    label: Ints


class Values(NamedTuple):
    """Holds the exact gain and potential of every state.

    The gain of state v is ``numerators[rank[v]] / denominators[rank[v]]``, and gains ascend with
    the rank. Its potential is counted in units of one over that denominator.
    """

    rank: Ints
    potential: Longs
    numerators: Longs
    denominators: Longs
    rank_mask: int = ALL_BITS
    """A mask on state numbers, 0 if all have one rank, so that scans read only that of state 0."""

    def gain(self, rank: int) -> Fraction:
        """Return the gain that a rank stands for."""
        return Fraction(int(self.numerators[rank]), int(self.denominators[rank]))


def call(kernel: Kernel[..., R], budget: Budget, size: int, sample: Longs, *args: Any) -> R:
    """Run `kernel`, as Python if `sample` holds unbounded integers.

    `size` is the rough number of operations.
    """
    function: Callable[..., R] = kernel.interpreted if sample.dtype == object else kernel
    return budget.run(size * (100 if sample.dtype == object else 1), function, *args)


def widen(graph: Graph) -> Graph:
    """Return the same graph with unbounded integers for weights."""
    return graph._replace(
        state_costs=graph.state_costs.astype(object), label_costs=graph.label_costs.astype(object)
    )


def largest_weight(graph: Graph) -> int:
    """Return a strict upper bound on the absolute weight of an edge."""
    return 1 + sum(
        max(int(costs.max(initial=0)), -int(costs.min(initial=0)))
        for costs in (graph.state_costs, graph.label_costs)
    )


def fits_64_bits(graph: Graph, weight: int, denominator: int) -> bool:
    """Tell whether potentials are sure to fit in 64 bits.

    An edge adds at most ``2 * weight * denominator`` to a potential. A potential sums one edge for
    each state, one for each update in a round (at most four times as many), and an offset of at
    most twice the first sum.
    """
    return 16 * (len(graph.state_costs) + 1) * weight * denominator < 2**63


@helper
def edges_of(graph: Graph, state: int) -> range:
    """Return the range of a state's edges."""
    return range(graph.offsets[state], graph.offsets[state + 1])


@hint_helper
def look_ahead(graph: Graph, values: Values, edge: int, distance: int) -> None:
    """Prefetch the values of the target of the edge that is `distance` edges on."""
    if len(values.potential) > CACHED // 2:
        ahead, last = edge + distance, len(graph.targets) - 1
        target = graph.targets[min(ahead, last) if distance > 0 else max(ahead, 0)]
        prefetch(values.rank, np.int64(target) & values.rank_mask)
        prefetch(values.potential, target)


@helper
def rank_of(values: Values, state: int) -> int:
    """Return the rank of a state's gain."""
    return values.rank[np.int64(state) & values.rank_mask]  # type: ignore[no-any-return]


@helper
def excess(graph: Graph, values: Values, state: int, label: int, rank: int) -> int:
    """Return an edge's weight less the gain of `rank`, in the units of its potentials."""
    weight = graph.state_costs[state] + graph.label_costs[label]
    return values.denominators[rank] * weight - values.numerators[rank]  # type: ignore[no-any-return]


@helper
def shared_excess(graph: Graph, values: Values, state: int, rank: int) -> int:
    """Return the part of `excess` that all edges of a state share, which comparisons omit."""
    return values.denominators[rank] * graph.state_costs[state] - values.numerators[rank]  # type: ignore[no-any-return]


def over_states(
    kernel: Kernel[..., R], budget: Budget, sample: Longs, graph: Graph, *args: Any
) -> list[R]:
    """Run ``kernel(first, last, graph, *args)`` over all states, shared among threads."""
    size, states = size_of(graph), len(graph.state_costs)
    shares = budget.threads if size > _SIZE_WORTH_THREADS else 1
    cuts = [states * share // shares for share in range(shares + 1)]
    if sample.dtype != object:
        budget.prepare(kernel)
    return budget.run_together(
        [
            partial(call, kernel, budget, size, sample, first, last, graph, *args)
            for first, last in pairwise(cuts)
        ]
    )


@Kernel
def _trace(successor: Ints, start: int, position: Ints, path: Ints) -> int:
    length, state = 0, start
    while position[state] < 0:
        position[state], path[length] = length, state
        length, state = length + 1, successor[state]
    return length


def lasso(policy: GraphPolicy, start: int, delay: int = 0) -> tuple[Ints, int]:
    """Return the states of the run from a live `start`, and the index at which its cycle begins.

    The cycle is taken to begin `delay` steps late: merged keys repeat before their states do.
    """
    position, path = np.full_like(policy.successor, -1), np.empty_like(policy.successor)
    prepare(4 * len(path), _trace)
    length = _trace(policy.successor, int(start), position, path)
    cycle_start = int(position[policy.successor[path[length - 1]]])
    overrun = np.resize(path[cycle_start:length][:delay], delay)
    return np.concatenate([path[:length], overrun]), cycle_start + delay


class Forest(NamedTuple):
    """Holds a policy's cycles, and an order in which to evaluate its other states."""

    roots: Ints
    """The lowest state of each cycle."""
    order: Ints
    """The other live states, each before its successor."""


class Means(NamedTuple):
    """Holds each cycle's mean weight as ``whole + remainder / length``, which cannot overflow."""

    whole: Longs
    remainder: Ints
    length: Ints


@hint_helper
def _fetch_entries(successor: Ints, entries: Ints, order: Ints, head: int, last: int) -> None:
    prefetch(successor, order[min(head + 2 * AHEAD, last)])
    prefetch(entries, successor[order[min(head + AHEAD, last)]])


@helper
def _order_trees(successor: Ints, entries: Ints, order: Ints) -> int:
    """Order the live states off the cycles, each before its successor, and count them."""
    count_entries(successor, entries)
    head = tail = 0
    for state in range(len(successor)):
        order[tail] = state
        tail += (entries[state] == 0) & (successor[state] >= 0)
    while head < tail:
        _fetch_entries(successor, entries, order, head, tail - 1)
        tail = release(successor[order[head]], entries, order, tail)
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
    prefetch(values.rank, policy.successor[near])
    prefetch(values.potential, policy.successor[near])


@Kernel
def _spread(graph: Graph, policy: GraphPolicy, values: Values, order: Ints) -> None:
    for place in range(len(order) - 1, -1, -1):
        _fetch_ahead(graph, policy, values, order, place)
        state = order[place]
        target = policy.successor[state]
        rank = values.rank[state] = values.rank[target]
        own = excess(graph, values, state, policy.label[state], rank)
        values.potential[state] = own + values.potential[target]


def evaluate(
    graph: Graph, policy: GraphPolicy, values: Values, forest: Forest, budget: Budget
) -> None:
    """Give every live state the values that follow from those of the root that it reaches."""
    sample = values.potential
    call(_spread, budget, len(sample), sample, graph, policy, values, forest.order)
