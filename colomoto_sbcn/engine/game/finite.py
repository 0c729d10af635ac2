"""Solve the games whose plays end, at a goal or at a finite horizon.

`solve_reach` finds the least cost of reaching a goal against any replies, by Dijkstra's method. A
choice is due once the targets of all its edges are settled, and is priced by its worst reply. So a
cycle is never taken, even if it costs nothing. Among equal costs the fewest steps win, and then the
earliest action.

`solve_horizon` finds the least cost of a finite horizon, by backward induction in exact integers.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...errors import failed_check
from ..arrays import Flags, Ints, Longs, owners
from ..budget import Budget
from ..decision_rules import DecisionRules
from ..graph.policy import call
from ..runtime.kernels import Kernel, helper
from ..sparse_graph import Predecessors
from .arena import (
    NONE,
    WIDEST_WORD,
    Arena,
    ValueFunction,
    best_strategy,
    choices_into,
    choices_of,
    wide_enough,
)

_BYTES_PER_INTEGER = 40


class _Offers(NamedTuple):
    """Holds the candidates of Dijkstra's heap: one for each choice, then one for each goal."""

    owner: Longs
    costs: Longs
    steps: Longs
    edges: Longs
    """The edge of the worst reply."""
    columns: Ints
    unsettled: Longs
    """The number of each choice's edges whose target is not yet settled."""
    heap: Longs


class _Settled(NamedTuple):
    """Holds the final cost, number of steps and edge of each settled state."""

    is_settled: Flags
    costs: Longs
    steps: Longs
    strategy: Longs


@helper
def _precedes(offers: _Offers, one: int, other: int) -> bool:
    if offers.costs[one] != offers.costs[other]:
        return offers.costs[one] < offers.costs[other]  # type: ignore[no-any-return]
    if offers.steps[one] != offers.steps[other]:
        return offers.steps[one] < offers.steps[other]  # type: ignore[no-any-return]
    return offers.columns[one] < offers.columns[other]  # type: ignore[no-any-return]


