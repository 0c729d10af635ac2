"""A policy (one edge from each state), its cycles and its exact values."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import Flags, Ints, Longs
from ..budget import Budget, prepare
from ..runtime.kernels import Kernel, helper, prefetch
from ..weighted_graph import Graph, size_of

R = TypeVar("R")

EDGES_AHEAD = 48

DEAD = 2**31 - 1
"""The rank of a state with no infinite run: worse than any gain."""


class Policy(NamedTuple):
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

    def gain(self, rank: int) -> Fraction:
        return Fraction(int(self.numerators[rank]), int(self.denominators[rank]))


class Means(NamedTuple):
    """``whole + remainder / length`` for each cycle: a form that cannot overflow."""

    whole: Longs
    remainder: Ints
    length: Ints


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

    A potential sums one edge for each state, one for each update in a round (at most twice as
    many), and an offset of at most twice the first sum.
    """
    return 16 * (len(graph.state_costs) + 1) * weight * denominator < 2**63


@helper
def look_ahead(graph: Graph, values: Values, edge: int) -> None:
    """Fetch the values behind an edge that is due shortly. A scan is mostly spent waiting."""
    target = graph.targets[min(edge, len(graph.targets) - 1)]
    prefetch(values.rank, target)
    prefetch(values.potential, target)


@helper
def through(graph: Graph, values: Values, state: int, target: int, label: int) -> int:
    """The potential that `state` would have by this edge, under the gain of `target`."""
    rank = values.rank[target]
    weight = graph.state_costs[state] + graph.label_costs[label]
    excess = values.denominators[rank] * weight - values.numerators[rank]
    return excess + values.potential[target]  # type: ignore[no-any-return]


@Kernel
def _find_roots(successor: Ints, walk_of: Ints, roots: Ints) -> int:
    count = 0
    for start in range(len(successor)):
        state = start
        while state >= 0 and walk_of[state] < 0:
            walk_of[state] = start
            state = successor[state]
        if state >= 0 and walk_of[state] == start:
            root, member = state, successor[state]
            while member != state:
                root, member = min(root, member), successor[member]
            roots[count] = root
            count += 1
    return count


def cycle_roots(policy: Policy, budget: Budget) -> Ints:
    """The lowest state of each cycle. An unchanged cycle keeps its root, as termination needs."""
    roots, walk_of = np.empty_like(policy.successor), np.full_like(policy.successor, -1)
    count = budget.run(len(roots), _find_roots, policy.successor, walk_of, roots)
    return roots[:count].copy()


@Kernel
def _fill_means(
    policy: Policy, roots: Ints, state_costs: Longs, label_costs: Longs, means: Means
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


def cycle_means(graph: Graph, policy: Policy, roots: Ints, budget: Budget) -> Means:
    costs = graph.state_costs
    count = len(roots)
    means = Means(
        np.empty(count, costs.dtype), np.empty(count, np.int32), np.empty(count, np.int32)
    )
    call(_fill_means, budget, len(costs), costs, policy, roots, costs, graph.label_costs, means)
    return means


def fraction_keys(means: Means) -> Longs:
    """The first 62 binary places of each mean. Lengths are below 2^31, so the order is exact."""
    high, rest = np.divmod(means.remainder.astype(np.int64) << 31, means.length)
    return (high << 31) | ((rest << 31) // means.length)  # type: ignore[no-any-return]


@Kernel
def _spread_from_roots(
    graph: Graph, policy: Policy, values: Values, known: Flags, stack: Ints
) -> None:
    for start in range(len(known) - 1, -1, -1):
        upcoming = policy.successor[max(start - EDGES_AHEAD, 0)]
        prefetch(values.rank, upcoming)
        prefetch(values.potential, upcoming)
        height, state = 0, start
        while not known[state]:
            stack[height] = state
            height, state = height + 1, policy.successor[state]
        for level in range(height - 1, -1, -1):
            target, state = state, stack[level]
            values.potential[state] = through(graph, values, state, target, policy.label[state])
            values.rank[state] = values.rank[target]
            known[state] = True


def evaluate(graph: Graph, policy: Policy, values: Values, roots: Ints, budget: Budget) -> None:
    """Give every live state the values that follow from those of the root that it reaches."""
    known = policy.successor < 0
    known[roots] = True
    arguments = graph, policy, values, known, np.empty_like(policy.successor)
    call(_spread_from_roots, budget, len(known), values.potential, *arguments)


@Kernel
def _mark_tight(
    graph: Graph, values: Values, first: int, last: int, keep: Flags, degrees: Longs
) -> None:
    for state in range(first, last):
        rank, degree = values.rank[state], 0
        for edge in range(graph.offsets[state], graph.offsets[state + 1] if rank != DEAD else 0):
            look_ahead(graph, values, edge + EDGES_AHEAD)
            target = graph.targets[edge]
            if values.rank[target] == rank:
                potential = through(graph, values, state, target, graph.labels[edge])
                keep[edge] = potential == values.potential[state]
                degree += potential == values.potential[state]
        degrees[state] = degree


def over_states(
    kernel: Kernel[..., R], budget: Budget, graph: Graph, values: Values, *args: Any
) -> list[R]:
    """Run ``kernel(graph, values, first, last, *args)`` over all states, shared among threads."""
    size, states = size_of(graph), len(graph.state_costs)
    shares = budget.threads if size > 200_000 else 1
    cuts = [states * share // shares for share in range(shares + 1)]
    sample = values.potential
    if sample.dtype != object:
        budget.prepare(kernel)
    return budget.run_together(
        [
            partial(call, kernel, budget, size, sample, graph, values, first, last, *args)
            for first, last in pairwise(cuts)
        ]
    )


def tight_edges(graph: Graph, values: Values, budget: Budget) -> Graph:
    """The edges that lose nothing: the only ones that an optimal cycle can use."""
    keep, offsets = np.zeros(len(graph.targets), np.bool_), np.zeros_like(graph.offsets)
    over_states(_mark_tight, budget, graph, values, keep, offsets[1:])
    np.cumsum(offsets, out=offsets)
    if offsets[-1] == len(keep):
        return graph
    return graph._replace(offsets=offsets, targets=graph.targets[keep], labels=graph.labels[keep])


@Kernel
def _trace(successor: Ints, start: int, position: Ints, path: Ints) -> int:
    length, state = 0, start
    while position[state] < 0:
        position[state], path[length] = length, state
        length, state = length + 1, successor[state]
    return length


def lasso(policy: Policy, start: int, delay: int = 0) -> tuple[Ints, int]:
    """The states of the run from a live `start`, and where among them its cycle begins.

    The cycle is taken to begin `delay` steps late: merged keys repeat before their states do.
    """
    position, path = np.full_like(policy.successor, -1), np.empty_like(policy.successor)
    prepare(4 * len(path), _trace)
    length = _trace(policy.successor, int(start), position, path)
    cycle_start = int(position[policy.successor[path[length - 1]]])
    overrun = np.resize(path[cycle_start:length][:delay], delay)
    return np.concatenate([path[:length], overrun]), cycle_start + delay
