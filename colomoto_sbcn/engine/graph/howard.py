"""Find the least gain of every state by Howard's policy iteration, in exact integers.

Each round evaluates the policy and improves it in one sweep. A state changes its edge only for a
strictly better (gain, potential), so no policy comes twice and the rounds need no cap.

The changes are then passed back with no evaluation in between, since only an edge into a state that
has changed can have become better. A queue of predecessors crosses a deep graph at once. In a
shallow graph `rescan` passes over the edges instead. A bit for each state tells it which have
changed, and fits the processor's cache where the values do not.

`first_policy` gives a warm start by a few steps of value iteration on rounded weights. Every few
steps each state picks its two best edges, and the steps in between use only those. They cost a
small fraction of a round of policy iteration, which then starts near its end. Nothing that is
proved rests on these values.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Ints, Longs, words_for
from ..budget import Budget
from ..runtime.kernels import Kernel, helper, hint_helper, prefetch
from ..sparse_graph import AHEAD, Graph, Predecessors, fetch_through, predecessors, size_of
from .policy import (
    ALL_BITS,
    DEAD,
    EDGES_AHEAD,
    GraphPolicy,
    Means,
    Values,
    call,
    centre,
    cycle_means,
    edges_of,
    evaluate,
    excess,
    fits_64_bits,
    forest_of,
    fraction_keys,
    largest_weight,
    look_ahead,
    over_states,
    rank_of,
    shared_excess,
    widen,
)
from .pruning import IN_SAFE_REGION

MOST_PASSES = 40
_EDGES_AT_ONCE = 2048
_MOST_CHANGES_A_STATE = 3
"""The most changes per state, on average, that `fits_64_bits` allows for."""
_SHARE_THAT_MAY_GROW = 1 / 64
"""If changes exceed this share of the states and grow, a better cycle awaits evaluation."""

_SMALL_GRAPH = 50_000

_WEIGHT_BITS = 20
_DEAD_END = 1 << 29
"""The cost of a dead state, which exceeds that of 128 steps at the largest weight."""
_NO_EDGE = _DEAD_END << 33
_MOST_PICKS = 16
_MOST_STEPS_A_PICK = 4
_SHARE_SETTLED = 1 / 32
_BITS_UNAIDED = 12
"""Graphs with fewer than 2 to this power of states need few rounds from any start."""


class _Changes(NamedTuple):
    """Holds sets of changed states, with one bit per state."""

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
    for edge in range(first, last):
        target = targets[edge]
        if recent[target >> 6] >> (np.int64(target) & 63) & 1:
            picked[count] = edge
            count += 1
    return count


@hint_helper
def _fetch_values(graph: Graph, values: Values, edge: int) -> None:
    target = np.int64(graph.targets[edge])
    prefetch(values.rank, target & values.rank_mask)
    prefetch(values.potential, target)
    prefetch(graph.labels, edge)


@helper
def _take_if_better(
    graph: Graph, policy: GraphPolicy, values: Values, state: int, edge: int
) -> bool:
    target, label = graph.targets[edge], graph.labels[edge]
    rank, own_rank = rank_of(values, target), rank_of(values, state)
    potential = excess(graph, values, state, label, rank) + values.potential[target]
    if rank < np.int64(own_rank) + (potential < values.potential[state]):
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
            while graph.offsets[state] > picked[place]:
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
        target, label = graph.targets[edge], graph.labels[edge]
        is_cheaper = denominator * graph.label_costs[label] + values.potential[target] < own
        found |= rank_of(values, target) < np.int64(rank) + is_cheaper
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
    """Runs the improvement steps of policy iteration on one graph."""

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


class _Rounded(NamedTuple):
    """Holds the rounded costs of a graph, and the two best edges of each state."""

    state_costs: Ints
    label_costs: Ints
    targets: Ints
    """The targets of the two best edges of each state."""
    weights: Ints
    best: GraphPolicy


@helper
def _damped(old: Ints, state: int, least: int) -> int:
    """Return a state's new value, mixed with a little of its old one.

    This damps the oscillation that a cycle would cause.
    """
    return (7 * np.int64(min(least, _DEAD_END)) + old[state]) >> 3  # type: ignore[no-any-return]


@helper
def _shortlist(graph: Graph, rounded: _Rounded, state: int, bid: int, place: int) -> int:
    """Store the edge of `bid` at `place` among the best edges, and return that edge."""
    edge = graph.offsets[state] + (bid & 0xFFFFFFFF)
    weight = rounded.state_costs[state] + rounded.label_costs[graph.labels[edge]]
    rounded.targets[place] = graph.targets[edge]
    rounded.weights[place] = weight
    return edge  # type: ignore[no-any-return]


@Kernel
def _pick(first: int, last: int, graph: Graph, rounded: _Rounded, old: Ints, new: Ints) -> int:
    """Take a step over all edges, pick each state's two best, and count the changed best ones.

    A bid has an edge's value in its high bits, and its place among the state's edges in the low.
    """
    changes = 0
    for state in range(first, last):
        least, second, first_edge = _NO_EDGE, _NO_EDGE, graph.offsets[state]
        for edge in edges_of(graph, state):
            fetch_through(old, graph.targets, edge, EDGES_AHEAD)
            cost = np.int64(rounded.label_costs[graph.labels[edge]])
            bid = cost + old[graph.targets[edge]] << 32 | np.int64(edge) - first_edge
            least, second = min(least, bid), min(second, max(least, bid))
        new[state] = _damped(old, state, (least >> 32) + rounded.state_costs[state])
        if rounded.state_costs[state] != _DEAD_END:
            _shortlist(graph, rounded, state, least if second == _NO_EDGE else second, 2 * state)
            best = _shortlist(graph, rounded, state, least, 2 * state + 1)
            changes += rounded.best.successor[state] != graph.targets[best]
            rounded.best.successor[state] = graph.targets[best]
            rounded.best.label[state] = graph.labels[best]
    return changes


@helper
def _value_by(rounded: _Rounded, old: Ints, place: int) -> int:
    fetch_through(old, rounded.targets, place, EDGES_AHEAD)
    return np.int64(rounded.weights[place]) + old[rounded.targets[place]]  # type: ignore[no-any-return]


@Kernel
def _step(first: int, last: int, _: Graph, rounded: _Rounded, old: Ints, new: Ints) -> None:
    """Take one step of value iteration over the two best edges of each state."""
    for state in range(first, last):
        least = min(_value_by(rounded, old, 2 * state), _value_by(rounded, old, 2 * state + 1))
        new[state] = _damped(old, state, least)  # type: ignore[arg-type]


def first_policy(graph: Graph, lifetime: Ints, budget: Budget) -> GraphPolicy:
    """Return a policy from which policy iteration is likely to need few rounds."""
    shift, states = _WEIGHT_BITS - largest_weight(graph).bit_length(), len(lifetime)
    rounded = _Rounded(
        state_costs=_shifted(graph.state_costs, shift),
        label_costs=_shifted(graph.label_costs, shift),
        targets=np.zeros(2 * states, np.int32),
        weights=np.full(2 * states, _DEAD_END, np.int32),
        best=GraphPolicy(np.full_like(lifetime, -1), np.zeros_like(lifetime)),
    )
    rounded.state_costs[lifetime != IN_SAFE_REGION] = _DEAD_END
    values, spare = rounded.state_costs.copy(), np.empty_like(lifetime)
    arguments = budget, graph.state_costs, graph, rounded
    for picks_left in range(max(0, min(states.bit_length() - _BITS_UNAIDED, _MOST_PICKS)), -1, -1):
        changes = sum(over_states(_pick, *arguments, values, spare))
        if not picks_left or changes < _SHARE_SETTLED * states:
            break
        values, spare = spare, values
        for _ in range(min(len(graph.targets) // states, _MOST_STEPS_A_PICK)):
            over_states(_step, *arguments, values, spare)
            values, spare = spare, values
    return rounded.best


def _shifted(costs: Longs, shift: int) -> Ints:
    return (costs << shift if shift >= 0 else costs >> -shift).astype(np.int32)