@helper
def _push(offers: _Offers, size: int, offer: int) -> None:
    heap, place = offers.heap, size
    while place > 0 and _precedes(offers, offer, heap[(place - 1) // 2]):
        heap[place], place = heap[(place - 1) // 2], (place - 1) // 2
    heap[place] = offer


@helper
def _drop_first(offers: _Offers, size: int) -> None:
    """Remove the first offer from the heap, which then has `size` entries."""
    heap, place, last = offers.heap, 0, offers.heap[size]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and _precedes(offers, heap[child + 1], heap[child]):
            child += 1
        if not _precedes(offers, heap[child], last):
            break
        heap[place], place = heap[child], child
    heap[place] = last


@helper
def _price(arena: Arena, settled: _Settled, offers: _Offers, choice: int) -> None:
    """Record the worst cost and the most steps of a choice whose targets are all settled."""
    for edge in range(arena.first_edge[choice], arena.first_edge[choice + 1]):
        target = arena.targets[edge]
        cost = arena.costs[edge] + settled.costs[target]
        if offers.edges[choice] == NONE or cost > offers.costs[choice]:
            offers.costs[choice], offers.edges[choice] = cost, edge
        offers.steps[choice] = max(offers.steps[choice], settled.steps[target] + 1)


@Kernel
def _settle(
    arena: Arena, reverse: Predecessors, offers: _Offers, size: int, settled: _Settled
) -> None:
    while size > 0:
        offer, size = offers.heap[0], size - 1
        _drop_first(offers, size)
        state = offers.owner[offer]
        if settled.is_settled[state]:
            continue
        settled.is_settled[state], settled.strategy[state] = True, offers.edges[offer]
        settled.costs[state], settled.steps[state] = offers.costs[offer], offers.steps[offer]
        for entry in range(reverse.offsets[state], reverse.offsets[state + 1]):
            choice = reverse.sources[entry]
            offers.unsettled[choice] -= 1
            if offers.unsettled[choice] == 0 and not settled.is_settled[offers.owner[choice]]:
                _price(arena, settled, offers, choice)
                _push(offers, size, choice)
                size += 1


def solve_reach(
    arena: Arena, scale: int, end: ValueFunction, budget: Budget
) -> tuple[ValueFunction, Longs]:
    """Return the least cost of reaching a goal from each state, and an optimal strategy.

    The goals are the states at which `end` is feasible, and have no choices. An edge's cost counts
    in 1 / `scale`.
    """
    budget.status.stage = "finding the cheapest way to the target"
    budget.expect(30 * len(arena.targets))
    unit = math.lcm(scale, end.unit)
    step_factor, end_factor = unit // scale, unit // end.unit
    infinity = (arena.largest_cost + 1) * step_factor * (arena.states + 1)
    infinity += end.largest_count * end_factor
    arena = arena._replace(costs=wide_enough(arena.costs, infinity) * step_factor)
    offers = _first_offers(arena, wide_enough(end.counts, infinity) * end_factor, end.is_feasible)
    settled = _Settled(
        np.zeros(arena.states, np.bool_),
        np.zeros(arena.states, arena.costs.dtype),
        np.zeros(arena.states, np.int64),
        np.full(arena.states, NONE),
    )
    goals = int(np.count_nonzero(end.is_feasible))
    arguments = arena, choices_into(arena), offers, goals, settled
    call(_settle, budget, 10 * len(arena.targets), arena.costs, *arguments)
    _verify(arena, settled, end.is_feasible, infinity)
    return ValueFunction(settled.costs, unit, settled.is_settled), settled.strategy


def _first_offers(arena: Arena, end_costs: Longs, is_goal: Flags) -> _Offers:
    """Return the offers with only the goals in the heap, which they form in ascending order."""
    goals, choices = np.flatnonzero(is_goal), len(arena.first_edge) - 1
    goals = goals[np.argsort(end_costs[goals], kind="stable")]
    count = choices + len(goals)
    return _Offers(
        owner=np.append(owners(arena.first_choice), goals),
        costs=np.append(np.zeros(choices, end_costs.dtype), end_costs[goals]),
        steps=np.zeros(count, np.int64),
        edges=np.full(count, NONE),
        columns=np.pad(arena.columns[arena.first_edge[:-1]], (0, len(goals))),
        unsettled=np.diff(arena.first_edge),
        heap=np.arange(choices, choices + count),
    )


def _verify(arena: Arena, settled: _Settled, is_goal: Flags, infinity: int) -> None:
    """Check that no choice beats the costs, and that those taken attain them and near a goal."""
    targets, moves = arena.targets, settled.is_settled & ~is_goal
    scores = arena.costs + settled.costs[targets]
    scores[~settled.is_settled[targets]] = infinity
    least = np.append(scores, np.array([infinity], scores.dtype))[best_strategy(arena, scores)]
    is_chosen = np.zeros(len(arena.first_edge) - 1, np.bool_)
    is_chosen[choices_of(arena, settled.strategy[moves])] = True
    choices = owners(arena.first_edge)
    chosen = np.flatnonzero(is_chosen[choices])
    sources = owners(arena.first_choice)[choices[chosen]]
    if not (
        (least[moves] == settled.costs[moves]).all()
        and (least[~settled.is_settled] == infinity).all()
        and (scores[chosen] <= settled.costs[sources]).all()
        and (settled.steps[targets[chosen]] < settled.steps[sources]).all()
    ):
        raise failed_check("the certificate of the way to the target fails")


def solve_horizon(
    arena: Arena, scale: int, end: ValueFunction, steps: int, discount: Fraction, budget: Budget
) -> tuple[ValueFunction, DecisionRules]:
    """Return the value function at step 0, and the strategy at each step.

    `end` is the value function after the last step. An edge's cost counts in 1 / `scale`.
    """
    budget.status.stage = "working back from the horizon"
    values, decision_rules, largest_cost = end, DecisionRules(budget), arena.largest_cost
    numbers = 3 * len(arena.targets) + 2 * arena.states
    for step in reversed(range(steps)):
        budget.check()
        later_unit = discount.denominator * values.unit
        unit = math.lcm(scale, later_unit)
        now, later = unit // scale, discount.numerator * (unit // later_unit)
        infinity = (largest_cost + 1) * now + (values.largest_count + 1) * later
        if infinity >= WIDEST_WORD:
            size = (_BYTES_PER_INTEGER + infinity.bit_length() // 7) * numbers
            budget.reserve(size, "working with exact discounted costs")
        ahead = wide_enough(values.counts, infinity) * later
        scores = wide_enough(arena.costs, infinity) * now + ahead[arena.targets]
        scores[~values.is_feasible[arena.targets]] = infinity
        strategy = best_strategy(arena, scores)
        counts = np.append(scores, np.array([infinity], scores.dtype))[strategy]
        is_feasible = counts < infinity
        counts[~is_feasible], strategy[~is_feasible] = 0, NONE
        values = ValueFunction(counts, unit, is_feasible)
        decision_rules.put_first(step, strategy.astype(np.int32))
    return values, decision_rules
