"""Pass improvements back through a shallow graph, with no evaluation in between.

Only an edge into a state that has changed can have become better. A bit for each state tells which
those are, and fits the processor's cache where the values do not.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Longs, words_for
from ..budget import Budget
from ..runtime.kernels import Kernel, helper, hint_helper, prefetch
from ..sparse_graph import AHEAD, Graph, size_of
from .policy import GraphPolicy, Values, call, excess, rank_of

MOST_PASSES = 40
_EDGES_AT_ONCE = 2048
_MOST_CHANGES_A_STATE = 3
"""The most changes per state, on average, that `fits_64_bits` allows for."""
_SHARE_THAT_MAY_GROW = 1 / 64
"""If changes exceed this share of the states and grow, a better cycle awaits evaluation."""


class _Changes(NamedTuple):
    """Hold sets of changed states, with one bit per state."""

    recent: Longs
    """The states that changed in the previous pass or in this one."""
    fresh: Longs
    """The states that changed in this pass."""


@helper
def _note(changes: _Changes, state: int) -> int:
    """Record that a state changed, and return 1 if it is its first change in this pass."""
    word, bit = state >> 6, np.int64(1) << np.int64(state & 63)
    is_first = changes.fresh[word] & bit == 0
    changes.recent[word] |= bit
    changes.fresh[word] |= bit
    return 1 if is_first else 0


@helper
def _pick_edges(targets: Ints, first: int, last: int, recent: Longs, picked: Longs) -> int:
    """Write the edges `first` to `last` into `recent` states to `picked`, and count them."""
    count = 0
    for edge in range(np.uint64(first), np.uint64(last)):
        target = np.uint32(targets[edge])
        if recent[target >> np.uint32(6)] >> (np.int64(target) & 63) & 1:
            picked[np.uint64(count)] = edge
            count += 1
    return count


@hint_helper
def _fetch_values(graph: Graph, values: Values, edge: int) -> None:
    target = np.int64(graph.targets[np.uint64(edge)])
    prefetch(values.rank, target & values.rank_mask)
    prefetch(values.potential, target)
    prefetch(graph.labels, edge)


@helper
def _take_if_better(
    graph: Graph, policy: GraphPolicy, values: Values, state: int, edge: int
) -> bool:
    target, label = graph.targets[np.uint64(edge)], graph.labels[np.uint64(edge)]
    rank, own_rank = rank_of(values, target), rank_of(values, state)
    potential = excess(graph, values, state, label, rank) + values.potential[np.uint32(target)]
    if rank < np.int64(own_rank) + (potential < values.potential[np.uint64(state)]):
        values.rank[state], values.potential[state] = rank, potential
        policy.successor[state], policy.label[state] = target, label
        return True
    return False


@Kernel
def _rescan(
    graph: Graph, policy: GraphPolicy, values: Values, changes: _Changes, picked: Longs
) -> int:
    """Try every edge into a recently changed state, and count the states that change.

    It goes against the order of discovery, as changes travel that way.
    """
    count, state = 0, len(values.rank) - 1
    for last in range(len(graph.targets), 0, -len(picked)):
        found = _pick_edges(graph.targets, max(0, last - len(picked)), last, changes.recent, picked)
        for place in range(found - 1, -1, -1):
            _fetch_values(graph, values, picked[max(place - AHEAD, 0)])
            while graph.offsets[np.uint64(state)] > picked[place]:
                state -= 1
            if _take_if_better(graph, policy, values, state, picked[place]):
                count += _note(changes, state)
    return count


def rescan(
    graph: Graph, policy: GraphPolicy, values: Values, changed: Ints, budget: Budget
) -> tuple[bool, int]:
    """Pass on the improvements of the states `changed`, in repeated passes over the edges.

    Return whether the optimality equations then hold, and the number of passes.
    """
    states, picked = len(values.rank), np.empty(_EDGES_AT_ONCE, np.int64)
    is_changed = np.zeros(64 * words_for(states), np.bool_)
    is_changed[changed] = True
    recent = np.packbits(is_changed, bitorder="little").view("<i8")
    count, total = len(changed), 0
    for passes in range(1, MOST_PASSES + 1):
        changes, earlier = _Changes(recent, np.zeros_like(recent)), count
        arguments = graph, policy, values, changes, picked
        count = call(_rescan, budget, size_of(graph), values.potential, *arguments)
        recent, total = changes.fresh, total + count
        is_spreading = count >= max(earlier, _SHARE_THAT_MAY_GROW * states)
        if not count or is_spreading or total > (_MOST_CHANGES_A_STATE - 1) * states:
            return not count, passes
    return False, MOST_PASSES
