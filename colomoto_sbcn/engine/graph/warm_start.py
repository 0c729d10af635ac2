"""Find a first policy by a few steps of value iteration on rounded weights.

Every few steps each state picks its two best edges, and the steps in between use only those. They
cost a small fraction of a round of policy iteration, which then starts near its end. Nothing that
is proved rests on these values.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel, helper
from ..sparse_graph import Graph, fetch_through
from .policy import EDGES_AHEAD, GraphPolicy, edges_of, largest_weight, over_states
from .pruning import IN_SAFE_REGION

_WEIGHT_BITS = 20
_DEAD_END = 1 << 29
"""The cost of a dead state, which exceeds that of 128 steps at the largest weight."""
_NO_EDGE = _DEAD_END << 33
_MOST_PICKS = 16
_MOST_STEPS_A_PICK = 4
_SHARE_SETTLED = 1 / 32
_BITS_UNAIDED = 12
"""Graphs with fewer than 2 to this power of states need few rounds from any start."""


class _Rounded(NamedTuple):
    """Hold the rounded costs of a graph, and the two best edges of each state."""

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
    edge = np.uint64(graph.offsets[state] + (bid & 0xFFFFFFFF))
    weight = rounded.state_costs[state] + rounded.label_costs[np.uint32(graph.labels[edge])]
    rounded.targets[np.uint64(place)] = graph.targets[edge]
    rounded.weights[np.uint64(place)] = weight
    return edge  # type: ignore[return-value]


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
            cost = np.int64(rounded.label_costs[np.uint32(graph.labels[edge])])
            bid = cost + old[np.uint32(graph.targets[edge])] << 32 | np.int64(edge) - first_edge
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
    row = np.uint64(place)
    return np.int64(rounded.weights[row]) + old[np.uint32(rounded.targets[row])]  # type: ignore[no-any-return]


@Kernel
def _step(first: int, last: int, _: Graph, rounded: _Rounded, old: Ints, new: Ints) -> None:
    """Take one step of value iteration over the two best edges of each state."""
    for state in range(first, last):
        least = min(_value_by(rounded, old, 2 * state), _value_by(rounded, old, 2 * state + 1))
        new[np.uint64(state)] = _damped(old, np.uint64(state), least)  # type: ignore[arg-type]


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
