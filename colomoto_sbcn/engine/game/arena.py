"""A game on states: the controller picks an *option*, and the adversary one of its edges.

Without an adversary every option has one edge. A *strategy* is one edge for each state, which
names both the option and the reply to it, or NONE.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Flags, Ints, Longs, owners, queue_of
from ..budget import Budget
from ..runtime.kernels import Kernel
from ..sparse_graph import Graph, Predecessors

NONE = -1
BYTES_PER_EDGE = 110
"""What solving takes, beside the listing."""

Scores = NDArray[Any]
"""Floats, or integers of any size."""


class Arena(NamedTuple):
    first_choice: Longs
    """By state."""
    first_edge: Longs
    """By option."""
    targets: Ints
    costs: Longs
    columns: Ints
    """By edge: its action times the number of draws, plus its draw."""

    @property
    def states(self) -> int:
        return len(self.first_choice) - 1

    @property
    def largest_cost(self) -> int:
        return int(abs(self.costs).max(initial=0))


class ValueFunction(NamedTuple):
    """State s is worth ``counts[s] / unit``, where it is feasible."""

    counts: Scores
    unit: int
    is_feasible: Flags

    @property
    def largest_count(self) -> int:
        return int(abs(self.counts).max(initial=0))


def arena_of(graph: Graph, label_columns: Ints, draws: int) -> Arena:
    sources, columns = owners(graph.offsets), label_columns[graph.labels]
    is_first = (np.diff(sources, prepend=-1) != 0) | (np.diff(columns // draws, prepend=-1) != 0)
    first_edge = np.append(np.flatnonzero(is_first), len(columns))
    costs = graph.state_costs[sources] + graph.label_costs[graph.labels]
    first_choice = np.searchsorted(first_edge, graph.offsets)
    return Arena(first_choice, first_edge, graph.targets, costs, columns)


def wide_enough(counts: Scores, largest: int) -> Scores:
    """As 64-bit integers if these can hold `largest` with room to spare, and else unbounded."""
    return counts.astype(np.int64 if largest < 2**61 else object, copy=False)


def pick(extreme: np.ufunc, scores: Scores, starts: Longs, ties: Ints | None = None) -> Longs:
    """For each run of `scores`, the place of its extreme with the least of `ties`, or NONE."""
    sizes, places = np.diff(starts), np.arange(len(scores))
    picked, firsts = np.full(len(sizes), NONE), starts[:-1][sizes > 0]
    if len(firsts) < len(scores):
        is_extreme = scores == np.repeat(extreme.reduceat(scores, firsts), sizes[sizes > 0])
        keys = places if ties is None else ties.astype(np.int64) << 40 | places
        places = np.minimum.reduceat(np.where(is_extreme, keys, 2**62), firsts) & (2**40 - 1)
    picked[sizes > 0] = places
    return picked


def best_replies(arena: Arena, scores: Scores) -> Longs:
    """For each option, its edge of the highest score."""
    return pick(np.maximum, scores, arena.first_edge)


def best_strategy(arena: Arena, scores: Scores) -> Longs:
    """Among equal options the earliest action wins, which has the fewest doses."""
    replies = best_replies(arena, scores)
    choices = pick(np.minimum, scores[replies], arena.first_choice, arena.columns[replies])
    return np.append(replies, NONE)[choices]  # type: ignore[no-any-return]


def choices_of(arena: Arena, edges: Longs) -> Longs:
    return np.searchsorted(arena.first_edge, edges, side="right") - 1


def choices_into(arena: Arena) -> Predecessors:
    """For each state, the option of every edge that leads there."""
    order = np.argsort(arena.targets, kind="stable")
    offsets = np.searchsorted(arena.targets[order], np.arange(arena.states + 1))
    return Predecessors(offsets, owners(arena.first_edge)[order].astype(np.int32))


def keeping(arena: Arena, is_kept: Flags) -> Arena:
    """With only some of its options."""
    sizes = np.diff(arena.first_edge)
    edges = np.repeat(is_kept, sizes)
    return Arena(
        np.append(0, np.cumsum(is_kept))[arena.first_choice],
        np.append(0, np.cumsum(sizes[is_kept])),
        arena.targets[edges],
        arena.costs[edges],
        arena.columns[edges],
    )


@Kernel
def _drop_unsafe(
    reverse: Predecessors, owner: Longs, left: Longs, is_kept: Flags, queue: Ints, tail: int
) -> None:
    head = 0
    while head < tail:
        lost = queue[head]
        head += 1
        for entry in range(reverse.offsets[lost], reverse.offsets[lost + 1]):
            choice = reverse.sources[entry]
            if is_kept[choice]:
                is_kept[choice] = False
                left[owner[choice]] -= 1
                if left[owner[choice]] == 0:
                    queue[tail] = owner[choice]
                    tail += 1


def safe_region(arena: Arena, budget: Budget) -> Arena:
    """With the options after which the controller can go on for ever, whatever the replies."""
    left, is_kept = np.diff(arena.first_choice), np.ones(len(arena.first_edge) - 1, np.bool_)
    if left.all():
        return arena
    arguments = choices_into(arena), owners(arena.first_choice), left, is_kept, *queue_of(left == 0)
    budget.run(len(arena.targets), _drop_unsafe, *arguments)
    return keeping(arena, is_kept)
