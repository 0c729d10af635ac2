"""A policy (one edge from each state) and its exact values, and what their kernels share."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import Ints, Longs
from ..budget import Budget, prepare
from ..runtime.kernels import Kernel, helper, hint_helper, prefetch
from ..sparse_graph import CACHED, Graph, size_of

R = TypeVar("R")

EDGES_AHEAD = 96
_SIZE_WORTH_THREADS = 100_000

DEAD = 2**31 - 1
"""The rank of a state with no infinite run: worse than any gain."""

ALL_BITS = 2**32 - 1


class GraphPolicy(NamedTuple):
    successor: Ints
    """-1 at dead states."""
    label: Ints


class Values(NamedTuple):
    """The gain of state v is ``numerators[rank[v]] / denominators[rank[v]]``; gains ascend.

    Its potential is counted in units of one over that denominator.
    """

    rank: Ints
    potential: Longs
    numerators: Longs
    denominators: Longs
    rank_mask: int = ALL_BITS
    """0 if all states have one rank. Scans then read that of state 0, which is in the cache."""

    def gain(self, rank: int) -> Fraction:
        return Fraction(int(self.numerators[rank]), int(self.denominators[rank]))


def call(kernel: Kernel[..., R], budget: Budget, size: int, sample: Longs, *args: Any) -> R:
    """Run `kernel`, as Python if `sample` shows that 64 bits were not enough."""
    function: Callable[..., R] = kernel.interpreted if sample.dtype == object else kernel
    return budget.run(size * (100 if sample.dtype == object else 1), function, *args)


def widen(graph: Graph) -> Graph:
    """The same graph with unbounded integers for weights."""
    return graph._replace(
        state_costs=graph.state_costs.astype(object), label_costs=graph.label_costs.astype(object)
    )


def largest_weight(graph: Graph) -> int:
    return 1 + sum(
        max(int(costs.max(initial=0)), -int(costs.min(initial=0)))
        for costs in (graph.state_costs, graph.label_costs)
    )


def fits_64_bits(graph: Graph, weight: int, denominator: int) -> bool:
    """Whether potentials are safe. An edge adds at most ``2 * weight * denominator`` to one.

    A potential sums one edge for each state, one for each update in a round (at most four times
    as many), and an offset of at most twice the first sum.
    """
    return 16 * (len(graph.state_costs) + 1) * weight * denominator < 2**63


@helper
def edges_of(graph: Graph, state: int) -> range:
    """Unsigned, which spares the compiler a test for negative indices."""
    row = np.uint64(state)
    return range(np.uint64(graph.offsets[row]), np.uint64(graph.offsets[row + np.uint64(1)]))


@hint_helper
def look_ahead(graph: Graph, values: Values, edge: int, distance: int) -> None:
    """Fetch the values behind an edge that is due shortly."""
    if len(values.potential) > CACHED // 2:
        target = graph.targets[min(np.uint64(edge + distance), np.uint64(len(graph.targets) - 1))]
        prefetch(values.rank, np.int64(target) & values.rank_mask)
        prefetch(values.potential, target)


@helper
def rank_of(values: Values, state: int) -> int:
    return values.rank[np.uint32(np.int64(state) & values.rank_mask)]  # type: ignore[no-any-return]


@helper
def excess(graph: Graph, values: Values, state: int, label: int, rank: int) -> int:
    """What an edge weighs above a gain, in the units of its potentials."""
    weight = graph.state_costs[np.uint32(state)] + graph.label_costs[np.uint32(label)]
    gain = np.uint32(rank)
    return values.denominators[gain] * weight - values.numerators[gain]  # type: ignore[no-any-return]


@helper
def shared_excess(graph: Graph, values: Values, state: int, rank: int) -> int:
    """The part of `excess` that all edges of a state share, and that comparisons can leave out."""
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
    """The states of the run from a live `start`, and where among them its cycle begins.

    The cycle is taken to begin `delay` steps late: merged keys repeat before their states do.
    """
    position, path = np.full_like(policy.successor, -1), np.empty_like(policy.successor)
    prepare(4 * len(path), _trace)
    length = _trace(policy.successor, int(start), position, path)
    cycle_start = int(position[policy.successor[path[length - 1]]])
    overrun = np.resize(path[cycle_start:length][:delay], delay)
    return np.concatenate([path[:length], overrun]), cycle_start + delay
