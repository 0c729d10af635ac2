"""Hold a game in which the controller picks a choice, and the adversary one of its edges.

Without an adversary every choice has one edge. A *strategy* is one edge for each state, which names
both the choice and the reply to it, or NONE.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Flags, Ints, Longs, owners, queue_of
from ..budget import Budget
from ..runtime.kernels import Kernel
from ..sparse_graph import Graph, Predecessors

NONE = -1
WIDEST_WORD = 2**61
BYTES_PER_EDGE = 110
"""The memory that solving takes, besides that of the explored graph."""

Scores = NDArray[Any]
"""An array of floats, or of integers of any size."""


class Arena(NamedTuple):
    """Holds the choices of each state and the edges of each choice, in compressed rows."""

    first_choice: Longs
    """Where each state's choices begin."""
    first_edge: Longs
    """Where each choice's edges begin."""
    targets: Ints
    costs: Longs
    columns: Ints
    """For each edge, its action times the number of draws, plus its draw."""

    @property
    def states(self) -> int:
        """Return the number of states."""
        return len(self.first_choice) - 1

    @property
    def largest_cost(self) -> int:
        """Return the largest absolute cost of an edge."""
        return int(abs(self.costs).max(initial=0))


class ValueFunction(NamedTuple):
    """Holds exact values: a feasible state s has the value ``counts[s] / unit``."""

    counts: Scores
    unit: int
    is_feasible: Flags

    @property
    def largest_count(self) -> int:
        """Return the largest absolute entry of `counts`."""
        return int(abs(self.counts).max(initial=0))


def arena_of(graph: Graph, label_columns: Ints, draws: int) -> Arena:
    """Return the arena in which a state's edges with the same action form one choice."""
    sources, columns = owners(graph.offsets), label_columns[graph.labels]
    is_first = (np.diff(sources, prepend=-1) != 0) | (np.diff(columns // draws, prepend=-1) != 0)
    first_edge = np.append(np.flatnonzero(is_first), len(columns))
    costs = graph.state_costs[sources] + graph.label_costs[graph.labels]
    first_choice = np.searchsorted(first_edge, graph.offsets)
    return Arena(first_choice, first_edge, graph.targets, costs, columns)


def wide_enough(counts: Scores, largest: int) -> Scores:
    """Return `counts` as 64-bit integers if these hold `largest` easily, or else unbounded."""
    return counts.astype(np.int64 if largest < WIDEST_WORD else object, copy=False)


def pick(extreme: np.ufunc, scores: Scores, starts: Longs, ties: Ints | None = None) -> Longs:
    """Return the place of the extreme score in each segment, or NONE for an empty one.

    The segments begin at `starts`. Among equal scores the least of `ties` wins, and then the first.
    """
    sizes, places = np.diff(starts), np.arange(len(scores))
    picked, firsts = np.full(len(sizes), NONE), starts[:-1][sizes > 0]
    if len(firsts) < len(scores):
        is_extreme = scores == np.repeat(extreme.reduceat(scores, firsts), sizes[sizes > 0])
        keys = places if ties is None else ties.astype(np.int64) << 40 | places
        places = np.minimum.reduceat(np.where(is_extreme, keys, 2**62), firsts) & (2**40 - 1)
    picked[sizes > 0] = places
    return picked


def best_replies(arena: Arena, scores: Scores) -> Longs:
    """Return, for each choice, its edge of the highest score."""
    return pick(np.maximum, scores, arena.first_edge)


def best_strategy(arena: Arena, scores: Scores) -> Longs:
    """Return the strategy that minimises each state's score against the best replies.

    Among equal choices the earliest action wins, which has the fewest doses.
    """
    replies = best_replies(arena, scores)
    choices = pick(np.minimum, scores[replies], arena.first_choice, arena.columns[replies])
    return np.append(replies, NONE)[choices]  # type: ignore[no-any-return]


def choices_of(arena: Arena, edges: Longs) -> Longs:
    """Return the choice that each of `edges` belongs to."""
    return np.searchsorted(arena.first_edge, edges, side="right") - 1


def choices_into(arena: Arena) -> Predecessors:
    """Return, for each state, the choice of every edge that leads there."""
    order = np.argsort(arena.targets, kind="stable")
    offsets = np.searchsorted(arena.targets[order], np.arange(arena.states + 1))
    return Predecessors(offsets, owners(arena.first_edge)[order].astype(np.int32))


def keeping(arena: Arena, is_kept: Flags) -> Arena:
    """Return the arena with only the choices that `is_kept` marks."""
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
    """Drop every choice that may lead to a state with no choice left, until none does."""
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
    """Return the arena with only the choices that allow an infinite run against any replies."""
    left, is_kept = np.diff(arena.first_choice), np.ones(len(arena.first_edge) - 1, np.bool_)
    if left.all():
        return arena
    arguments = choices_into(arena), owners(arena.first_choice), left, is_kept, *queue_of(left == 0)
    budget.run(len(arena.targets), _drop_unsafe, *arguments)
    return keeping(arena, is_kept)
